"""What the layers ask of a problem's timing, and the answers in continuous time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from ..._utils import Array
from ..layout import RowLayout
from ..region import Box


class Hold(NamedTuple):
    """The timing that a law was made for."""

    sample_time: float
    delay: float
    reads_previous: bool


class Timing(ABC):
    """Callers ask it, and do not test its class. A few factories pick a variant by that class."""

    is_sampled: ClassVar[bool]
    #: Whether the SDRE, and the formula u = uₑ − ½R⁻¹Bᵀ∇V, hold. Both are for continuous time.
    supports_sdre: ClassVar[bool]

    @property
    @abstractmethod
    def sample_time(self) -> float | None: ...

    @property
    def model_sample_time(self) -> float | None:
        """That of a discrete-time model, and None for an ODE, whether it is sampled or not."""
        return None

    @property
    def hold(self) -> Hold | None:
        return None

    @property
    def rate_limits(self) -> Box | None:
        """The limits on the change of the input from one sample to the next."""
        return None

    @property
    def first_input_age(self) -> int:
        """How many samples old the input is that drives the plant just after a sample."""
        return 0

    def layout(self, of_plant: RowLayout) -> RowLayout:
        """Return the layout of the rows that a law reads, given that of the plant's rows."""
        return of_plant

    def model_output(self, x: Array, rates: Array) -> Array:
        """Return what the user's model gives, from the rates that stand for it: ẋ, or x⁺."""
        return rates

    def require_sdre(self) -> None:
        if not self.supports_sdre:
            raise ValueError(
                "problem is sampled, and SDRE is for continuous time. Use lqr_controller, "
                'solve_optimal, labels="optimal" with architecture="optimal", or learn_controller.'
            )

    @abstractmethod
    def describe(self) -> dict[str, Any] | None:
        """Return plain values, for a model file."""

    @abstractmethod
    def matches(self, description: dict[str, Any] | None) -> bool:
        """Return whether `describe` gives that, but for rounding."""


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
