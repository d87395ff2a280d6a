"""The skorch callbacks that every fit may use."""

from __future__ import annotations

import copy
import math
from typing import Any

from skorch.callbacks import Callback

from ..._utils.parallel import Bar, progress_bar
from .net import GradientNet, StopTraining


class DivergenceError(FloatingPointError, RuntimeError):
    """Training diverged."""

    @classmethod
    def because(cls, symptom: str) -> DivergenceError:
        return cls(
            f"Training diverged: {symptom}. Lower learning_rate, or check the labels for outliers."
        )


class OneCycle(Callback):
    """Raise the learning rate over the first tenth of the steps, then lower it along a cosine."""

    def __init__(self, n_steps: int) -> None:
        self.n_steps = n_steps

    def on_train_begin(self, net: GradientNet, **kwargs: object) -> None:
        self.step_ = 0

    def on_batch_begin(self, net: GradientNet, training: bool = False, **kwargs: object) -> None:
        if training:
            progress = (self.step_ + 0.5) / self.n_steps
            factor = min(10 * progress, (1 + math.cos(math.pi * progress)) / 2)
            for group in net.optimizer_.param_groups:
                group["lr"] = net.lr * factor
            self.step_ += 1


class StopIfNotFinite(Callback):
    def on_batch_end(self, net: GradientNet, loss: Any = None, **kwargs: object) -> None:
        if not math.isfinite(loss.item()):
            raise DivergenceError.because(f"the loss is {loss.item()} in epoch {len(net.history)}")


class KeepBest(Callback):
    """Stop after `patience` epochs without a lower validation loss; restore the best weights."""

    def __init__(self, patience: int) -> None:
        self.patience = patience

    def on_train_begin(self, net: GradientNet, **kwargs: object) -> None:
        self.best_loss_, self.misses_, self.best_weights_ = math.inf, 0, None

    def on_epoch_end(self, net: GradientNet, **kwargs: object) -> None:
        loss = net.history[-1, "valid_loss"]
        self.misses_ += 1
        if loss < self.best_loss_:
            self.best_loss_, self.misses_ = loss, 0
            self.best_weights_ = copy.deepcopy(net.module_.state_dict())
        if self.misses_ >= self.patience:
            raise StopTraining

    def on_train_end(self, net: GradientNet, **kwargs: object) -> None:
        if self.best_weights_ is not None:
            net.module_.load_state_dict(self.best_weights_)


class Progress(Callback):
    def __init__(self, bar: Bar) -> None:
        self.bar = bar

    def __getstate__(self) -> dict[str, Bar]:
        """Omit the live bar, whose stream cannot be pickled when a checkpoint saves the net."""
        return {"bar": progress_bar(None, "", "", verbose=False)}

    def on_epoch_end(self, net: GradientNet, **kwargs: object) -> None:
        row = net.history[-1]
        losses = {key: f"{row[key]:.3g}" for key in ("train_loss", "valid_loss") if key in row}
        self.bar.set_postfix(losses, refresh=False)
        self.bar.update()
