"""When a computer reads the state and applies its input, and the rules on that input's moves."""

from dataclasses import dataclass

import numpy as np

from .._utils import Array
from .region import Box


@dataclass(frozen=True, eq=False)
class Sampling:
    """The input that is computed at kT is applied from kT + delay, for one period T."""

    period: float
    delay: float
    #: S in ΔuᵀSΔu, and the limits of Δu.
    move_weight: Array | None = None
    move_bounds: Box | None = None
    #: Whether the model is x⁺ = x + T·rate(x, u), whose cost is a plain sum.
    is_map: bool = False
    #: For a law that needs the previous input, on a problem that does not.
    keeps_previous: bool = False

    @property
    def reads_previous(self) -> bool:
        has_rule = self.move_weight is not None or self.move_bounds is not None
        return bool(self.delay) or has_rule or self.keeps_previous

    @property
    def spans(self) -> list[tuple[float, bool]]:
        """The parts of a sample: how long each is, and whether the previous input drives it."""
        parts = (self.delay, True), (self.period - self.delay, False)
        return [(length, is_previous) for length, is_previous in parts if length > 0]

    def move_cost(self, U: Array, previous: Array) -> Array | float:
        if self.move_weight is None:
            return 0.0
        return np.einsum("ki,ij,kj->k", U - previous, self.move_weight, U - previous)

    def move_hessian(self, m: int, size: int) -> Array:
        """Return the matrix of that cost in w = (u, x, previous)."""
        if self.move_weight is None:
            return np.zeros((size, size))
        move = np.eye(m, size) - np.eye(m, size, k=size - m)
        return move.T @ self.move_weight @ move

    def describe(self) -> dict[str, object]:
        """Return plain values, which are equal for the same sampling."""
        weight, bounds = self.move_weight, self.move_bounds
        return {
            "sample_time": self.period,
            "delay": self.delay,
            "move_weight": None if weight is None else weight.tolist(),
            "move_bounds": None if bounds is None else np.array(bounds.sides).tolist(),
            "is_map": self.is_map,
        }
