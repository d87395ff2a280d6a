"""The feedback variant for limited inputs, where LQR may ask for hundreds of times the limit.

With LQR's input v = −K₀e in units of the limits, and the network's inputs z = e·W,

    b = v/√(1 + ‖v‖²/4),    d = z/√(r² + ‖z‖²),
    u = clip(uₑ + limit·b + diag(unit)·(N(z, d, b) − N(0))·d).

So the network never has to cancel more than twice the limit. b differs from v in the third order
of e, and the correction is of the second, so the linearised closed loop is still LQR's.
"""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ...._graph.program import Program
from ...._system import System
from ...._utils import Array, small_matvec
from ....runtime._context import add_holding_input
from ....runtime._law import Law
from .._interface import Blueprint
from .._network import as_array, write_hidden
from .feedback import CorrectionNetwork, OptimalFeedback
from .scales import deviation, parameter_rates, sharp_layers, write_change, write_deviation
from .schedule import write_product

Rows = TypeVar("Rows", Array, Tensor)
# r, and the bound on ‖b‖.
_RADIUS, _BOUND = 0.15, 2.0


def _saturated(vectors: Rows, radius: float) -> tuple[Rows, Rows]:
    """Return y = x/ρ for each row x, and ρ = √(radius² + ‖x‖²). Then ∂y/∂x = (I − yyᵀ)/ρ."""
    root = (radius**2 + (vectors * vectors).sum(-1)[..., None]) ** 0.5
    return vectors / root, root


def _pulled_back(rows: Rows, y: Rows, root: Rows) -> Rows:
    """Multiply rows (N, m, ·) by that ∂y/∂x."""
    y = y[:, None]
    return (rows - (rows * y).sum(-1)[..., None] * y) / root[:, None]


class BoundedNetwork(CorrectionNetwork):
    """Its features are z, any parameters, d and b/2. The input `gain` is ∂v/∂z."""

    def correction(
        self, inputs: dict[str, Tensor], with_gradient: bool
    ) -> tuple[Tensor, Tensor | None]:
        (m, _, n), z, gain = self.head.shape, inputs["z"], inputs["gain"]
        d, root_of_d = _saturated(z[:, :n], _RADIUS)
        b, root_of_b = _saturated(inputs["v"], _BOUND)
        y, slopes = self.product(torch.cat([z, d, b], dim=1), d, with_gradient)
        if slopes is None:
            return y, None
        by_z, by_d, by_b = slopes.by_features.split([z.shape[1], n, m], dim=2)
        through_d = _pulled_back(slopes.by_factor + by_d, d, root_of_d)
        return y, by_z[..., :n] + through_d + _pulled_back(by_b, b, root_of_b) @ gain


@dataclass(frozen=True)
class BoundedFeedback(OptimalFeedback):
    #: The unit of each entry of v. A file stores it, so that its predictions never change.
    input_scale: Array

    @classmethod
    def draft(cls, system: System, X: Array) -> "BoundedFeedback":
        return cls(**vars(OptimalFeedback.draft(system, X)), input_scale=system.scales.input_scale)

    def new_network(
        self, head: Array, blueprint: Blueprint, rng: np.random.Generator
    ) -> CorrectionNetwork:
        m, _, n = head.shape
        (weight, bias), *later = sharp_layers(
            2 * n + self.system.n_parameters + m, blueprint.widths, rng
        )
        # Each of z, d and b/2 is of about unit length.
        layers = [(weight / math.sqrt(3), bias), *later]
        return BoundedNetwork(layers=layers, head=head, activation=blueprint.activation)

    def network_inputs(self, X: Array) -> dict[str, Array]:
        gain = self.by_network_inputs(self._scaled_slopes(X)) + np.zeros((len(X), 1, 1))
        return super().network_inputs(X) | {"v": self._v(X), "gain": gain}

    def linear_term(self, X: Array) -> Array:
        half_of_b, _ = self._bounded(X)
        return self.system.set_point.control_at(X) + _BOUND * self.input_scale * half_of_b

    def linear_term_slopes(self, X: Array) -> Array:
        by_v = _pulled_back(np.diag(_BOUND * self.input_scale)[None], *self._bounded(X))
        return by_v @ self._scaled_slopes(X)

    def write_readout(self, law: Law, network: CorrectionNetwork, mix: Array) -> int:
        system, (m, width, n) = self.system, network.head.shape
        offset = write_deviation(law, system)
        z = law.linear(offset, self.input_map.T)
        v = write_product(law, system, -self.schedule / self.input_scale[:, None], offset)
        d = law.graph(z, Program.record(lambda z: _saturated(z[None], _RADIUS)[0], n))
        b = law.graph(v, Program.record(lambda v: _saturated(v[None], _BOUND)[0], m))
        parameters = []
        if (box := system.parameters) is not None:
            rates = parameter_rates(system)
            parameters = [law.add("scale", law.p, factor=rates, offset=-rates * box.center)]
        features = law.add("concat", z, *parameters, d, b)

        sums = write_hidden(law, features, network.layers(), network.activation)
        change = write_change(law, sums, network)
        head = np.einsum("ki,iwj->kjw", mix * self.unit, as_array(network.head))
        correction = law.add("matvec", law.linear(change, head.reshape(-1, width)), d)
        linear = law.linear(b, _BOUND * mix * self.input_scale)
        return add_holding_input(law, system, law.add("add", linear, correction), mix)

    def _scaled_slopes(self, X: Array) -> Array:
        return super().linear_term_slopes(X) / self.input_scale[:, None]

    def _v(self, X: Array) -> Array:
        return -small_matvec(self.gain(X), deviation(self.system, X)) / self.input_scale

    def _bounded(self, X: Array) -> tuple[Array, Array]:
        return _saturated(self._v(X), _BOUND)
