"""The feedback variant: M is the gain K, with u = uₑ − K(x)e and the frozen derivative −K(x)."""

from typing import Self

import numpy as np
from torch import Tensor

from ...._system import System
from ...._utils import Array, matvec
from ....runtime._context import add_holding_input
from ....runtime._law import Law
from ..._labels.samples import Samples, root_mean_square
from .._network import Layer
from .anchored import Anchored, Labels, MatrixNetwork, unless_rounding


class GainNetwork(MatrixNetwork):
    """y ∝ Ne, and grad_y ∝ N."""

    def forward(
        self, inputs: Tensor, offset: Tensor, with_gradient: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        N = self.matrices(inputs)
        product = (N * offset.T.contiguous()).sum(dim=1).T
        gain = self.gains[1] * N.permute(2, 0, 1) if with_gradient else None
        return self.gains[0] * product, gain


class AnchoredGain(Anchored):
    @staticmethod
    def matrix_from(P: Array, K: Array) -> Array:
        return K

    @staticmethod
    def _sides(system: System, samples: Samples, spread: Array) -> tuple[Array, Array]:
        # An input that the law does not use gets the scale at which it costs as much as the others.
        effort = samples.y - system.set_point.control_at(samples.X)
        price = np.sqrt(np.diag(system.lqr.nominal.R))
        is_used = [unless_rounding(column, effort * price).any() for column in (effort * price).T]
        input_size = np.where(
            is_used, root_mean_square(effort, 0), root_mean_square(effort * price) / price
        )
        return np.diag(input_size), np.diag(1 / spread)

    @property
    def _equilibrium_matrix(self) -> Array:
        return self.system.lqr.nominal.gain

    def _labels(self, M: Array, X: Array) -> Labels:
        set_point = self.system.set_point
        return Labels(y=set_point.control_at(X) - matvec(M, set_point.offset(X)), grad=-M)

    def _scale_y(self, residual: Array) -> Array:
        return self.gains[0] * (residual / -np.diag(self.left))

    def _scale_grad(self, residual: Array) -> Array:
        row_factors = -self.gains[1] / np.diag(self.left)
        return residual @ np.linalg.inv(self.right) * row_factors[:, None]

    def _sized_by(self, grad: Array) -> tuple[Self, Array, Array]:
        return self, np.sqrt(np.mean(grad**2, axis=0)), grad

    def new_network(
        self, layers: list[Layer], activation: str, anchor: Array, entry_scale: Array
    ) -> GainNetwork:
        last_width = len(layers[-1][1])
        return GainNetwork(
            layers=layers,
            head=np.zeros((entry_scale.size, last_width + len(anchor))),
            activation=activation,
            anchor=anchor,
            entry_scale=entry_scale,
            gains=self.gains,
        )

    def write_readout(self, law: Law, network: MatrixNetwork, mix: Array) -> int:
        feedback = self._write_product(law, network, factor=-mix)
        return add_holding_input(law, self.system, feedback, mix)
