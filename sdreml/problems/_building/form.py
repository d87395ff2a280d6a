"""The interface between `assembly` and each form in which a model can be given."""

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
    """One form of model. `assembly` calls these methods once each, in the order listed here."""

    #: The name of ẋ in messages.
    name: ClassVar[str]
    #: Whether A(x) is computed by quadrature, because the user gave none.
    is_factorized = True

    #: Whether R may be singular, for a problem to be sampled with a weight on input changes.
    may_lack_R: ClassVar[bool] = True
    #: The sample time of a discrete-time model.
    period: float | None = None

    @abstractmethod
    def count_states(self, setting: Setting) -> int: ...

    @abstractmethod
    def count_controls(self, setting: Setting, state: Array) -> int: ...

    @abstractmethod
    def dynamics(self, parts: Parts) -> Dynamics:
        """Read the user's functions through `parts`, and return ẋ on rows (x, p)."""

    @abstractmethod
    def check(self, parts: Parts, drift: Drift) -> None:
        """Validate the model at the trimmed set-point; for a family, at the central p."""

    @abstractmethod
    def coefficients(self, parts: Parts, drift: Drift) -> tuple[Coefficient, Coefficient]:
        """Return A(x) and B(x)."""

    def explain(self, error: NotStabilizableError, drift: Drift, steady_row: Array) -> ValueError:
        """Return the error to raise for a linearisation that cannot be stabilised."""
        return error
