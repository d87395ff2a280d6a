"""The last stage of every law, which turns the input that it requests into the one that is applied.

Predictions, simulations, exports and proofs all take it from here. To add a step, write a class
like these, and list it in `OutputStage.of`.
"""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from .._graph.program import Program
from .._graph.symbols import Scalar, apply
from .._system import Box, System
from .._system.actuator import clipped_to, is_between, rate_limit_sides
from .._system.layout import RowLayout
from .._utils import Array
from ._law import Law


class OutputStep(Protocol):
    def __call__(self, X: Array, U: Array) -> Array:
        """Apply the step to the requested inputs U (N, m), at the rows X."""

    def jacobian(self, X: Array, U: Array, slopes: Array) -> Array:
        """Return the Jacobian (N, m, n) of the result in the state, given the Jacobian of U."""

    def on_symbols(self, z: Array, u: list[Scalar]) -> list[Scalar]:
        """Apply the step to symbolic expressions, for one state z."""

    def write(self, law: Law) -> None:
        """Append the step to a law whose last step is u."""


@dataclass(frozen=True, eq=False)
class RateLimit:
    """Clips the input change, from the previous output, to `limits`."""

    limits: Box
    layout: RowLayout

    def __call__(self, X: Array, U: Array) -> Array:
        return clipped_to(U, rate_limit_sides(X, self.limits, self.layout))

    def jacobian(self, X: Array, U: Array, slopes: Array) -> Array:
        # An input at its rate limit follows the last output.
        following = np.eye(self.layout.n_states)[self.layout.past_input(age=1)]
        is_free = is_between(U, rate_limit_sides(X, self.limits, self.layout))
        return np.where(is_free[..., None], slopes, following)

    def on_symbols(self, z: Array, u: list[Scalar]) -> list[Scalar]:
        return _clipped_symbols(u, z[self.layout.past_input(age=1)], self.limits)

    def write(self, law: Law) -> None:
        m = law.n_controls

        def limited(both: Array) -> list[Scalar]:
            return _clipped_symbols(list(both[:m]), both[-m:], self.limits)

        both = law.add("concat", len(law.steps) - 1, law.input("previous"))
        law.graph(both, Program.record(limited, law.steps[both].size))


@dataclass(frozen=True, eq=False)
class Saturation:
    """Clips the input to `limits`."""

    limits: Box

    def __call__(self, X: Array, U: Array) -> Array:
        return clipped_to(U, self.limits.sides)

    def jacobian(self, X: Array, U: Array, slopes: Array) -> Array:
        is_free = is_between(U, self.limits.sides)
        return np.where(is_free[..., None], slopes, 0.0)

    def on_symbols(self, z: Array, u: list[Scalar]) -> list[Scalar]:
        return _clipped_symbols(u, np.zeros(len(u)), self.limits)

    def write(self, law: Law) -> None:
        law.add("clip", len(law.steps) - 1, low=self.limits.low, high=self.limits.high)


@dataclass(frozen=True, eq=False)
class OutputStage:
    """A sequence of steps. They apply in order, so the last one's limits are always satisfied."""

    steps: tuple[OutputStep, ...]
    layout: RowLayout

    @classmethod
    def of(cls, system: System) -> Self:
        actuator, steps = system.actuator, list[OutputStep]()
        if actuator.rate_limits is not None:
            steps.append(RateLimit(actuator.rate_limits, system.layout))
        if actuator.limits is not None:
            steps.append(Saturation(actuator.limits))
        return cls(tuple(steps), system.layout)

    def __call__(self, X: Array, U: Array) -> Array:
        for step in self.steps:
            U = step(X, U)
        return U

    def jacobian(self, X: Array, U: Array, slopes: Array) -> Array:
        """Return the derivative of the applied input, given the requested one and its `slopes`."""
        for step in self.steps:
            U, slopes = step(X, U), step.jacobian(X, U, slopes)
        return slopes

    def as_graph(self) -> Program:
        """Return the graph that maps rows (requested u, z) to the applied u."""
        m = self.layout.n_controls

        def applied(w: Array) -> list[Scalar]:
            u = list(w[:m])
            for step in self.steps:
                u = step.on_symbols(w[m:], u)
            return u

        return Program.record(applied, self.layout.size_of_w)

    def write(self, law: Law) -> None:
        for step in self.steps:
            step.write(law)


def _clipped_symbols(u: list[Scalar], base: Array, limits: Box) -> list[Scalar]:
    """Return u clipped to base + limits, with no operation for an infinite limit."""
    clipped = []
    for value, origin, low, high in zip(u, base, *limits.sides):
        if np.isfinite(low):
            value = apply("maximum", value, origin + low)
        if np.isfinite(high):
            value = apply("minimum", value, origin + high)
        clipped.append(value)
    return clipped
