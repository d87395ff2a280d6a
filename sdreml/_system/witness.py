"""Detect that a user's function has changed since its problem was made."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._utils import Array, brief, or_nan
from .coefficient import Coefficient


@dataclass(frozen=True, eq=False)
class Witness:
    """The recorded values of each function at a few states.

    A problem stores results derived from its functions, which are wrong if a function changes.
    """

    records: list[tuple[Coefficient, Array, Array]]
    #: Allows for different rounding on another machine.
    tolerance: float

    @classmethod
    def of(cls, functions: Iterable[tuple[Coefficient, Array]], noise: float) -> Witness | None:
        records = [(term, states, _values(term, states)) for term, states in functions]
        return cls(records, tolerance=max(1e-10, 10 * noise)) if records else None

    def check(self) -> None:
        for term, states, old in self.records:
            new = _values(term, states)
            if (new == old).all():
                continue
            changed = np.abs(new - old) > self.tolerance * np.abs(old).max(axis=0)
            for row, *entry in np.argwhere(changed)[:1].tolist():
                raise ValueError(
                    f"{term.name} has changed since the problem was made: {term.name}{entry} at "
                    f"{brief(states[row])} is {new[row, *entry]:.9g}, and was "
                    f"{old[row, *entry]:.9g}. Make a new problem after changing a parameter."
                )


def _values(term: Coefficient, states: Array) -> Array:
    with np.errstate(all="ignore"):
        values = or_nan(term, term.shape, states)
    return np.where(np.isfinite(values), values, 0.0)
