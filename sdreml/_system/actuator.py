"""The input limits and rate limits of a problem. The output stage of a law applies them."""

from dataclasses import dataclass

import numpy as np

from .._utils import Array
from .layout import RowLayout
from .region import Box


@dataclass(frozen=True, eq=False)
class Actuator:
    #: The limits of u, infinite on an unbounded side; None if no input is bounded.
    limits: Box | None
    #: The limits of the input change from one sample to the next, in the same form.
    rate_limits: Box | None
    layout: RowLayout

    @property
    def sides(self) -> tuple[Array, Array] | None:
        return None if self.limits is None else self.limits.sides

    def sides_at(self, X: Array) -> tuple[Array, Array] | None:
        """Return the limits of u at these rows. A rate limit ties them to the previous input."""
        if self.rate_limits is None:
            return self.sides
        low, high = rate_limit_sides(X, self.rate_limits, self.layout)
        return self.clip(low), self.clip(high)

    def clip(self, U: Array) -> Array:
        """Project inputs onto `limits`."""
        return clipped_to(U, self.sides)

    def is_free(self, U: Array) -> Array:
        """Mark the inputs that are strictly inside `limits`."""
        return is_between(U, self.sides)

    def is_free_at(self, X: Array, U: Array) -> Array:
        """Mark the inputs that are strictly inside both `limits` and the rate limits."""
        return is_between(U, self.sides_at(X))


def rate_limit_sides(X: Array, rate_limits: Box, layout: RowLayout) -> tuple[Array, Array]:
    """Return the bounds on u that a rate limit sets, given the previous input in the rows X."""
    last = X[..., layout.past_input(age=1)]
    return last + rate_limits.low, last + rate_limits.high


def clipped_to(U: Array, sides: tuple[Array, Array] | None) -> Array:
    return U if sides is None else np.minimum(np.maximum(U, sides[0]), sides[1])


def is_between(U: Array, sides: tuple[Array, Array] | None) -> Array:
    """Mark the inputs that are strictly between (low, high)."""
    return np.ones(U.shape, bool) if sides is None else (sides[0] < U) & (sides[1] > U)
