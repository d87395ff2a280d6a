"""What the route from a model to a System asks of each form that a model comes in."""

from abc import ABC, abstractmethod
from typing import ClassVar

from ..._system import Coefficient
from ..._system.dynamics import Dynamics
from ..._system.factorize import Drift
from ..._system.linearization import NotStabilizableError
from ..._utils import Array
from .._reading.setting import Setting
from .parts import Parts


class Form(ABC):
    """The route calls these in their order here, once each."""

    #: What messages call ẋ.
    name: ClassVar[str]
    #: Whether A(x) is found by quadrature, for want of the user's own.
    is_factorized = True

    #: Whether R may be singular, for a problem that is to be sampled with a weight on its moves.
    may_lack_R: ClassVar[bool] = True

    @abstractmethod
    def count_states(self, setting: Setting) -> int: ...

    @abstractmethod
    def count_controls(self, setting: Setting, state: Array) -> int: ...

    @abstractmethod
    def dynamics(self, parts: Parts) -> Dynamics:
        """Read the user's functions through `parts`, and return ẋ on rows (x, p)."""

    @abstractmethod
    def check(self, parts: Parts, drift: Drift) -> None:
        """Refuse what is wrong at the trimmed set-point; for a family, at the center."""

    @abstractmethod
    def coefficients(self, parts: Parts, drift: Drift) -> tuple[Coefficient, Coefficient]:
        """Return A(x) and B(x)."""

    def explain(self, error: NotStabilizableError, drift: Drift, rest: Array) -> ValueError:
        """Return the error to raise for a linearisation that cannot be stabilised."""
        return error
