"""Check a model's graphs against the user's functions along actual trajectories.

The test points that are used for tracing cannot cover every state that the closed loop visits.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._utils import Array
from .coefficient import UserFunction

# Each row costs a call of the user's function.
_MAX_ROWS = 48


class GraphMismatch(Exception):
    """A graph disagrees with its function. The arguments are the function's name and the reason."""


@dataclass(frozen=True, eq=False)
class Audit:
    #: Each function, with the columns of (u, x, p) that it takes.
    functions: list[tuple[UserFunction, slice]] = field(default_factory=list)
    #: Converts the rows X of this system to rows of the system that defines the functions.
    to_source_rows: Callable[[Array], Array] = np.asarray

    def check(self, X: Array, U: Array) -> None:
        if not self.functions:
            return
        rows = np.hstack([U, self.to_source_rows(X)])
        rows = np.random.default_rng(0).permutation(rows[np.isfinite(rows).all(axis=1)])
        for function, columns in self.functions:
            if reason := function.contradiction(rows[:_MAX_ROWS, columns]):
                raise GraphMismatch(function.name, reason)

    def on_rows(self, to_our_rows: Callable[[Array], Array]) -> Audit:
        """Return the audit of a derived system, given the conversion of its rows to ours."""
        return Audit(self.functions, lambda X: self.to_source_rows(to_our_rows(X)))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Pickle as an empty audit, since the user's functions may not be picklable."""
        return Audit, ()
