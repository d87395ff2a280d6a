"""The value variant: M is Π, with V = eᵀΠ(x)e and the frozen gradient 2Π(x)e."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ...._system import System
from ...._utils import Array, matvec
from ....runtime._law import Law
from ..._labels.samples import Samples
from .._network import Layer, as_tensor
from .anchored import Anchored, Labels, MatrixNetwork

# Π has many more entries than K, so only the leading inputs skip the hidden layers.
_MAX_SKIPPED = 32
# A control residual below this fraction of the gradient residual is rounding error.
_EXPLAINED = 1e-5


class SymmetricNetwork(MatrixNetwork):
    """The head gives the upper triangle of N. y ∝ eᵀNe, and grad_y ∝ (Ne)ᵀ·metric."""

    metric: Tensor
    _unpack: Tensor

    def __init__(self, *, metric: Array, **parts: Any) -> None:
        super().__init__(**parts)
        self.register_buffer("metric", as_tensor(metric))
        n = len(self.entry_scale)
        position = np.zeros((n, n), np.int64)
        position[np.triu_indices(n)] = np.arange(n * (n + 1) // 2)
        unpack = as_tensor(np.maximum(position, position.T).ravel(), torch.int64)
        self.register_buffer("_unpack", unpack, persistent=False)

    def expand(self, packed: Tensor) -> Tensor:
        return super().expand(packed.index_select(0, self._unpack))

    def forward(
        self, inputs: Tensor, offset: Tensor, with_gradient: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        product = (self.matrices(inputs) * offset.T.contiguous()).sum(dim=1).T
        value = (product * offset).sum(dim=1, keepdim=True)
        gradient = (product @ self.metric)[:, None]
        return self.gains[0] * value, self.gains[1] * gradient if with_gradient else None


@dataclass(frozen=True)
class AnchoredValue(Anchored):
    # The directions in which the gradient's error is measured; by default, its components.
    metric: Array = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.metric is None:
            object.__setattr__(self, "metric", np.eye(len(self.left)))

    @staticmethod
    def matrix_from(P: Array, K: Array) -> Array:
        return P

    @staticmethod
    def _sides(system: System, samples: Samples, spread: Array) -> tuple[Array, Array]:
        # Use Π's eigenvectors: Π changes mostly along the leading ones, and Adam scales each entry.
        _, axes = np.linalg.eigh(system.lqr.nominal.P * np.outer(spread, spread))
        return axes.T / spread, axes.T / spread

    @property
    def _equilibrium_matrix(self) -> Array:
        return self.system.lqr.nominal.P

    def _labels(self, M: Array, X: Array) -> Labels:
        offset = self.system.set_point.offset(X)
        product = matvec(M, offset)
        return Labels(y=(product * offset).sum(axis=1, keepdims=True), grad=2 * product[:, None])

    def _scale_y(self, residual: Array) -> Array:
        return self.gains[0] * residual

    def _scale_grad(self, residual: Array) -> Array:
        return residual @ (np.linalg.inv(self.right) @ self.metric * self.gains[1] / 2)

    def _sized_by(self, grad: Array) -> tuple[Self, Array, Array]:
        # grad is Ne, which gives the size of each row of N. The entries' sizes follow by symmetry.
        rows = np.sqrt(np.mean(grad[:, 0] ** 2, axis=0))
        sizes = np.sqrt(np.outer(rows, rows) * (rows**2).sum()) / (rows.sum() or 1.0)
        # The control can be a small difference of large components of the gradient, so its error is
        # measured too, with as much weight as all the components together.
        reach = self.left @ self.system.lqr.nominal.B
        controls = grad[:, 0] @ reach
        expected = np.linalg.norm(rows) * np.linalg.norm(reach, axis=0)
        # If the linear part fits a control exactly, its residual gives no scale: use `expected`.
        size = np.sqrt(np.mean(controls**2, axis=0))
        size = np.where(size > _EXPLAINED * expected, size, expected)
        reach = reach / np.where(size > 0, size, 1.0) / np.sqrt(reach.shape[1])
        metric = np.hstack([np.eye(len(rows)), reach * np.linalg.norm(rows)])
        return replace(self, metric=metric), sizes, grad @ metric

    def new_network(
        self, layers: list[Layer], activation: str, anchor: Array, entry_scale: Array
    ) -> SymmetricNetwork:
        n, last_width = len(entry_scale), len(layers[-1][1])
        return SymmetricNetwork(
            layers=layers,
            head=np.zeros((n * (n + 1) // 2, last_width + min(len(anchor), _MAX_SKIPPED))),
            activation=activation,
            anchor=anchor,
            entry_scale=entry_scale,
            gains=self.gains,
            metric=self.metric,
        )

    def write_readout(self, law: Law, network: MatrixNetwork, mix: Array) -> int:
        return self._write_product(law, network, factor=2 * mix)
