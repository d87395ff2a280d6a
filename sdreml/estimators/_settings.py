"""Check a regressor's parameters, and decide what ``"auto"`` means."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch

from .._utils.validation import check_choice, check_flag, check_integer, check_positive
from ..problems._problem import optional_system_of
from ..runtime._law import ACTIVATIONS
from ._architectures import KINDS
from ._architectures._interface import ArchitectureKind, Blueprint
from ._labels.samples import Samples
from ._model import Structure
from ._targets import Target

#: skorch's batch size for all rows at once.
FULL_BATCH = -1
# Adam's batches. Small batches give enough steps on a small data set.
_BATCHES_PER_EPOCH, _MIN_BATCH = 7, 32
# The number of steps grows as this power of the number of samples.
_STEP_GROWTH = 0.4
_LBFGS_STEPS = 100
# Relative to Adam, SOAP multiplies the learning rate and divides the number of steps by this.
_SOAP_RATE_FACTOR = 3
_MIN_EPOCHS, _MAX_EPOCHS = 10, 400
# Above this width the learning rate is inversely proportional to it, since more units contribute
# to each output.
_MAX_WIDTH_AT_FULL_RATE = 128
# A warm start divides the learning rate by this. The full rate would first undo what was learned.
_WARM_SLOWDOWN = 3

Parameters = Mapping[str, Any]
T = TypeVar("T")


@dataclass(frozen=True)
class Settings:
    kind: ArchitectureKind
    structure: Structure
    epochs: int
    batch_size: int
    optimizer: str
    learning_rate: float
    mu_value: float
    mu_gradient: float
    n_validation: int
    #: None without early stopping.
    patience: int | None
    device: str | torch.device

    @property
    def blueprint(self) -> Blueprint:
        return Blueprint(
            widths=[self.structure.width] * self.structure.n_layers,
            activation=self.structure.activation,
            features=self.structure.features,
            gradient_fraction=self.mu_gradient / (self.mu_value + self.mu_gradient),
        )


def candidate_kinds(params: Parameters, target: Target) -> list[ArchitectureKind]:
    """Return the kinds that ``architecture`` allows, the preferred one first."""
    system, name = optional_system_of(params["problem"]), params["architecture"]
    check_choice(name, "architecture", ("auto", *KINDS))
    if name == "auto":
        # The value functions that are built on the problem have no place for a window.
        is_built_on = system is not None and not (
            system.layout.n_preview and target.control_needs_gradient
        )
        usable = [kind for kind in KINDS.values() if kind.needs_problem == is_built_on]
        return sorted(usable, key=lambda kind: -kind.precedence)
    if KINDS[name].needs_problem and system is None:
        raise ValueError(
            f'architecture="{name}" learns a correction to LQR and so needs a problem; got '
            'problem=None. Pass the problem, or use architecture="mlp".'
        )
    return [KINDS[name]]


def choose_kind(
    params: Parameters, samples: Samples, target: Target, previous: Structure | None = None
) -> ArchitectureKind:
    """Choose the kind for these labels. A warm start retains the `previous` one, if allowed."""
    *preferred, fallback = candidates = candidate_kinds(params, target)
    if previous and KINDS[previous.architecture] in candidates:
        return KINDS[previous.architecture]
    system = optional_system_of(params["problem"])
    suitable = (kind for kind in preferred if system and kind.suits(samples, system, target))
    return next(suitable, fallback)


def resolve_settings(
    params: Parameters, kind: ArchitectureKind, n_samples: int, *, is_warm: bool = False
) -> Settings:
    """Check the parameters, as ``get_params`` gives them, and replace "auto" by numbers."""
    structure = _resolve_structure(params, kind)
    check_choice(params["optimizer"], "optimizer", ("adam", "soap", "lbfgs"))
    for name in ("early_stopping", "warm_start"):
        check_flag(params[name], name)
    n_validation = _count_validation(params, n_samples)
    n_train = n_samples - n_validation

    def chosen(name: str, check: Callable[[Any, str], T], *, auto: T) -> T:
        value = params[name]
        return auto if isinstance(value, str) and value == "auto" else check(value, name)

    if params["optimizer"] != "lbfgs":
        growth = max(1.0, n_samples / 1000) ** _STEP_GROWTH
        n_steps = kind.n_steps * growth
        auto_batch = int(np.clip(n_train // _BATCHES_PER_EPOCH, _MIN_BATCH, kind.max_batch_size))
        auto_rate = kind.max_learning_rate * min(1, _MAX_WIDTH_AT_FULL_RATE / structure.width)
        auto_rate /= _WARM_SLOWDOWN if is_warm else 1
        if params["optimizer"] == "soap":
            n_steps, auto_rate = n_steps / _SOAP_RATE_FACTOR, auto_rate * _SOAP_RATE_FACTOR
    else:
        n_steps, auto_batch, auto_rate = _LBFGS_STEPS, n_train, 1.0

    if params["batch_size"] in (None, FULL_BATCH):
        batch_size = n_train
    else:
        batch_size = chosen("batch_size", check_integer, auto=auto_batch)
    n_batches = math.ceil(n_train / batch_size)
    auto_epochs = int(np.clip(n_steps / n_batches, _MIN_EPOCHS, _MAX_EPOCHS))
    epochs = chosen("epochs", check_integer, auto=auto_epochs)
    patience = chosen("patience", check_integer, auto=max(_MIN_EPOCHS, epochs // 4))
    return Settings(
        kind=kind,
        structure=structure,
        epochs=epochs,
        batch_size=batch_size if n_batches > 1 else FULL_BATCH,
        optimizer=params["optimizer"],
        learning_rate=chosen("learning_rate", check_positive, auto=auto_rate),
        mu_value=check_positive(params["mu_value"], "mu_value", or_zero=True),
        mu_gradient=check_positive(params["mu_gradient"], "mu_gradient", or_zero=True),
        n_validation=n_validation,
        patience=patience if params["early_stopping"] else None,
        device=_check_device(params["device"]),
    )


def _resolve_structure(params: Parameters, kind: ArchitectureKind) -> Structure:
    check_choice(params["features"], "features", ("auto", "coefficients", "state"))
    check_choice(params["activation"], "activation", ACTIVATIONS)
    return Structure(
        architecture=kind.name,
        features=kind.choose_features(optional_system_of(params["problem"]), params["features"]),
        n_layers=check_integer(params["n_layers"], "n_layers"),
        width=check_integer(params["width"], "width"),
        activation=params["activation"],
    )


def _count_validation(params: Parameters, n_samples: int) -> int:
    given = params["validation_fraction"]
    fraction = 0.0 if given is None else check_positive(given, "validation_fraction", or_zero=True)
    if fraction >= 1:
        raise ValueError(f"validation_fraction must be in [0, 1); got {given!r}.")
    count = min(round(fraction * n_samples), n_samples - 1)
    if params["early_stopping"] and not count:
        raise ValueError(
            f"early_stopping needs validation rows, and validation_fraction={given!r} of "
            f"n_samples={n_samples} leaves none. Raise it, or set early_stopping=False."
        )
    return count


def _check_device(device: str | torch.device) -> str | torch.device:
    try:
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(f'device={device!r} cannot be used ({error}). Try "cpu".') from error
    return device
