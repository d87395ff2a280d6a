"""Simulate each law from the same initial states, and compare it with the problem's own optimum."""

from typing import NamedTuple

import numpy as np

from .._loops.ensemble import run_ensemble, run_until_plain
from .._loops.feedback import Feedback
from .._loops.outcome import SETTLED, total_costs
from .._system.stopwatch import seconds_per_row
from .._utils import Array
from .._utils.deadline import paced
from ..datasets._optimal import Sampler
from ..optimal._stack import ROWS_A_SOLVE, Solver
from ..optimal._transcription.signals import AlongSignals
from ._exploration import Exploration
from ._score import MIN_VALIDATED, SLIGHT_VIOLATION

# The fraction of the time left that the solves may take.
_TIME_FRACTION = 0.25
# More initial states are drawn, up to so many times, while too few are feasible.
_MAX_DRAWS = 4
# Of the simulations. Their costs are then accurate to about 0.02 %.
_TOLERANCE = 1e-4


class Trials(NamedTuple):
    """A law's closed loop from N initial states."""

    starts: Array
    #: The largest value of each normalised constraint: (N, c).
    peaks: Array
    #: Marks those from which the solver or some law has found a feasible trajectory.
    is_feasible: Array

    @property
    def peak(self) -> Array:
        return self.peaks.max(axis=1, initial=-np.inf)

    def joined(self, other: "Trials") -> "Trials":
        return Trials._make(map(np.concatenate, zip(self, other)))


class Validation:
    """The user's initial states, and then random ones. None of them is ever chosen for labelling
    because of what it shows here. `solver` has no constraint tightening."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self._system = solver, solver.system
        self.starts = self._further = np.empty((0, self._system.layout.n_columns))
        #: The least cost of any feasible trajectory so far; infinite if none is known.
        self._optimum = np.empty(0)
        #: Marks the further initial states that have been solved from, and those found infeasible.
        self._is_solved, self._is_infeasible = np.zeros((2, 0), bool)

    @property
    def n_feasible(self) -> int:
        return int(np.isfinite(self._optimum).sum())

    def solve(self, required: Array, sampler: Sampler, count: int) -> None:
        """Find the optimal costs that every law is compared with."""
        for draw in range(_MAX_DRAWS):
            drawn, layout = sampler.draw(count), self._system.layout
            # The rows that come without a signal hold their last p.
            samples = np.arange(layout.signal(drawn).shape[1])
            own, so_far = (
                layout.with_signal(rows, layout.signal_at(rows, samples))
                for rows in (required[: 0 if draw else None], self.starts)
            )
            starts = np.vstack([own, drawn])
            costs = self._optimal_costs(starts)
            self.starts = np.vstack([so_far, starts[: len(costs)]])
            self._optimum = np.append(self._optimum, costs)
            if len(costs) < len(starts) or self.n_feasible >= MIN_VALIDATED:
                break

    def watch_also(self, starts: Array) -> None:
        """Take further initial states, since violations are too rare to show in a few."""
        self._further = starts
        self._is_solved, self._is_infeasible = np.zeros((2, len(starts)), bool)

    def run(self, law: Feedback) -> tuple[Array, Trials]:
        """Return the excess cost from each feasible initial state, and the trials from all."""
        system, is_feasible = self._system, np.isfinite(self._optimum)
        peaks = np.empty((len(self.starts), len(system.constraint_names)))
        # From the others, a trajectory is only followed until it plainly fails.
        rest = run_until_plain(system, law, self.starts[~is_feasible], near=SETTLED)
        peaks[~is_feasible] = rest.peaks
        is_feasible[~is_feasible] = rest.settled & rest.kept

        outcome = run_ensemble(system, law, self.starts[is_feasible], tolerance=_TOLERANCE)
        costs, peaks[is_feasible] = total_costs(system, outcome), outcome.peaks
        # The solver's optimum is a local one, so a law may do better.
        self._optimum[is_feasible] = np.minimum(
            self._optimum[is_feasible], np.where(outcome.kept, costs, np.inf)
        )
        is_known = np.isfinite(self._optimum)
        costs, optimum = costs[is_known[is_feasible]], self._optimum[is_known]
        # An economic cost can pass through zero, and so can its rotation, but seldom both.
        sizes = np.abs([optimum, optimum + system.storage(self.starts[is_known])]).max(axis=0)
        least = AlongSignals.least_size**2 if system.layout.n_preview else 1e-12
        excess = (costs - optimum) / (sizes + least * (system.scales.typical_cost or 1.0))
        return excess, Trials(self.starts, peaks, is_known)

    def find_violations(self, law: Feedback) -> Trials:
        """Simulate the further initial states, and solve from those that lead to a violation."""
        numbers = np.flatnonzero(~self._is_infeasible)
        peaks = Exploration.run(law, self._further[numbers]).peaks
        numbers = numbers[: len(peaks)]
        is_violating = peaks.max(axis=1) > SLIGHT_VIOLATION
        doubtful = numbers[is_violating & ~self._is_solved[numbers]]
        costs = self._optimal_costs(self._further[doubtful])
        self._is_solved[doubtful[: len(costs)]] = True
        self._is_infeasible[doubtful[: len(costs)]] = np.isinf(costs)
        # If time ran short, the trials end before the first violation that was not looked into.
        counts = numbers < doubtful[len(costs) :].min(initial=len(self._further))
        counts &= ~self._is_infeasible[numbers]
        return Trials(self._further[numbers[counts]], peaks[counts], np.ones(counts.sum(), bool))

    def _optimal_costs(self, starts: Array) -> Array:
        """Solve from as many of the initial states as there is time for; ∞ where that fails."""
        summaries = paced(
            lambda rows: self._solver.summaries(starts[rows]),
            len(starts),
            fraction=_TIME_FRACTION,
            seconds_each=ROWS_A_SOLVE * seconds_per_row(self._system),
        )
        return np.nan_to_num([summary.cost for summary in summaries], nan=np.inf, posinf=np.inf)
