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
        last = X[..., self.layout.past_input(age=1)]
        return self.clip(last + self.rate_limits.low), self.clip(last + self.rate_limits.high)

    def clip(self, U: Array) -> Array:
        """Project inputs onto `limits`."""
        box = self.limits
        return U if box is None else np.minimum(np.maximum(U, box.low), box.high)

    def is_free(self, U: Array) -> Array:
        """Mark the inputs that are strictly inside `limits`."""
        return _is_between(U, self.sides)

    def is_free_at(self, X: Array, U: Array) -> Array:
        """Mark the inputs that are strictly inside both `limits` and the rate limits."""
        return _is_between(U, self.sides_at(X))


def _is_between(U: Array, sides: tuple[Array, Array] | None) -> Array:
    return np.ones(U.shape, bool) if sides is None else (sides[0] < U) & (sides[1] > U)
