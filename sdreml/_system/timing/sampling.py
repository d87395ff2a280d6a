"""When a computer reads the state and applies its input, and the rules on that input's moves."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._utils import Array
from ..layout import RowLayout
from ..region import Box


class Span(NamedTuple):
    """A part of a sample in which the plant's input is constant."""

    length: float
    #: How many samples ago that input was computed.
    input_age: int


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

    def layout(self, of_plant: RowLayout) -> RowLayout:
        """Return the layout of the rows that a law reads, given that of the plant's rows."""
        return replace(of_plant, n_past_inputs=1 if self.reads_previous else 0)

    @property
    def spans(self) -> list[Span]:
        """The parts of one sample, in order."""
        parts = Span(self.delay, input_age=1), Span(self.period - self.delay, input_age=0)
        return [span for span in parts if span.length > 0]

    def move_cost(self, layout: RowLayout, X: Array, U: Array) -> Array | float:
        """Return ΔuᵀSΔu, where Δu is the change from the last output."""
        if self.move_weight is None:
            return 0.0
        change = U - X[..., layout.past_input(age=1)]
        return np.einsum("ki,ij,kj->k", change, self.move_weight, change)

    def move_hessian(self, layout: RowLayout) -> Array:
        """Return the matrix of that cost in w = (u, z)."""
        if self.move_weight is None:
            return np.zeros((layout.size_of_w, layout.size_of_w))
        change = layout.pick_input(age=0) - layout.pick_input(age=1)
        return change.T @ self.move_weight @ change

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
