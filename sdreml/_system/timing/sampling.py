"""What all sampled timings have: a period, a delay, a preview, and rules on input changes."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..._utils import Array
from ..._utils.times import TIME_TOLERANCE, is_same_delay, is_same_time
from ..._utils.validation import check_number, check_positive
from ..layout import RowLayout
from ..region import Box
from .base import Hold, Timing
from .substeps import Substep

# LQR works on the state and all inputs on their way, which beyond so many samples takes minutes.
_MAX_SAMPLES_OF_DELAY = 200


class Span(NamedTuple):
    """A part of a sample in which the plant's input is constant."""

    length: float
    #: How many samples ago that input was computed.
    input_age: int


@dataclass(frozen=True, eq=False)
class Sampling(Timing):
    """The input that is computed at kT is applied from kT + delay, for one period T."""

    is_sampled, supports_sdre = True, False

    period: float
    delay: float = 0.0
    #: The weight S in ΔuᵀSΔu, and the rate limits on the input change Δu.
    move_weight: Array | None = None
    move_bounds: Box | None = None
    #: The number of later samples of p that a law reads.
    preview: int = 0
    #: Keeps so many earlier outputs in the state for a law, though the problem needs fewer.
    n_kept: int = 0

    @property
    def sample_time(self) -> float:
        return self.period

    @property
    def hold(self) -> Hold:
        return Hold(self.period, self.delay, self.reads_previous, self.preview)

    @property
    def rate_limits(self) -> Box | None:
        return self.move_bounds

    @property
    def shapes_input_changes(self) -> bool:
        return self.move_weight is not None or self.move_bounds is not None

    @property
    def reads_previous(self) -> bool:
        return bool(self.delay) or self.shapes_input_changes or self.n_kept > 0

    @property
    def n_past_inputs(self) -> int:
        return max(self.hold.n_past_inputs, self.n_kept)

    @property
    def n_predicted(self) -> int:
        return self._split_delay[0] if self.delay > self.period else 0

    @property
    def remaining_delay(self) -> float:
        """The part of the delay that is left after the predicted samples."""
        return self._split_delay[1] if self.n_predicted else self.delay

    @property
    def spans(self) -> list[Span]:
        """The parts of one sample, in order."""
        n_whole, remainder = self._split_delay
        parts = Span(remainder, n_whole + 1), Span(self.period - remainder, n_whole)
        return [span for span in parts if span.length > 0]

    @property
    def _split_delay(self) -> tuple[int, float]:
        n_whole = math.floor(self.delay / self.period + TIME_TOLERANCE)
        return n_whole, max(self.delay - n_whole * self.period, 0.0)

    @property
    def first_input_age(self) -> int:
        return self.spans[0].input_age

    def layout(self, of_plant: RowLayout) -> RowLayout:
        return replace(of_plant, n_past_inputs=self.n_past_inputs, n_preview=self.preview)

    def with_times(self, sample_time: float, delay: float) -> Self:
        """Return this timing with a user's sample time and delay, after checking them.

        A time that differs from the current one only by rounding is replaced by the current one.
        """
        period, delay = check_positive(sample_time, "sample_time"), check_number(delay, "delay")
        if is_same_time(period, self.period):
            period = self.period
        self.check_sample_time(period)
        for exact in (abs(round(delay / period)) * period, self.delay):
            if is_same_delay(delay, exact, period):
                delay = exact
                break
        check_positive(delay, "delay", or_zero=True)
        if delay > _MAX_SAMPLES_OF_DELAY * period:
            raise ValueError(
                f"delay must be at most {_MAX_SAMPLES_OF_DELAY} samples; got {delay:.12g}, which "
                f"is {delay / period:.6g} samples. Choose a longer sample_time."
            )
        timing = replace(self, period=period, delay=delay)
        timing.check_delay()
        return timing

    def input_change_cost(self, layout: RowLayout, X: Array, U: Array) -> Array | float:
        """Return ΔuᵀSΔu, where Δu is the change from the last output."""
        if self.move_weight is None:
            return 0.0
        change = U - X[..., layout.past_input(age=1)]
        return ((change @ self.move_weight) * change).sum(axis=1)

    def input_change_weight(self, layout: RowLayout) -> Array:
        """Return the matrix of ΔuᵀSΔu as a quadratic form in w = (u, z)."""
        if self.move_weight is None:
            return np.zeros((layout.size_of_w, layout.size_of_w))
        change = layout.pick_input(age=0) - layout.pick_input(age=1)
        return change.T @ self.move_weight @ change

    def describe(self) -> dict[str, Any]:
        weight, bounds = self.move_weight, self.move_bounds
        return {
            "sample_time": self.period,
            "delay": self.delay,
            "move_weight": None if weight is None else weight.tolist(),
            "move_bounds": None if bounds is None else np.array(bounds.sides).tolist(),
            "is_map": self.model_sample_time is not None,
        } | ({"preview": self.preview} if self.preview else {})

    def matches(self, description: dict[str, Any] | None) -> bool:
        if description is None:
            return False
        ours = self.describe()
        # The weight and limits on input changes scale with the times, so allow for rounding too.
        for rule in ("move_weight", "move_bounds"):
            before, now = np.ravel(description[rule] or []), np.ravel(ours[rule] or [])
            if before.shape != now.shape or not np.allclose(now, before, rtol=1e-9, atol=0):
                return False
        return (
            description["is_map"] == ours["is_map"]
            and description.get("preview", 0) == self.preview
            and is_same_time(description["sample_time"], self.period)
            and is_same_delay(description["delay"], self.delay, self.period)
        )

    # What differs between an ODE and a discrete-time model.

    @property
    @abstractmethod
    def cost_interval(self) -> float:
        """The time over which the user's running cost ℓ accrues once."""

    def check_sample_time(self, sample_time: float) -> None:
        """Raise if the model cannot run at this sample time. An ODE can run at any."""

    def check_delay(self) -> None:
        """Raise if the model cannot have this delay. An ODE can have any."""

    @abstractmethod
    def discretize(self, generator: Array, weight: Array, length: float) -> tuple[Array, Array]:
        """Return the transition matrix of ẏ = generator·y over a span, and its cost matrix.

        The running cost is yᵀ·weight·y. All are stacks.
        """

    @abstractmethod
    def substeps(self, L: Array, count: int) -> list[Substep]:
        """Return about `count` steps that cover one sample. L is the plant's linearisation."""
