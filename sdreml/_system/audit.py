"""Check a model's graphs again where its loops really go, which no test point could foresee."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._utils import Array
from .coefficient import UserFunction

# Each row costs a call of the user's function.
_MAX_ROWS = 48


class GraphMismatch(Exception):
    """Holds the name of a function, and how its graph is wrong."""


@dataclass(frozen=True, eq=False)
class Audit:
    #: Each function, with the columns of (u, x, p) that it takes.
    functions: list[tuple[UserFunction, slice]] = field(default_factory=list)
    #: Turns the rows X of this system into those of the one whose functions they are.
    own_rows: Callable[[Array], Array] = np.asarray

    def check(self, X: Array, U: Array) -> None:
        if not self.functions:
            return
        rows = np.hstack([U, self.own_rows(X)])
        rows = np.random.default_rng(0).permutation(rows[np.isfinite(rows).all(axis=1)])
        for function, columns in self.functions:
            if reason := function.contradiction(rows[:_MAX_ROWS, columns]):
                raise GraphMismatch(function.name, reason)

    def on_rows(self, to_our_rows: Callable[[Array], Array]) -> Audit:
        """Return the audit of a derived system, given the way from its rows to ours."""
        return Audit(self.functions, lambda X: self.own_rows(to_our_rows(X)))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A traced problem travels without the user's functions, which may not be able to."""
        return Audit, ()
