"""The value variant. With e = x − xₑ and the network's inputs z = e·W,

    V = eᵀP₀e·f(z),    f = softplus(N(z) − N(0))/softplus(0),    ∇V = 2P₀e·f + eᵀP₀e·∇f.

V is positive, and f is 1 at the equilibrium, so the linearised closed loop is LQR's. Under an
economic cost, this is the cost-to-go of the rotated cost, and the storage function is added to it.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...._system import System
from ...._system.gradient_control import control_from_gradient
from ...._utils import Array, small_matvec
from ....runtime._context import add_storage_gradient, write_offset
from ....runtime._law import Law
from ..._labels.samples import Samples
from .._interface import Architecture, Blueprint, Encoded
from .._network import Layer, Network, as_array, as_tensor, write_pull_back
from .scales import cost_floor, input_map, network_inputs, sharp_layers, typical_size, write_network
from .schedule import fit_schedule, scheduled, write_product

_AT_ZERO = math.log(2)
# The weight of the full gradient relative to the control derived from it, which matters more.
_GRADIENT_WEIGHT = 0.3
# A unit output of the network is this fraction of the typical change of f.
_OUTPUT_FRACTION = 0.5


class FactorNetwork(Network):
    """Outputs f(z), and its derivative with respect to z."""

    unit: Tensor

    def __init__(self, *, layers: list[Layer], head: Array, activation: str, unit: Array) -> None:
        super().__init__(layers, head, activation)
        self.register_buffer("unit", as_tensor(unit))

    def factor(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return f, of shape (N, 1), and ∇f, (N, n)."""
        # Evaluate the equilibrium in the same batch, as the first row.
        hidden, sums = self.hidden_and_sums(torch.cat([torch.zeros_like(z[:1]), z]))
        head = self.unit * self.head
        change = (hidden[1:] - hidden[:1]) @ head.T
        slope = self.pull_back(head[None], [part[1:] for part in sums])[:, 0]
        return functional.softplus(change) / _AT_ZERO, torch.sigmoid(change) / _AT_ZERO * slope

    def forward(
        self,
        z: Tensor,
        quadratic: Tensor,
        quadratic_slope: Tensor,
        y_weight: Tensor,
        grad_weight: Tensor,
        to_control: Tensor,
        low: Tensor,
        high: Tensor,
        with_gradient: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        """Return the weighted V, and its gradient followed by the control derived from it.

        The control is clipped to `low` and `high`, so that it has no loss beyond a saturated label.
        """
        factor, slope = self.factor(z)
        if not with_gradient:
            return y_weight * quadratic * factor, None
        gradient = quadratic_slope * factor + quadratic * slope[:, : quadratic_slope.shape[1]]
        control = (to_control * gradient[:, None]).sum(dim=2).clamp(low, high)
        return y_weight * quadratic * factor, torch.cat([grad_weight * gradient, control], dim=1)


@dataclass(frozen=True)
class OptimalValue(Architecture[FactorNetwork]):
    system: System
    input_map: Array
    #: P₀, as a polynomial in the parameters.
    schedule: Array
    cost_floor: float
    # Scale the residuals of y, grad_y and the control, after subtracting LQR, to unit size.
    gains: Array

    @classmethod
    def design(
        cls, samples: Samples, system: System, blueprint: Blueprint, rng: np.random.Generator
    ) -> tuple[Self, FactorNetwork]:
        n = system.n_states
        unscaled = cls(
            system=system,
            input_map=input_map(system, samples.X),
            schedule=fit_schedule(system, lambda X: system.lqr.at(X)[0]),
            cost_floor=cost_floor(samples.y - system.storage(samples.X)[:, None]),
            gains=np.ones(3),
        )
        inputs, y, grad = unscaled.encode(samples)
        value_size = typical_size(y - inputs["y_weight"] * inputs["quadratic"], y)
        sizes = np.full(3, value_size)
        if grad is not None:
            slope = inputs["quadratic_slope"]
            control = (inputs["to_control"] @ slope[..., None])[..., 0]
            control = control.clip(inputs["low"], inputs["high"])
            lqr_residual = grad[:, :n] - inputs["grad_weight"] * slope
            sizes[1] = typical_size(lqr_residual, grad[:, :n]) / _GRADIENT_WEIGHT
            sizes[2] = typical_size(grad[:, n:] - control, grad[:, n:])
        network = FactorNetwork(
            layers=sharp_layers(system.layout.n_columns, blueprint.widths, rng),
            head=np.zeros((1, blueprint.widths[-1])),
            activation=blueprint.activation,
            unit=np.array([_OUTPUT_FRACTION * min(1.0, 3 * value_size)]),
        )
        return replace(unscaled, gains=1 / sizes), network

    def encode(self, samples: Samples) -> Encoded:
        """Encode the samples. Errors are relative to the row's V, and those of u weighted by R."""
        system, (X, V, gradient, *_) = self.system, samples
        V = V - system.storage(X)[:, None]
        to_z = np.linalg.inv(self.input_map).T
        quadratic, quadratic_slope = self._quadratic(X)
        row_cost = np.abs(V) + self.cost_floor
        # u − uₑ = −½R⁻¹Bᵀ∇V, with ∇V = W·∂V/∂z.
        weight = self.gains[2] * np.sqrt(np.diag(system.lqr.nominal.R) / row_cost)
        to_control = weight[..., None] * system.coefficients.control_map(X) @ self.input_map
        low, high = system.actuator.sides or (-np.inf, np.inf)
        without_gradient = control_from_gradient(system, X, system.storage_gradient(X))
        low, high = (weight * (side - without_gradient) for side in (low, high))
        inputs = {
            "z": network_inputs(system, self.input_map, X),
            "quadratic": quadratic,
            "quadratic_slope": quadratic_slope @ to_z,
            "y_weight": self.gains[0] / row_cost,
            "grad_weight": self.gains[1] / np.sqrt(row_cost * self.cost_floor),
            "to_control": to_control,
            "low": low,
            "high": high,
        }
        grad = None
        if gradient is not None:
            by_z = (gradient[:, 0] - system.storage_gradient(X)) @ to_z
            control = (to_control @ by_z[..., None])[..., 0]
            inputs["low"] = np.where(control <= low, low, -np.inf)
            inputs["high"] = np.where(control >= high, high, np.inf)
            grad = np.hstack([inputs["grad_weight"] * by_z, control.clip(low, high)])
        return Encoded(inputs=inputs, y=inputs["y_weight"] * V, grad=grad)

    def outputs(self, network: FactorNetwork, X: Array) -> Array:
        return self._quadratic(X)[0] * self._factor(network, X)[0] + self.system.storage(X)[:, None]

    def gradients(self, network: FactorNetwork, X: Array) -> Array:
        (quadratic, quadratic_slope), (factor, slope) = self._quadratic(X), self._factor(network, X)
        of_rotated_cost = quadratic_slope * factor + quadratic * slope
        return (of_rotated_cost + self.system.storage_gradient(X))[:, None]

    def write_readout(self, law: Law, network: FactorNetwork, mix: Array) -> int:
        system, offset = self.system, write_offset(law, self.system)
        layers, sums, hidden_change = write_network(law, system, self.input_map, offset, network)
        head = as_array(network.unit * network.head)
        change = law.linear(hidden_change, head)

        backward = [weight.T for weight, _ in layers]
        backward[0] = mix @ backward[0] / _AT_ZERO
        backward[-1] = backward[-1] * head
        network_slope = write_pull_back(law, sums, backward, network.activation)
        product = write_product(law, system, self.schedule, offset)
        quadratic = law.add("matvec", product, offset)
        # matvec with a vector of one entry multiplies the other vector by that scalar.
        factor = law.add("activation", change, kind="softplus")
        first = law.add("matvec", law.linear(product, 2 * mix / _AT_ZERO), factor)
        scale = law.add("multiply", quadratic, law.add("slope", change, kind="softplus"))
        gradient = law.add("add", first, law.add("matvec", network_slope, scale))
        return add_storage_gradient(law, system, gradient, mix)

    def _quadratic(self, X: Array) -> tuple[Array, Array]:
        """Return eᵀP₀e, as a column, and its gradient."""
        offset = self.system.set_point.offset(X)
        product = small_matvec(scheduled(self.system, self.schedule, X), offset)
        return (product * offset).sum(axis=1, keepdims=True), 2 * product

    def _factor(self, network: FactorNetwork, X: Array) -> tuple[Array, Array]:
        """Return f and its derivative with respect to x."""
        z = as_tensor(network_inputs(self.system, self.input_map, X), torch.float64)
        factor, by_z = network.factor(z)
        return as_array(factor), as_array(by_z)[:, : len(self.input_map)] @ self.input_map.T
