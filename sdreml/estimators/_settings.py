"""Check an estimator's parameters, and decide what ``"auto"`` means."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .._utils.validation import check_choice, check_integer, check_positive
from ..problems._problem import check_problem
from ..runtime._law import ACTIVATIONS
from ._architectures.sdre.features import FEW_STATES


@dataclass(frozen=True)
class Settings:
    architecture: str
    features: str
    n_layers: int
    width: int
    activation: str
    epochs: int
    # -1 is the full batch, as in skorch.
    batch_size: int
    optimizer: str
    learning_rate: float
    mu_value: float
    mu_gradient: float
    n_validation: int
    patience: int | None
    device: Any

    @property
    def structure(self) -> dict[str, Any]:
        names = ("architecture", "features", "n_layers", "width", "activation")
        return {name: getattr(self, name) for name in names}


def resolve_settings(estimator: Any, n_samples: int, is_warm: bool = False) -> Settings:
    architecture, features = _resolve_architecture(estimator)
    check_choice(estimator.activation, "activation", ACTIVATIONS)
    check_choice(estimator.optimizer, "optimizer", ("adam", "lbfgs"))
    for name in ("early_stopping", "warm_start"):
        if not isinstance(getattr(estimator, name), bool | np.bool_):
            raise ValueError(f"{name} must be True or False; got {getattr(estimator, name)!r}.")
    width = check_integer(estimator.width, "width")
    is_adam = estimator.optimizer == "adam"
    n_validation = _count_validation(estimator, n_samples)
    n_train = n_samples - n_validation

    def chosen(name: str, check: Any, auto: Any) -> Any:
        value = getattr(estimator, name)
        return auto if isinstance(value, str) and value == "auto" else check(value, name)

    batch_size = n_train
    if estimator.batch_size not in (None, -1):
        auto_size = int(np.clip(n_train // 7, 32, 128)) if is_adam else n_train
        batch_size = chosen("batch_size", check_integer, auto_size)
    # More samples deserve more steps, but far from in proportion.
    n_steps = 3000 * max(1.0, n_samples / 1000) ** 0.4 if is_adam else 100.0
    n_batches = -(n_train // -batch_size)
    epochs = chosen("epochs", check_integer, int(np.clip(n_steps / n_batches, 10, 400)))
    rate = (
        (1.5e-2 if architecture == "sdre" else 5e-3) * min(1, 128 / width) / (3 if is_warm else 1)
    )
    patience = chosen("patience", check_integer, max(10, epochs // 4))
    return Settings(
        architecture=architecture,
        features=features,
        n_layers=check_integer(estimator.n_layers, "n_layers"),
        width=width,
        activation=estimator.activation,
        epochs=epochs,
        batch_size=batch_size if n_batches > 1 else -1,
        optimizer=estimator.optimizer,
        learning_rate=chosen("learning_rate", check_positive, rate if is_adam else 1.0),
        mu_value=check_positive(estimator.mu_value, "mu_value", or_zero=True),
        mu_gradient=check_positive(estimator.mu_gradient, "mu_gradient", or_zero=True),
        n_validation=n_validation,
        patience=patience if estimator.early_stopping else None,
        device=_check_device(estimator.device),
    )


def _resolve_architecture(estimator: Any) -> tuple[str, str]:
    problem, architecture, features = estimator.problem, estimator.architecture, estimator.features
    check_choice(architecture, "architecture", ("auto", "mlp", "sdre"))
    check_choice(features, "features", ("auto", "coefficients", "state"))
    if problem is not None:
        check_problem(problem)
    elif architecture == "sdre":
        raise ValueError(
            'architecture="sdre" is anchored at LQR and so needs a problem; got problem=None. '
            'Pass the problem, or use architecture="mlp".'
        )
    if problem is None or architecture == "mlp":
        return "mlp", "state"
    if features == "auto":
        is_cheaper = problem.n_states <= FEW_STATES or problem._is_factorized
        features = "state" if is_cheaper else "coefficients"
    return "sdre", features


def _count_validation(estimator: Any, n_samples: int) -> int:
    given = estimator.validation_fraction
    fraction = 0.0 if given is None else check_positive(given, "validation_fraction", or_zero=True)
    if fraction >= 1:
        raise ValueError(f"validation_fraction must be in [0, 1); got {given!r}.")
    count = min(round(fraction * n_samples), n_samples - 1)
    if estimator.early_stopping and not count:
        raise ValueError(
            f"early_stopping needs validation rows, and validation_fraction={given!r} of "
            f"n_samples={n_samples} leaves none. Raise it, or set early_stopping=False."
        )
    return count


def _check_device(device: Any) -> Any:
    try:
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(f'device={device!r} cannot be used ({error}). Try "cpu".') from error
    return device
