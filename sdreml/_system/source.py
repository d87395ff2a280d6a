"""The origin of a system, and the checks that it still represents the user's problem."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .audit import Audit
from .coefficient import UserFunction
from .witness import Witness


class Recipe(NamedTuple):
    """The name and arguments that rebuild a built-in problem."""

    name: str
    arguments: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Source:
    name: str | None = None
    recipe: Recipe | None = None
    #: The user's functions that are called directly, because they have no graph or none yet.
    functions: tuple[UserFunction, ...] = ()
    witness: Witness | None = None
    audit: Audit = field(default_factory=Audit)
    #: An error message, raised on any use until the problem is sampled with a weight on its input
    #: changes. Until then, its LQR is computed with a substitute R and only provides the scales.
    refusal: str | None = None

    @property
    def why_untraced(self) -> str | None:
        reasons = [function.why_untraced() for function in self.functions]
        return " ".join(filter(None, reasons)) or None

    def check_usable(self) -> None:
        if self.refusal is not None:
            raise ValueError(self.refusal)
        self.check_unchanged()

    def check_unchanged(self) -> None:
        """Raise if one of the user's functions has changed since the problem was made."""
        if self.witness is not None:
            self.witness.check()
