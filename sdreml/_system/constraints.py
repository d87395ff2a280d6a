"""Constraints g(x, u) ≤ 0 along the whole trajectory."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._utils import Array, or_nan
from .region import Box, SetPoint
from .smooth import SmoothFunction

#: A constraint is kept if it is exceeded by no more than this share of its range.
CONSTRAINT_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Constraints:
    """The finite sides of `state_bounds`, state by state, and then the entries of `function`."""

    names: tuple[str, ...]
    state_bounds: Box | None
    function: SmoothFunction | None
    #: Angles are wrapped around it before they meet their bounds.
    set_point: SetPoint
    #: The natural unit of each constraint.
    ranges: Array
    #: How far the set-point is inside each, in those units.
    clearance: Array
    #: Marks those that depend on the input.
    is_mixed: Array
    is_linear: bool

    def __len__(self) -> int:
        return len(self.names)

    def holding(self, p: Array, set_point: SetPoint) -> Self:
        return replace(
            self, function=self.function and self.function.holding(p), set_point=set_point
        )

    def values(self, X: Array, U: Array) -> Array:
        """Return g, of shape (N, c), in each constraint's own units."""
        states, signs, limits = self._sides
        parts = [signs * (self.set_point.canonical(X)[:, states] - limits)]
        if self.function is not None:
            parts.append(or_nan(self.function, (self.function.size,), X, U))
        return np.concatenate(parts, axis=1)

    def normalized(self, X: Array, U: Array) -> Array:
        """Return g in units of each range. Where it is not defined, it is taken to be broken."""
        return np.nan_to_num(self.values(X, U) / self.ranges, nan=1.0)

    def violated_at(self, X: Array) -> Array:
        """Mark, (N, c), the constraints that a state breaks whatever the input is."""
        return (
            self.normalized(X, self.set_point.control_rows(X)) > CONSTRAINT_TOLERANCE
        ) & ~self.is_mixed

    def jacobian(self, X: Array, U: Array) -> Array:
        """Return ∂g/∂(u, x), of shape (N, c, m + n)."""
        (states, signs, _), m = self._sides, U.shape[1]
        jacobian = np.zeros((len(X), len(self), m + len(self.set_point.state)))
        jacobian[:, np.arange(len(states)), m + states] = signs
        if self.function is not None:
            jacobian[:, len(states) :] = self.function.jacobian(X, U)
        return jacobian

    def step_to(self, X: Array, chosen: Array, shares: Array | float, scale: Array) -> Array:
        """Return Newton's change of each state that brings its chosen constraint to that share.

        It is the shortest such change, in units of `scale`.
        """
        U, each = self.set_point.control_rows(X), (np.arange(len(X)), chosen)
        slopes = np.nan_to_num(self.jacobian(X, U)[each][:, U.shape[1] :]) * scale
        gap = (shares - self.normalized(X, U)[each]) * self.ranges[chosen]
        return (gap / ((slopes**2).sum(axis=1) + 1e-300))[:, None] * slopes * scale

    def curvature(self, X: Array, U: Array, weights: Array) -> Array | float:
        if self.function is None or self.is_linear:
            return 0.0
        return self.function.curvature(X, U, weights[:, -self.function.size :])

    @cached_property
    def _sides(self) -> tuple[Array, Array, Array]:
        return finite_sides(self.state_bounds)


def finite_sides(box: Box | None) -> tuple[Array, Array, Array]:
    """Return for each finite side its entry, its sign (−1 below, +1 above) and its value."""
    sides = np.empty((0, 2)) if box is None else np.column_stack(box.sides)
    entries, is_upper = np.nonzero(np.isfinite(sides))
    return entries, 2.0 * is_upper - 1, sides[entries, is_upper]
