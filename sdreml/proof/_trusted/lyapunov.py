"""The Lyapunov function V = |z|²·exp N(z), in whitened coordinates z = W(x − xₑ).

N is a network of tanh layers, or zero if it has none. V counts as infinite outside a working box.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._system import Box
from ..._utils import Array
from .laws import LawBounds
from .tape import Slots


@dataclass(frozen=True, eq=False)
class Lyapunov:
    whitening: Array
    #: Weights and biases. The last layer is linear, with one output.
    layers: tuple[tuple[Array, Array], ...]
    box: Box
    #: The radius of the central ball around z = 0, in which the closed loop is contracting.
    radius: float

    @cached_property
    def inverse(self) -> tuple[Array, Array]:
        """M ≈ W⁻¹ and a bound on the error of each entry, from W⁻¹ = M(I − E)⁻¹ and E = I − WM."""
        W, n = self.whitening, len(self.whitening)
        M = np.linalg.inv(W)
        residual = (
            (np.abs(np.eye(n) - W @ M) + (n + 2) * 2.0**-52 * np.abs(W) @ np.abs(M))
            .sum(axis=1)
            .max()
        )
        growth = 2 * residual if residual < 0.25 else np.inf
        return M, growth * np.abs(M).sum(axis=1, keepdims=True) * np.ones(n)

    def log_value(self, Z: Array) -> Array:
        """Return log V, ignoring the working box."""
        hidden = Z
        for weight, bias in self.layers[:-1]:
            hidden = np.tanh(hidden @ weight.T + bias)
        N = (hidden @ self.layers[-1][0].T + self.layers[-1][1])[:, 0] if self.layers else 0.0
        with np.errstate(divide="ignore"):
            return np.log((Z * Z).sum(axis=1)) + N

    def network_and_rate(self, bounds: LawBounds, z: Slots, along: Slots) -> tuple[Slots, Slots]:
        """Enclose N(z), and ∇N·along."""
        tape = bounds.tape
        if not self.layers:
            return tape.constant(np.zeros(1)), tape.constant(np.zeros(1))
        for weight, bias in self.layers[:-1]:
            sums = tape.linear(z, weight, bias)
            z = bounds.activation(sums, kind="tanh")
            along = bounds.multiply(bounds.slope(sums, kind="tanh"), tape.linear(along, weight))
        return tape.linear(z, *self.layers[-1]), tape.linear(along, self.layers[-1][0])

    def network_and_change(self, bounds: LawBounds, z: Slots, d: Slots) -> tuple[Slots, Slots]:
        """Enclose N(z), and N(z + d) − N(z), with an error that shrinks with d.

        Each layer uses tanh(s + δ) − tanh s = tanh δ·(1 − tanh(s + δ)·tanh s).
        """
        tape = bounds.tape
        if not self.layers:
            return tape.constant(np.zeros(1)), tape.constant(np.zeros(1))
        for weight, bias in self.layers[:-1]:
            sums, delta = tape.linear(z, weight, bias), tape.linear(d, weight)
            z, later, of_delta = (
                bounds.activation(own, kind="tanh")
                for own in (sums, bounds.add(sums, delta), delta)
            )
            ones = np.ones(len(z))
            factor = bounds.scale(bounds.multiply(later, z), factor=-ones, offset=ones)
            d = bounds.multiply(of_delta, factor)
        return tape.linear(z, *self.layers[-1]), tape.linear(d, self.layers[-1][0])
