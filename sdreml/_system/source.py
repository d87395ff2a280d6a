"""Where a system came from, and the checks that it still stands for the user's problem."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .audit import Audit
from .coefficient import UserFunction
from .witness import Witness


class Recipe(NamedTuple):
    """The call that makes a built-in problem again."""

    name: str
    arguments: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Source:
    name: str | None = None
    recipe: Recipe | None = None
    #: The user's functions that are called as they are, and have no graph or none yet.
    functions: tuple[UserFunction, ...] = ()
    witness: Witness | None = None
    audit: Audit = field(default_factory=Audit)
    #: The error to raise until the problem is sampled with a weight on its input changes. Until
    #: then its LQR is that of another R, and only gives the scales.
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
