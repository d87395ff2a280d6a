"""What closed loops leave behind."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._system import System
from .._utils import Array

#: A loop that ends within so many half-widths of the domain from the set-point has settled.
SETTLED = 1e-2


class Path(NamedTuple):
    """Steps h (T,), rows x (T + 1, n + k) at their ends, and inputs u (T, m) during them."""

    h: Array
    x: Array
    u: Array

    @property
    def t(self) -> Array:
        return np.concatenate([[0.0], np.cumsum(self.h)])

    def then(self, later: Path) -> Path:
        """Append a path that starts where this one ends."""
        x, u = np.concatenate([self.x, later.x[1:]]), np.concatenate([self.u, later.u])
        return Path(h=np.concatenate([self.h, later.h]), x=x, u=u)


class Outcome:
    """One entry for each loop."""

    def __init__(self, starts: Array, keep_paths: bool = False) -> None:
        count, self.starts = len(starts), starts
        #: Where and when it ended, and at what cost.
        self.ends, self.end_time, self.cost = starts.copy(), np.zeros(count), np.zeros(count)
        #: Finished: it ran until its time was up. Undecided: still in range when its budget of
        #: steps ran out, so that nothing is known.
        self.settled, self.finished, self.undecided = np.zeros((3, count), bool)
        #: The time for which some input was at a limit, and that spent away from the equilibrium.
        self.saturated_time, self.moving_time = np.zeros((2, count))
        #: The least and the greatest value of each state, and the same over the last quarter.
        self.lowest, self.highest = starts.copy(), starts.copy()
        self.late_lowest, self.late_highest = starts + np.inf, starts - np.inf
        #: For each step, if asked for: the loops that took it, its length, its end and its input.
        self.log: list[tuple[Array, Array, Array, Array]] | None = [] if keep_paths else None

    def record(
        self, system: System, members: Array, h: Array, U: Array, X: Array, cost: Array
    ) -> None:
        """Take in one step of `members`, which ran under the inputs U and ended at X."""
        moving = system.distance(self.ends[members]) > SETTLED
        self.moving_time[members] += h * moving
        self.saturated_time[members] += h * (moving & ~system.is_free(U).all(axis=1))
        if self.log is not None:
            self.log.append((members, h, X, U))
        self.cost[members] += cost
        self.ends[members] = X
        self.end_time[members] += h
        self.lowest[members] = np.minimum(self.lowest[members], X)
        self.highest[members] = np.maximum(self.highest[members], X)

    def paths(self) -> list[Path]:
        """Return the steps of each loop, which must have been kept."""
        assert self.log is not None
        if not self.log:
            return []
        members, *columns = (np.concatenate(column) for column in zip(*self.log))
        order = np.argsort(members, kind="stable")
        cuts = np.searchsorted(members[order], np.arange(1, len(self.starts)))
        each = zip(self.starts, *(np.split(column[order], cuts) for column in columns))
        return [Path(h=h, x=np.vstack([start, x]), u=u) for start, h, x, u in each]


def total_costs(system: System, outcome: Outcome) -> Array:
    """Return the costs over the infinite horizon; infinite for a loop that has not settled."""
    return np.where(outcome.settled, outcome.cost + system.lqr_cost(outcome.ends), np.inf)
