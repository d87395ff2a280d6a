"""The feedback variant. With e = x − xₑ and the network's inputs z = e·W,

    u = clip(uₑ − K₀e + diag(unit)·(N(z) − N(0))·z),

where N is a matrix. The correction is of second order in e, so the linearised closed loop is LQR's.
In a family, p is also an input of N, and K₀ is a gain schedule in p, which N corrects.

With preview, e goes on with each later p less the present one, and K₀ with the gains of the LQ
preview controller. So e is still zero at the set-point of a constant p.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._system import System
from ...._system.sampled.preview import preview_gains
from ...._utils import Array, small_matvec
from ....runtime._context import add_holding_input
from ....runtime._law import Law
from ....runtime._output_stage import OutputStage
from ..._labels.samples import Samples, root_mean_square
from .._interface import Architecture, Blueprint, Encoded
from .._network import Layer, Network, as_array, as_tensor
from .scales import (
    cost_floor,
    deviation,
    input_map,
    network_inputs,
    sharp_layers,
    typical_size,
    write_deviation,
    write_network,
)
from .schedule import fit_schedule, scheduled, write_product

# A unit output of the network is this fraction of the correction's typical size.
_OUTPUT_FRACTION = 0.3
# Gradient labels get their full weight from this number of states upward. With few states, they add
# little to dense samples, and prevent the steep slope with which the network approximates a jump.
# At full weight, Van der Pol with limits has three times the mean excess cost.
_FULL_SLOPE_WEIGHT_FROM = 16


class _Slopes(NamedTuple):
    """The two terms of the product rule, as arrays (N, m, ·)."""

    by_factor: Tensor
    by_features: Tensor


class CorrectionNetwork(Network):
    """Outputs (N(z) − N(0))·z, and its derivative with respect to z."""

    def __init__(self, *, layers: list[Layer], head: Array, activation: str) -> None:
        """`head` has shape (m, width, n)."""
        super().__init__(layers, head, activation)

    def correction(
        self, inputs: dict[str, Tensor], with_gradient: bool
    ) -> tuple[Tensor, Tensor | None]:
        z, n = inputs["z"], self.head.shape[2]
        y, slopes = self.product(z, factor=z[:, :n], with_gradient=with_gradient)
        return y, None if slopes is None else slopes.by_factor + slopes.by_features[..., :n]

    def product(
        self, features: Tensor, factor: Tensor, with_gradient: bool
    ) -> tuple[Tensor, _Slopes | None]:
        """Return (N(features) − N(0))·factor."""
        m, width, n = self.head.shape
        # Evaluate the equilibrium in the same batch, as the first row.
        hidden, sums = self.hidden_and_sums(torch.cat([torch.zeros_like(features[:1]), features]))
        change = hidden[1:] - hidden[:1]
        by_hidden = (factor @ self.head.view(-1, n).T).view(-1, m, width)
        y = (by_hidden * change[:, None]).sum(dim=2)
        if not with_gradient:
            return y, None
        matrix = (change @ self.head.transpose(0, 1).reshape(width, -1)).view(-1, m, n)
        return y, _Slopes(matrix, self.pull_back(by_hidden, [own[1:] for own in sums]))

    def forward(
        self,
        y_weight: Tensor,
        grad_weight: Tensor,
        low: Tensor,
        high: Tensor,
        with_gradient: bool = False,
        **inputs: Tensor,
    ) -> tuple[Tensor, Tensor | None]:
        """Return the weighted correction and its gradient.

        `low` and `high` are finite where the label is saturated, so that an output beyond the limit
        has no loss.
        """
        y, grad = self.correction(inputs, with_gradient)
        return y_weight * y.clamp(low, high), None if grad is None else grad_weight * grad


@dataclass(frozen=True)
class OptimalFeedback(Architecture[CorrectionNetwork]):
    system: System
    input_map: Array
    #: K₀, as a polynomial in the parameters.
    schedule: Array
    unit: Array
    cost_floor: float
    # Scale the residuals of y and of grad_y, after subtracting LQR, to unit size.
    gains: Array

    @classmethod
    def design(
        cls, samples: Samples, system: System, blueprint: Blueprint, rng: np.random.Generator
    ) -> tuple["OptimalFeedback", CorrectionNetwork]:
        n, m = system.n_states, system.n_controls
        draft = cls.draft(system, samples.X)
        untrained = OutputStage.of(system)(samples.X, draft.linear_term(samples.X))
        whole = root_mean_square(samples.y - system.set_point.control_at(samples.X), 0)
        misfit = np.sqrt(np.mean((samples.y - untrained) ** 2, axis=0))
        unscaled = replace(draft, unit=_OUTPUT_FRACTION * np.hypot(misfit, 1e-3 * whole))
        inputs, y, grad = unscaled.encode(samples)
        untrained = inputs["y_weight"] * np.clip(0, inputs["low"], inputs["high"])
        y_size = typical_size(y - untrained, inputs["y_weight"] * whole / unscaled.unit)
        grad_size = y_size if grad is None else max(typical_size(grad, grad), y_size)
        grad_size /= min(1.0, n / _FULL_SLOPE_WEIGHT_FROM)
        head = np.zeros((m, blueprint.widths[-1], draft.input_map.shape[1]))
        network = draft.new_network(head, blueprint, rng)
        return replace(unscaled, gains=1 / np.array([y_size, grad_size])), network

    @classmethod
    def draft(cls, system: System, X: Array) -> "OptimalFeedback":
        """Return the architecture for these states, before it is scaled to the labels."""
        return cls(
            system=system,
            input_map=input_map(system, X),
            schedule=fit_schedule(system, partial(_linear_gains, system)),
            unit=np.ones(system.n_controls),
            cost_floor=cost_floor(_cost_to_go(system, X)),
            gains=np.ones(2),
        )

    def new_network(
        self, head: Array, blueprint: Blueprint, rng: np.random.Generator
    ) -> CorrectionNetwork:
        layers = sharp_layers(head.shape[2] + self.system.n_parameters, blueprint.widths, rng)
        return CorrectionNetwork(layers=layers, head=head, activation=blueprint.activation)

    def network_inputs(self, X: Array) -> dict[str, Array]:
        return {"z": network_inputs(self.system, self.input_map, X)}

    def linear_term(self, X: Array) -> Array:
        """Return the input of the untrained law, before the output stage."""
        feedback = small_matvec(self.gain(X), deviation(self.system, X))
        return self.system.set_point.control_at(X) - feedback

    def linear_term_slopes(self, X: Array) -> Array:
        return -self.gain(X)[..., : self.system.n_states]

    def by_network_inputs(self, slopes: Array) -> Array:
        """Turn derivatives by the state into ones by z. Those by a window's entries are zero."""
        n, size = self.system.n_states, self.input_map.shape[1]
        return slopes @ np.linalg.inv(self.input_map[:n, :n]).T @ np.eye(n, size)

    def gain(self, X: Array) -> Array:
        return scheduled(self.system, self.schedule, X)

    def encode(self, samples: Samples) -> Encoded:
        """Encode the samples, weighting an error δu as δuᵀRδu over the row's cost-to-go."""
        system, (X, U, slopes, *_) = self.system, samples
        correction = (U - self.linear_term(X)) / self.unit
        row_size = np.sqrt(np.abs(_cost_to_go(system, X)) + self.cost_floor)
        weight = self.unit * np.sqrt(np.diag(system.lqr.nominal.R)) / row_size[:, None]
        low, high = system.actuator.sides_at(X) or (-np.inf, np.inf)
        at_low, at_high = (
            np.abs(U - side) <= 1e-6 * (system.scales.input_scale + np.abs(U))
            for side in (low, high)
        )
        # The labels have no derivatives by the window.
        is_state = (
            np.arange(self.input_map.shape[1]) < system.n_states if system.layout.n_preview else 1
        )
        inputs = {
            **self.network_inputs(X),
            "y_weight": self.gains[0] * weight,
            # A saturated label has zero slope, which the unsaturated network must not learn.
            "grad_weight": (self.gains[1] * weight * ~(at_low | at_high))[..., None] * is_state,
            "low": np.where(at_low, correction, -np.inf),
            "high": np.where(at_high, correction, np.inf),
        }
        grad = None
        if slopes is not None:
            by_z = self.by_network_inputs(slopes - self.linear_term_slopes(X))
            grad = inputs["grad_weight"] * by_z / self.unit[:, None]
        return Encoded(inputs=inputs, y=inputs["y_weight"] * correction, grad=grad)

    def outputs(self, network: CorrectionNetwork, X: Array) -> Array:
        return OutputStage.of(self.system)(X, self._requested(network, X))

    def gradients(self, network: CorrectionNetwork, X: Array) -> Array:
        _, by_z = network.correction(self._inputs(X), with_gradient=True)
        assert by_z is not None
        slopes = self.unit[:, None] * as_array(by_z) @ self.input_map[: self.system.n_states].T
        slopes += self.linear_term_slopes(X)
        return OutputStage.of(self.system).jacobian(X, self._requested(network, X), slopes)

    def write_readout(self, law: Law, network: CorrectionNetwork, mix: Array) -> int:
        system, offset = self.system, write_deviation(law, self.system)
        _, _, change = write_network(law, system, self.input_map, offset, network)
        head = np.einsum(
            "ki,iwj,nj->knw", mix * self.unit, as_array(network.head), self.input_map, optimize=True
        )
        correction = law.add("matvec", law.linear(change, head.reshape(-1, head.shape[2])), offset)
        linear = write_product(law, system, -mix @ self.schedule, offset)
        return add_holding_input(law, system, law.add("add", linear, correction), mix)

    def _requested(self, network: CorrectionNetwork, X: Array) -> Array:
        correction, _ = network.correction(self._inputs(X), with_gradient=False)
        return self.linear_term(X) + self.unit * as_array(correction)

    def _inputs(self, X: Array) -> dict[str, Tensor]:
        return {name: as_tensor(own, torch.float64) for name, own in self.network_inputs(X).items()}


def _linear_gains(system: System, X: Array) -> Array:
    _, gain = system.lqr.at(X)
    if not system.layout.n_preview:
        return gain
    return np.concatenate([gain, -preview_gains(system, X[:, system.layout.p])], axis=2)


def _cost_to_go(system: System, X: Array) -> Array:
    """Estimate it by LQR. Along signals, the nominal P spares a Riccati solve for each row."""
    if not system.layout.n_preview:
        return system.lqr.cost(X)
    offset = system.set_point.offset(X)
    return ((offset @ system.lqr.nominal.P) * offset).sum(axis=1)
