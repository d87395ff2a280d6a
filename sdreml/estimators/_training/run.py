"""Set up the skorch net, train it, and check for divergence."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from skorch.callbacks import LRScheduler
from skorch.dataset import Dataset
from skorch.helper import predefined_split
from skorch.history import History
from skorch.utils import to_tensor

from ..._utils import warn
from ..._utils.parallel import progress_bar
from .._architectures import KINDS
from .._architectures._interface import Architecture
from .._architectures._network import Network, as_tensor
from .._labels.samples import Samples
from .._model import Model
from .._settings import FULL_BATCH, Parameters, Settings, resolve_settings
from .callbacks import DivergenceError, KeepBest, OneCycle, Progress, StopIfNotFinite
from .criterion import GradientAugmentedLoss
from .net import Batches, GradientNet
from .soap import Soap
from .threads import suitable_threads

# Losses relative to that of the untrained network. Training has diverged if the final loss is above
# _DIVERGED, or is above _UNLEARNED after exceeding _BLOW_UP. Above _WORSENED, it gives a warning.
_DIVERGED, _BLOW_UP, _UNLEARNED, _WORSENED = 10, 1e3, 0.3, 1.5
# An initial loss below this means that the architecture fits the labels without training.
_NEGLIGIBLE = 0.05


def as_dataset(architecture: Architecture, samples: Samples) -> Dataset:
    inputs, y, grad = architecture.encode(samples)
    if grad is not None:
        inputs["grad_y"] = grad
        if samples.has_grad is not None:
            inputs["has_grad"] = samples.has_grad
    if samples.weight is not None:
        inputs["sample_weight"] = samples.weight / samples.weight.mean()
    return Dataset({key: as_tensor(value) for key, value in inputs.items()}, as_tensor(y))


def make_net(network: Network, settings: Settings, seed: int) -> GradientNet:
    if settings.optimizer == "adam":
        options = {
            "optimizer": torch.optim.AdamW,
            "optimizer__betas": (0.9, 0.99),
            "optimizer__weight_decay": 0.02,
            "optimizer__fused": torch.device(settings.device).type in ("cpu", "cuda"),
        }
    elif settings.optimizer == "soap":
        options = {"optimizer": Soap, "optimizer__weight_decay": 0.02}
    else:
        options = {
            "optimizer": torch.optim.LBFGS,
            "optimizer__line_search_fn": "strong_wolfe",
            "optimizer__max_iter": 20 if settings.batch_size == FULL_BATCH else 4,
            "optimizer__max_eval": 40 if settings.batch_size == FULL_BATCH else 20,
            "optimizer__history_size": 20,
            "optimizer__tolerance_change": 1e-14,
            "optimizer__tolerance_grad": 1e-10,
        }
    return GradientNet(
        network,
        criterion=GradientAugmentedLoss,
        criterion__mu_value=settings.mu_value,
        criterion__mu_gradient=settings.mu_gradient,
        lr=settings.learning_rate,
        max_epochs=settings.epochs,
        batch_size=settings.batch_size,
        iterator_train=Batches,
        iterator_train__seed=seed,
        iterator_valid=Batches,
        iterator_valid__batch_size=1024,
        train_split=None,
        callbacks__print_log=None,
        device=settings.device,
        verbose=0,
        **options,
        **{f"criterion__{name}": value for name, value in settings.kind.criterion_options.items()},
    )


def restore_net(model: Model, params: Parameters, history: History) -> GradientNet:
    """Wrap loaded weights in a net on the CPU, which every machine has."""
    on_cpu = {**params, "device": "cpu", "early_stopping": False}
    settings = resolve_settings(on_cpu, KINDS[model.structure.architecture], n_samples=1000)
    net = make_net(model.network, settings, seed=0).initialize()
    net.history = history
    return net


def train(
    net: GradientNet,
    settings: Settings,
    *,
    training: Dataset,
    validation: Dataset | None,
    callbacks: list[Any] | None,
    history: list[dict[str, Any]],
    verbose: bool,
) -> None:
    """Train `net`, appending to a copy of `history`."""
    if not isinstance(callbacks, list | tuple | None):
        raise ValueError(
            f"callbacks must be a list of skorch callbacks or None; got {callbacks!r}."
        )
    user_callbacks = [_restart_schedule(item) if history else item for item in callbacks or []]
    before: list[Any] = [StopIfNotFinite()]
    has_schedule = any(
        isinstance(c[1] if isinstance(c, tuple) else c, LRScheduler) for c in user_callbacks
    )
    size = len(training) if settings.batch_size == FULL_BATCH else settings.batch_size
    if settings.optimizer != "lbfgs" and not has_schedule:
        before.append(OneCycle(settings.epochs * len(Batches(training, size))))

    with (
        suitable_threads(net.module, size),
        progress_bar(settings.epochs, "Training", "epoch", verbose) as bar,
    ):
        after = [Progress(bar)] + ([KeepBest(settings.patience)] if settings.patience else [])
        net.callbacks = before + user_callbacks + after
        net.train_split = None if validation is None else predefined_split(validation)
        net.initialize()
        net.history = History(history)
        initial = net.loss_on(training)
        try:
            net.partial_fit(training)
        except RuntimeError as error:
            # A step that overflows float32 fails inside the optimiser, before the loss shows it.
            if "overflow" not in str(error):
                raise
            raise DivergenceError.because("a step overflowed") from error

    # The fitted net must not retain the data, the progress bar or the optimiser's state.
    net.callbacks, net.train_split = user_callbacks, None
    net.callbacks_ = [(name, c) for name, c in net.callbacks_ if c not in before + after]
    net.optimizer_.state.clear()
    net.optimizer_.zero_grad()
    _check_final_loss(
        initial, net.loss_on(training), net.history[len(history) :], is_warm=bool(history)
    )
    if not settings.mu_value:
        net.module_.fit_constant(to_tensor(training.X, net.device), training.y.to(net.device))
    # A fitted model must load, and predict, on a machine without the training device.
    net.module_.cpu()
    net.device = "cpu"


def _check_final_loss(initial: float, final: float, epochs: list[Any], is_warm: bool) -> None:
    max_loss = max(epoch.get("train_loss", 0.0) for epoch in epochs)
    # The targets have unit size, so compare a warm start with 1, not with its small initial loss.
    baseline = max(initial, 1.0 if is_warm else _NEGLIGIBLE)
    # After a blow-up, dead units can bring the loss back to that of a constant.
    if not final <= _DIVERGED * baseline or (
        max_loss > _BLOW_UP * baseline and final > _UNLEARNED * baseline
    ):
        raise DivergenceError.because(
            f"the loss went from {initial:.3g} up to {np.max([max_loss, final]):.3g}, "
            f"and ended at {final:.3g}"
        )
    if final > _WORSENED * baseline:
        warn(
            f"Training raised the loss from {initial:.3g} to {final:.3g}. Raise epochs, or "
            "lower learning_rate.",
            ConvergenceWarning,
        )


@contextmanager
def cpu_by_default() -> Iterator[None]:
    """Create tensors on the CPU, even if the user has set another default device in torch."""
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        yield


def _restart_schedule(callback: Any) -> Any:
    """Restart a learning-rate schedule, since a warm start has a new optimiser.

    skorch would otherwise resume it from the history.
    """
    if isinstance(callback, tuple):
        return callback[0], _restart_schedule(callback[1])
    if isinstance(callback, LRScheduler) and "last_epoch" not in vars(callback):
        callback = copy.copy(callback)
        callback.last_epoch = -1
    return callback
