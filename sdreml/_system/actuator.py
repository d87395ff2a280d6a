"""The limits of the inputs, as facts about the problem. A law's output stage applies them."""

from dataclasses import dataclass

import numpy as np

from .._utils import Array
from .layout import RowLayout
from .region import Box


@dataclass(frozen=True, eq=False)
class Actuator:
    #: The limits of u, infinite where there is none; None if there are none at all.
    limits: Box | None
    #: Likewise, of the change of u from one sample to the next.
    rate_limits: Box | None
    layout: RowLayout

    @property
    def sides(self) -> tuple[Array, Array] | None:
        return None if self.limits is None else self.limits.sides

    def sides_at(self, X: Array) -> tuple[Array, Array] | None:
        """Return the limits of u at these rows. Under a rate limit they follow the last output."""
        if self.rate_limits is None:
            return self.sides
        last = X[..., self.layout.past_input(age=1)]
        return self.clip(last + self.rate_limits.low), self.clip(last + self.rate_limits.high)

    def clip(self, U: Array) -> Array:
        """Project inputs onto `limits`."""
        box = self.limits
        return U if box is None else np.minimum(np.maximum(U, box.low), box.high)

    def is_free(self, U: Array) -> Array:
        """Mark the inputs that are not at one of `limits`."""
        return _is_between(U, self.sides)

    def is_free_at(self, X: Array, U: Array) -> Array:
        """Mark the inputs that are at no rate limit either."""
        return _is_between(U, self.sides_at(X))


def _is_between(U: Array, sides: tuple[Array, Array] | None) -> Array:
    return np.ones(U.shape, bool) if sides is None else (sides[0] < U) & (sides[1] > U)
