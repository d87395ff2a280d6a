"""The interface of a problem's timing, and its continuous-time implementation."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from ..._utils import Array
from ..._utils.times import TIME_TOLERANCE
from ..layout import RowLayout
from ..region import Box


class Hold(NamedTuple):
    """The sample time, the delay and the preview that a law was designed for."""

    sample_time: float
    delay: float
    reads_previous: bool
    preview: int = 0

    @property
    def n_past_inputs(self) -> int:
        """The number of earlier outputs that the law reads: all that can still be on their way."""
        on_their_way = math.ceil(self.delay / self.sample_time - TIME_TOLERANCE)
        return max(on_their_way, int(self.reads_previous))


class Timing(ABC):
    """The timing of a problem.

    Callers use its methods instead of testing its class. Only a few factories dispatch on the
    class.
    """

    is_sampled: ClassVar[bool]
    #: Whether the SDRE and the formula u = uₑ − ½R⁻¹Bᵀ∇V apply. Both need continuous time.
    supports_sdre: ClassVar[bool]

    @property
    @abstractmethod
    def sample_time(self) -> float | None: ...

    @property
    def model_sample_time(self) -> float | None:
        """The sample time of a discrete-time model. It is None for an ODE, even a sampled one."""
        return None

    @property
    def hold(self) -> Hold | None:
        return None

    @property
    def rate_limits(self) -> Box | None:
        """The limits on the change of the input from one sample to the next."""
        return None

    @property
    def shapes_input_changes(self) -> bool:
        """Whether the change of the input from one sample to the next has a limit or a cost."""
        return False

    @property
    def first_input_age(self) -> int:
        """The age, in samples, of the input that drives the plant just after a sampling instant."""
        return 0

    @property
    def n_predicted(self) -> int:
        """The whole samples in a delay of more than one sample, and otherwise zero."""
        return 0

    def layout(self, of_plant: RowLayout) -> RowLayout:
        """Return the layout of the rows that a law reads, given that of the plant's rows."""
        return of_plant

    def model_output(self, x: Array, rates: Array) -> Array:
        """Convert internal rates to the output of the user's model: ẋ, or x⁺ in discrete time."""
        return rates

    @abstractmethod
    def describe(self) -> dict[str, Any] | None:
        """Return plain values, for a model file."""

    @abstractmethod
    def matches(self, description: dict[str, Any] | None) -> bool:
        """Return whether `describe` gives this description, up to rounding."""


@dataclass(frozen=True)
class ContinuousTime(Timing):
    """The controller acts at every instant."""

    is_sampled, supports_sdre = False, True

    @property
    def sample_time(self) -> None:
        return None

    def describe(self) -> None:
        return None

    def matches(self, description: dict[str, Any] | None) -> bool:
        return description is None
