"""Constraints g(x, u) ≤ 0 along the whole trajectory."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._utils import Array, or_nan
from .region import Box, SetPoint
from .smooth import SmoothFunction

#: A constraint is satisfied if it is exceeded by no more than this fraction of its range.
CONSTRAINT_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Constraints:
    """The finite limits in `state_bounds`, state by state, and then the entries of `function`."""

    names: tuple[str, ...]
    state_bounds: Box | None
    function: SmoothFunction | None
    #: Angles are wrapped to within π of the set-point before they are compared with their bounds.
    set_point: SetPoint
    #: The range of each constraint. The normalised constraint is g divided by its range.
    ranges: Array
    #: How far the set-point is inside each constraint, as a fraction of its range. It may be zero.
    clearance: Array
    #: Marks the mixed constraints, which depend on the input.
    is_mixed: Array
    #: Marks those of them that depend on nothing else, but for any parameters.
    is_on_input: Array
    is_linear: bool
    #: The inputs that the control bounds and the mixed constraints typically allow, each on its
    #: own. It is infinite on a side where neither sets a limit.
    allowed_inputs: Box

    def __len__(self) -> int:
        return len(self.names)

    def holding(self, p: Array, set_point: SetPoint) -> Self:
        return replace(
            self, function=self.function and self.function.holding(p), set_point=set_point
        )

    def values(self, X: Array, U: Array) -> Array:
        """Return g, of shape (N, c), not normalised."""
        states, signs, limits = self._sides
        parts = [signs * (self.set_point.canonical(X)[:, states] - limits)]
        if self.function is not None:
            parts.append(or_nan(self.function, (self.function.size,), X, U))
        return np.concatenate(parts, axis=1)

    def normalized(self, X: Array, U: Array) -> Array:
        """Return g divided by its range. Where g is undefined, it counts as violated."""
        return np.nan_to_num(self.values(X, U) / self.ranges, nan=1.0)

    def violated_at(self, X: Array) -> Array:
        """Mark the pure state constraints that each state violates, in an array of shape (N, c)."""
        return (
            self.normalized(X, self.set_point.control_rows(X)) > CONSTRAINT_TOLERANCE
        ) & ~self.is_mixed

    def jacobian(self, X: Array, U: Array) -> Array:
        """Return ∂g/∂(u, x), of shape (N, c, m + n)."""
        (states, signs, _), m = self._sides, U.shape[1]
        jacobian = np.zeros((len(X), len(self), m + len(self.set_point.state)))
        jacobian[:, np.arange(len(states)), m + states] = signs
        if self.function is not None:
            return np.concatenate([jacobian[:, : len(states)], self.function.jacobian(X, U)], 1)
        return jacobian

    def step_to(self, X: Array, chosen: Array, targets: Array | float, scale: Array) -> Array:
        """Return the Newton step in each state that takes its chosen constraint to a target value.

        The target is a normalised constraint value. The step is the shortest one, in units of
        `scale`.
        """
        U, each = self.set_point.control_rows(X), (np.arange(len(X)), chosen)
        slopes = np.nan_to_num(self.jacobian(X, U)[each][:, U.shape[1] :]) * scale
        gap = (targets - self.normalized(X, U)[each]) * self.ranges[chosen]
        return (gap / ((slopes**2).sum(axis=1) + 1e-300))[:, None] * slopes * scale

    def curvature(self, X: Array, U: Array, weights: Array) -> Array:
        """Return the Hessian of weightsᵀg, for constraints that are not all linear."""
        assert self.function is not None
        return self.function.curvature(X, U, weights[:, -self.function.size :])

    @cached_property
    def _sides(self) -> tuple[Array, Array, Array]:
        return finite_sides(self.state_bounds)


def finite_sides(box: Box | None) -> tuple[Array, Array, Array]:
    """Return the index, the sign (−1 lower, +1 upper) and the value of each finite limit."""
    sides = np.empty((0, 2)) if box is None else np.column_stack(box.sides)
    entries, is_upper = np.nonzero(np.isfinite(sides))
    return entries, 2.0 * is_upper - 1, sides[entries, is_upper]
