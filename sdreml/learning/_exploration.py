"""Simulate the law from many new initial states, and choose the states to label next."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._loops.ensemble import run_until_plain
from .._loops.feedback import Feedback
from .._loops.outcome import SETTLED, Loop
from .._system.stopwatch import seconds_per_row
from .._utils import Array
from .._utils.deadline import paced
from ..optimal._screen import rough_excess
from ._score import SLIGHT_VIOLATION

# The fraction of the time left that the simulations may take, and the estimates of their costs.
_TIME_FRACTION = 0.15
# About so many rows of the model go into one of either.
_ROWS_EACH = 300
# As a fraction of a range.
_LARGE_VIOLATION = 0.06


@dataclass(frozen=True, eq=False)
class Exploration:
    law: Feedback
    trajectories: list[Loop]
    #: The largest value of each normalised constraint: (N, c).
    peaks: Array

    @classmethod
    def run(cls, law: Feedback, starts: Array) -> Self:
        system = law.system

        def simulate(rows: slice) -> list[tuple[Loop, Array]]:
            outcome = run_until_plain(system, law, starts[rows], near=2 * SETTLED, keep_paths=True)
            return list(zip(outcome.loops(system), outcome.peaks))

        seconds = _ROWS_EACH * seconds_per_row(system)
        results = paced(simulate, len(starts), fraction=_TIME_FRACTION, seconds_each=seconds)
        peaks = np.reshape(
            [own for _, own in results], (len(results), len(system.constraint_names))
        )
        return cls(law, [trajectory for trajectory, _ in results], peaks)

    @property
    def starts(self) -> Array:
        rows = [trajectory.path.x[0] for trajectory in self.trajectories]
        return np.reshape(rows, (-1, self.law.system.layout.n_columns))

    def violating(self) -> Array:
        """Return the numbers of the trajectories that violate a constraint, the slightest first.

        Most large violations are from infeasible states, which teach nothing.
        """
        peak = self.peaks.max(axis=1, initial=0.0)
        order = np.argsort(peak, kind="stable")
        return order[(peak[order] > SLIGHT_VIOLATION / 5) & (peak[order] < _LARGE_VIOLATION)]

    def costly(self, tightening: Array, allowed: float) -> Array:
        """Return the numbers of the others whose excess cost seems above `allowed`, worst first."""
        system = self.law.system
        numbers = np.flatnonzero(self.peaks.max(axis=1, initial=0.0) <= SLIGHT_VIOLATION)
        trajectories = [self.trajectories[i] for i in numbers]
        estimates = paced(
            lambda rows: list(rough_excess(system, self.law, trajectories[rows], tightening)),
            len(trajectories),
            fraction=_TIME_FRACTION,
            seconds_each=_ROWS_EACH * seconds_per_row(system),
        )
        excess = np.array(estimates)
        order = np.argsort(-excess, kind="stable")
        return numbers[order[excess[order] > allowed]]
