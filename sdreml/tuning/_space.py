"""The search space, and the estimator's current settings."""

import itertools
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
    check_distribution_compatibility,
)

from ..estimators._base import GradientRegressor, parameters_of, target_of
from ..estimators._labels.samples import Samples
from ..estimators._settings import FULL_BATCH, choose_kind, resolve_settings
from ..runtime._law import ACTIVATIONS


def current_settings(regressor: GradientRegressor, samples: Samples) -> dict[str, Any]:
    """Return the regressor's parameters, with numbers in place of ``"auto"``."""
    params, current = parameters_of(regressor), regressor.get_params(deep=False)
    kind = choose_kind(params, samples, target_of(regressor))
    settings = resolve_settings(params, kind, len(samples.X))
    for name in ("epochs", "batch_size", "learning_rate", "mu_value", "mu_gradient"):
        current[name] = getattr(settings, name)
    if regressor.batch_size != "auto" or current["batch_size"] == FULL_BATCH:
        current["batch_size"] = regressor.batch_size
    return {k: v.item() if isinstance(v, np.generic) else v for k, v in current.items()}


def build_space(current: dict[str, Any], has_gradient: bool, overrides: Any) -> dict[str, Any]:
    """Return the distributions to sample: the defaults, updated with the user's `overrides`."""
    epochs, width = current["epochs"], current["width"]
    space: dict[str, Any] = {
        "n_layers": IntDistribution(1, max(4, current["n_layers"])),
        "width": IntDistribution(min(32, width), max(256, width), log=True),
        "activation": CategoricalDistribution(ACTIVATIONS),
        "epochs": IntDistribution(max(1, epochs // 4), 2 * epochs, log=True),
    }
    for name in ("mu_value", "mu_gradient") if has_gradient else ():
        low, high = min(0.01, current[name] or 1), max(10.0, current[name])
        space[name] = FloatDistribution(low, high, log=True)

    if not isinstance(overrides, Mapping | None):
        raise ValueError(f"search_space must be a dict, a function or None; got {overrides!r}.")
    for name, value in (overrides or {}).items():
        space[name] = None if value is None else _as_distribution(name, value)
    return {name: value for name, value in space.items() if value is not None}


def _as_distribution(name: str, value: Any) -> BaseDistribution:
    if isinstance(value, BaseDistribution):
        return value
    if isinstance(value, tuple) and len(value) == 2 and all(isinstance(v, Real) for v in value):
        low, high = value
        if low > high:
            raise ValueError(f"search_space[{name!r}] must be (low, high); got {value!r}.")
        is_real = name.rpartition("__")[2] in ("mu_value", "mu_gradient", "learning_rate")
        if all(isinstance(v, Integral) for v in value) and not is_real:
            return IntDistribution(int(low), int(high))
        return FloatDistribution(float(low), float(high), log=bool(low > 0))
    choices = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    choices = [item.item() if isinstance(item, np.generic) else item for item in choices]
    if not choices or not all(isinstance(c, bool | int | float | str | None) for c in choices):
        raise ValueError(
            f"search_space[{name!r}] must be an Optuna distribution, a range (low, high), a list "
            f"of numbers or strings, one such value, or None; got {value!r}."
        )
    return CategoricalDistribution(choices)


def contains(distribution: Any, value: Any) -> bool:
    if isinstance(distribution, CategoricalDistribution):
        return value in distribution.choices
    if not isinstance(value, Real) or not distribution.low <= value <= distribution.high:
        return False
    steps = (value - distribution.low) / distribution.step if distribution.step else 0
    return abs(steps - round(steps)) < 1e-8


def suggest(trial: optuna.Trial, name: str, distribution: Any) -> Any:
    name = _free_name(trial, name, distribution)
    if isinstance(distribution, CategoricalDistribution):
        return trial.suggest_categorical(name, distribution.choices)
    method = trial.suggest_int if isinstance(distribution, IntDistribution) else trial.suggest_float
    low, high, step = distribution.low, distribution.high, distribution.step
    return method(name, low, high, step=step, log=distribution.log)


def _free_name(trial: optuna.Trial, name: str, distribution: BaseDistribution) -> str:
    """Return a name that is free for this distribution, such as "name (2)".

    Optuna allows only one kind of distribution per name.
    """
    study = getattr(trial, "study", None)
    trials = [] if study is None else study.get_trials(deepcopy=False)
    earlier = {key: value for past in trials for key, value in past.distributions.items()}
    for number in itertools.count(2):
        try:
            check_distribution_compatibility(earlier.get(name, distribution), distribution)
            break
        except ValueError:
            name = f"{name.partition(' (')[0]} ({number})"
    return name
