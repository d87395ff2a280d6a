"""The value variant. With e = x − xₑ and the network's inputs z = e·W,

    V = eᵀP₀e·f(z),    f = softplus(N(z) − N(0))/softplus(0),    ∇V = 2P₀e·f + eᵀP₀e·∇f.

V is positive, and f is 1 at the equilibrium, so the loop linearises to LQR's.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...._utils.linalg import transpose
from ...._utils.validation import Array
from ....problems._system import System
from ....runtime._law import Law
from ..._labels.samples import Samples
from .._interface import Architecture, Blueprint, Encoded
from .._network import (
    Layer,
    Network,
    as_array,
    as_tensor,
    write_hidden,
    write_pull_back,
)
from .scales import cost_floor, input_map, sharp_layers, typical_size

_AT_ZERO = math.log(2)
# The whole gradient weighs this much beside the control that it gives, which is what counts.
_GRADIENT_SHARE = 0.3
# A unit output of the network is this share of the typical change of f.
_OUTPUT_SHARE = 0.5


class FactorNetwork(Network):
    """Outputs f(z), and its derivative by z."""

    unit: Tensor

    def __init__(self, *, layers: list[Layer], head: Array, activation: str, unit: Array) -> None:
        super().__init__(layers, head, activation)
        self.register_buffer("unit", as_tensor(unit))

    def factor(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return f, of shape (N, 1), and ∇f, (N, n)."""
        # The equilibrium rides along as the first row.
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
        """The gradient comes with the control that it gives, which has no loss beyond a limit."""
        factor, slope = self.factor(z)
        if not with_gradient:
            return y_weight * quadratic * factor, None
        gradient = quadratic_slope * factor + quadratic * slope
        control = (to_control * gradient[:, None]).sum(dim=2).clamp(low, high)
        return y_weight * quadratic * factor, torch.cat([grad_weight * gradient, control], dim=1)


@dataclass(frozen=True)
class OptimalValue(Architecture[FactorNetwork]):
    system: System
    input_map: Array
    cost_floor: float
    # Bring what LQR leaves of y, of grad_y and of the control to unit size.
    gains: Array

    @classmethod
    def design(
        cls, samples: Samples, system: System, blueprint: Blueprint, rng: np.random.Generator
    ) -> tuple[Self, FactorNetwork]:
        n = system.n_states
        unscaled = cls(
            system=system,
            input_map=input_map(system, samples.X),
            cost_floor=cost_floor(samples.y),
            gains=np.ones(3),
        )
        inputs, y, grad = unscaled.encode(samples)
        value_size = typical_size(y - inputs["y_weight"] * inputs["quadratic"], y)
        sizes = np.full(3, value_size)
        if grad is not None:
            slope = inputs["quadratic_slope"]
            control = (inputs["to_control"] @ slope[..., None])[..., 0].clip(
                inputs["low"], inputs["high"]
            )
            sizes[1] = (
                typical_size(grad[:, :n] - inputs["grad_weight"] * slope, grad[:, :n])
                / _GRADIENT_SHARE
            )
            sizes[2] = typical_size(grad[:, n:] - control, grad[:, n:])
        network = FactorNetwork(
            layers=sharp_layers(n, blueprint.widths, rng),
            head=np.zeros((1, blueprint.widths[-1])),
            activation=blueprint.activation,
            unit=np.array([_OUTPUT_SHARE * min(1.0, 3 * value_size)]),
        )
        return replace(unscaled, gains=1 / sizes), network

    def encode(self, samples: Samples) -> Encoded:
        """Errors count relative to the row's V, and those of the control in the norm of R."""
        system, (X, V, gradient, _) = self.system, samples
        offset, to_z = system.set_point.offset(X), np.linalg.inv(self.input_map).T
        row_cost = np.abs(V) + self.cost_floor
        # u − uₑ = −½R⁻¹Bᵀ∇V, with ∇V = W·∂V/∂z.
        B, R = system.coefficients.B(X), system.coefficients.R(X)
        weight = self.gains[2] * np.sqrt(np.diag(system.lqr.R) / row_cost)
        to_control = -0.5 * weight[..., None] * np.linalg.solve(R, transpose(B)) @ self.input_map
        low, high = system.control_bounds or (-np.inf, np.inf)
        without_gradient = system.control_from_gradient(X, 0 * offset)
        low, high = (weight * (side - without_gradient) for side in (low, high))
        inputs = {
            "z": offset @ self.input_map,
            "quadratic": system.lqr_cost(X)[:, None],
            "quadratic_slope": 2 * offset @ system.lqr.P @ to_z,
            "y_weight": self.gains[0] / row_cost,
            "grad_weight": self.gains[1] / np.sqrt(row_cost * self.cost_floor),
            "to_control": to_control,
            "low": low,
            "high": high,
        }
        grad = None
        if gradient is not None:
            by_z = gradient[:, 0] @ to_z
            control = (to_control @ by_z[..., None])[..., 0]
            inputs["low"] = np.where(control <= low, low, -np.inf)
            inputs["high"] = np.where(control >= high, high, np.inf)
            grad = np.hstack([inputs["grad_weight"] * by_z, control.clip(low, high)])
        return Encoded(inputs=inputs, y=inputs["y_weight"] * V, grad=grad)

    def outputs(self, network: FactorNetwork, X: Array) -> Array:
        return self.system.lqr_cost(X)[:, None] * self._factor(network, X)[0]

    def gradients(self, network: FactorNetwork, X: Array) -> Array:
        factor, slope = self._factor(network, X)
        quadratic_slope = 2 * self.system.set_point.offset(X) @ self.system.lqr.P
        return (quadratic_slope * factor + self.system.lqr_cost(X)[:, None] * slope)[:, None]

    def write_readout(self, law: Law, network: FactorNetwork, mix: Array) -> int:
        P, kind = self.system.lqr.P, network.activation
        offset = law.shift(law.state, -self.system.set_point.state)
        (weight, bias), *later = network.layers()
        layers = [(weight @ self.input_map.T, bias), *later]
        sums = write_hidden(law, offset, layers, kind)
        head = as_array(network.unit * network.head)
        at_rest = as_array(network.hidden(torch.zeros_like(network.weights[0][0])))
        change = law.linear(law.shift(law.add("activation", sums[-1], kind=kind), -at_rest), head)

        backward = [weight.T for weight, _ in layers]
        backward[0] = mix @ backward[0] / _AT_ZERO
        backward[-1] = backward[-1] * head
        network_slope = write_pull_back(law, sums, backward, kind)
        quadratic = law.add("matvec", law.linear(offset, P), offset)
        # A vector of one entry scales another through matvec.
        first = law.add(
            "matvec",
            law.linear(offset, 2 * mix @ P / _AT_ZERO),
            law.add("activation", change, kind="softplus"),
        )
        scale = law.add("multiply", quadratic, law.add("slope", change, kind="softplus"))
        return law.add("add", first, law.add("matvec", network_slope, scale))

    def _factor(self, network: FactorNetwork, X: Array) -> tuple[Array, Array]:
        """Return f and its derivative by x."""
        z = as_tensor(self.system.set_point.offset(X) @ self.input_map, torch.float64)
        factor, by_z = network.factor(z)
        return as_array(factor), as_array(by_z) @ self.input_map.T
