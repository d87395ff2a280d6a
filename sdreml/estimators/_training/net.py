"""The skorch net that trains every model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from skorch import NeuralNet
from skorch.callbacks import EarlyStopping
from skorch.dataset import Dataset
from skorch.utils import to_tensor

# skorch batches only X and y, so these labels are passed as entries of X.
_LABEL_KEYS = ("grad_y", "has_grad", "sample_weight")


class StopTraining(Exception):
    """Raised by a callback to end training normally."""


class Batches:
    """Iterates over batches by slicing whole tensors. A DataLoader would collate row by row."""

    def __init__(self, dataset: Dataset, batch_size: int, seed: int | None = None) -> None:
        self.dataset, self.batch_size = dataset, batch_size
        self._rng = None if seed is None else np.random.default_rng(seed)

    def __len__(self) -> int:
        return -(len(self.dataset) // -self.batch_size)

    def __iter__(self) -> Iterator[tuple[dict[str, Any], Any]]:
        count, y = len(self.dataset), self.dataset.y
        order = np.arange(count) if self._rng is None else self._rng.permutation(count)
        # Use nearly equal sizes: a last batch of a few rows would give L-BFGS a very poor step.
        rows = torch.from_numpy(order)
        parts = {key: value[rows].tensor_split(len(self)) for key, value in self.dataset.X.items()}
        targets = [None] * len(self) if y is None else y[rows].tensor_split(len(self))
        for number, target in enumerate(targets):
            yield {key: part[number] for key, part in parts.items()}, target


class GradientNet(NeuralNet):
    _was_trained: list[bool] | None = None

    def infer(self, x: dict[str, Any], **fit_params: Any) -> Any:
        inputs = {key: value for key, value in x.items() if key not in _LABEL_KEYS}
        y, grad = self.module_(**to_tensor(inputs, self.device), with_gradient="grad_y" in x)
        # skorch's scoring callbacks move every output between devices, which fails for None.
        return y, y.new_empty(len(y), 0) if grad is None else grad

    def get_loss(self, y_pred: Any, y_true: Any, X: Any = None, training: bool = False) -> Any:
        grad_y, has_grad, weight = (
            X[key].to(self.device) if key in X else None for key in _LABEL_KEYS
        )
        if grad_y is not None and has_grad is not None:
            # A row without a gradient label gets its prediction as the label, so its error is zero.
            counts = has_grad.reshape(-1, *[1] * (grad_y.ndim - 1)) > 0
            grad_y = torch.where(counts, grad_y, y_pred[1].detach().reshape(grad_y.shape))
        return self.criterion_(y_pred, (y_true.to(self.device), grad_y), weight)

    def train_step(self, batch: Any, **fit_params: Any) -> Any:
        if isinstance(self.optimizer_, torch.optim.LBFGS):
            self._restart_if_frozen_weights_change()
        step = super().train_step(batch, **fit_params)
        if isinstance(self.optimizer_, torch.optim.LBFGS):
            if self.batch_size == -1:
                # skorch would log the loss from before this epoch's iterations.
                return self.validation_step(batch, **fit_params)
            # Curvature pairs from one batch are not valid for the next.
            self.optimizer_.state.clear()
        return step

    def _restart_if_frozen_weights_change(self) -> None:
        """Reset L-BFGS, whose old curvature pairs would still update a newly frozen weight."""
        is_trained = [weight.requires_grad for weight in self.module_.parameters()]
        if is_trained != self._was_trained:
            self.optimizer_.state.clear()
        self._was_trained = is_trained

    def partial_fit(self, X: Any, y: Any = None, classes: Any = None, **fit_params: Any) -> Any:
        """Train as skorch does, but do not suppress the user's KeyboardInterrupt."""
        if not self.initialized_:
            self.initialize()
        self.notify("on_train_begin", X=X, y=y)
        try:
            self.fit_loop(X, y)
        except StopTraining:
            pass
        except KeyboardInterrupt:
            # skorch's EarlyStopping also ends training with this exception.
            stoppers = (cb for _, cb in self.callbacks_ if isinstance(cb, EarlyStopping))
            if not any(stopper.misses_ >= stopper.patience for stopper in stoppers):
                raise
        self.notify("on_train_end", X=X, y=y)
        return self

    def loss_on(self, dataset: Dataset) -> float:
        total = 0.0
        for batch in Batches(dataset, 512):
            total += len(batch[1]) * self.validation_step(batch)["loss"].item()
        return total / len(dataset)
