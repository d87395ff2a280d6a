"""Simulate the law from many new initial states, and choose the states to label next.

Those are the initial states from which its closed loop does poorly. With preview they are states
that the closed loop visits, each with the signal that lies ahead of it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._loops.ensemble import run_until_plain
from .._loops.feedback import Feedback
from .._loops.outcome import SETTLED, Loop
from .._system.layout import RowLayout
from .._system.stopwatch import seconds_per_row
from .._utils import Array
from .._utils.deadline import paced
from ..optimal._screen import rough_excess
from ._score import SLIGHT_VIOLATION

# The fraction of the time left that the simulations may take, and the estimates of their costs.
_TIME_FRACTION = 0.15
# About so many rows of the model go into one of either.
_ROWS_EACH = 300
# States are labelled up to so many half-widths of the domain from their set-point.
_REACH = 3.0
# As fractions of a range.
_LEAST_VIOLATION, _LARGE_VIOLATION = SLIGHT_VIOLATION / 5, 0.06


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
        return order[(peak[order] > _LEAST_VIOLATION) & (peak[order] < _LARGE_VIOLATION)]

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

    def along_signals(self, layout: RowLayout, count: int, rng: np.random.Generator) -> Array:
        """Return random rows in that layout, from the time in which the signals change."""
        visited = [layout.windows_along(own.path.x) for own in self.trajectories]
        rows = np.vstack([layout.with_window(self.starts[:0]), *visited])
        is_near = self.law.system.scales.distance(rows) < _REACH
        return rng.permutation(rows[is_near & (layout.signal_lengths(rows) > 0)])[:count]

    def before_violations(self, layout: RowLayout, rng: np.random.Generator) -> Array:
        """Return a row from within a window before the first violation of each trajectory."""
        system, rows = self.law.system, [layout.with_window(self.starts[:0])]
        for number in np.flatnonzero(self.peaks.max(axis=1, initial=0.0) > _LEAST_VIOLATION):
            path, inputs, *_ = self.trajectories[number]
            assert system.constraints is not None
            highest = system.constraints.normalized(path.x, inputs).max(axis=1)
            first = int((highest >= min(highest.max(), _LEAST_VIOLATION)).argmax())
            earlier = max(first - 1 - int(rng.integers(system.layout.n_preview)), 0)
            rows.append(layout.windows_along(path.x)[earlier, None])
        return np.vstack(rows)
