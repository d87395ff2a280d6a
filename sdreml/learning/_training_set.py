"""The optimal trajectories that are known so far, and where more are needed."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._loops.driver import FINE
from .._loops.ensemble import run_ensemble, run_until_plain
from .._loops.feedback import Feedback
from .._loops.outcome import SETTLED, Outcome, total_costs
from .._system import System
from .._system.stopwatch import seconds_per_row
from .._utils import Array
from .._utils.deadline import paced
from ..datasets._optimal import Rows, join, label_initial_states
from ..optimal._screen import rough_excess
from ..optimal._search.answers import answer, answer_nearby
from ..optimal._stack import ROWS_A_SOLVE, Method, Solver
from ._limits import FIRST_MARGIN, beside_limits, doubtful_starts
from ._score import Score
from ._trajectory import LabelledTrajectory, Trial, Unsolved, score_of

# A start gets neighbours at about these distances, in half-widths of the domain.
_NEAR, _LESS_NEAR = 0.02, 0.2
# At most so many new starts go around each known start from which the law is poor. Random ones in
# their place double the mean excess cost of the limited Van der Pol.
_MOST_NEIGHBOURS = 8
# Around a violation, so many times as many are screened.
_SCREENED = 6
# No loop meets a limit from so near the set-point, in half-widths of the domain.
_SAFE = 0.1
# Of the time left, for each kind of new start.
_SHARE_OF_TIME = 0.2


class Effort(NamedTuple):
    """How the law's loops are run, and how the optimum is found from them."""

    run: Callable[[System, Feedback, Array], Outcome]
    method: Method


THOROUGH = Effort(partial(run_ensemble, tolerance=FINE, keep_paths=True), answer)
QUICK = Effort(partial(run_until_plain, near=SETTLED / 5, keep_paths=True), answer_nearby)


class TrainingSet:
    def __init__(self, solver: Solver, target: str) -> None:
        self.system, self.rng, self.solver, self.target = solver.system, solver.rng, solver, target
        self.trajectories: list[LabelledTrajectory] = []
        self.unsolved: list[Unsolved] = []
        self.n_tried, self._seconds_a_start = 0, ROWS_A_SOLVE * seconds_per_row(self.system)
        is_flat = self.system.constraints is not None and self.system.constraints.is_linear
        #: For labels at the limits. There is no other way round a flat one to look for.
        self._at_limits = QUICK if is_flat else THOROUGH
        #: Those of the problem that the labels solve, in units of each constraint's range.
        self.margins = np.full(len(self.system.constraint_names), FIRST_MARGIN)

    def add(
        self, starts: Array, law: Feedback, share: float, effort: Effort = THOROUGH
    ) -> list[LabelledTrajectory]:
        """Run the law and solve, from as many starts as fit in a share of the time left."""
        solved = self._paced(starts, law, share, effort)
        added = [item for item in solved if isinstance(item, LabelledTrajectory)]
        self.unsolved += [item for item in solved if isinstance(item, Unsolved)]
        self.n_tried += len(solved)
        self.trajectories += added
        # One that violates a constraint teaches how to come back, and judges no law.
        return [item for item in added if item.rows.satisfies_constraints]

    @property
    def everything_tried(self) -> list[LabelledTrajectory | Unsolved]:
        return [*self.trajectories, *self.unsolved]

    @property
    def n_feasible(self) -> int:
        return sum(item.has_feasible_trajectory for item in self.everything_tried)

    def widen(self, margins: Array, law: Feedback) -> None:
        """Take these margins, and solve again the trajectories that come within one that grew."""
        reach, self.margins = np.where(margins > self.margins, -margins, np.inf), margins
        stale = [item for item in self.trajectories if (item.rows.largest_values > reach).any()]
        solved = self._paced(self.starts_of(stale), law, 2 * _SHARE_OF_TIME, self._at_limits)
        for item, new in zip(stale, solved):
            if isinstance(new, Unsolved):
                continue
            if new.rows.satisfies_constraints >= item.rows.satisfies_constraints:
                item.rows = new.rows

    def add_beside_limits(self, law: Feedback, count: int) -> None:
        rows = np.vstack([item.rows.X for item in self.trajectories])
        starts = beside_limits(self.system, rows, self.margins, count, self.rng)
        n_tried = self.n_tried
        self.add(starts, law, _SHARE_OF_TIME, self._at_limits)
        self.n_tried = n_tried

    def training_data(self) -> tuple[Array, Array, Array, Array]:
        """Return X, y, grad_y and the sample weights."""
        weights = [np.full(len(item.rows.X), item.weight) for item in self.trajectories]
        return *join([item.rows for item in self.trajectories]), np.concatenate(weights)

    def score(
        self, law: Feedback, trajectories: list[LabelledTrajectory], accuracy: float
    ) -> Score:
        self.try_law(law, trajectories, accuracy)
        return score_of(law, trajectories)

    def try_law(
        self, law: Feedback, items: Sequence[LabelledTrajectory | Unsolved], accuracy: float
    ) -> None:
        """Simulate the law from each initial state that it has not been tried from."""
        if new := [item for item in items if law not in item.trials]:
            starts = np.array([item.start for item in new])
            outcome = run_ensemble(self.system, law, starts, tolerance=accuracy)
            for item, cost, peaks in zip(new, total_costs(self.system, outcome), outcome.peaks):
                item.trials[law] = Trial(cost, peaks)

    def add_suspects(
        self, law: Feedback, unseen: Array, *, allowed: float, count: int, n_first: int
    ) -> list[LabelledTrajectory]:
        """Add up to `count` of the `unseen` starts, from which the law looks worse than allowed.

        If it is good from the first `n_first` of them, the others are not solved.
        """
        excess = np.array(
            paced(
                lambda rows: list(rough_excess(self.system, law, unseen[rows], self.margins)),
                len(unseen),
                fraction=_SHARE_OF_TIME / 2,
                seconds_each=self._seconds_a_start / 10,
            )
        )
        # Lost starts may be infeasible, which is slow to find out and teaches nothing.
        lost = np.flatnonzero(np.isinf(excess))[: count // 3]
        poor = np.argsort(-np.nan_to_num(excess, posinf=-1.0))[: count - len(lost)]
        ranked = unseen[np.concatenate([lost, poor[excess[poor] > allowed]])]
        first = self.add(ranked[:n_first], law, _SHARE_OF_TIME)
        if first and all(item.fault(law) <= allowed for item in first):
            return first
        return first + self.add(ranked[n_first:], law, _SHARE_OF_TIME)

    def add_violating(
        self, law: Feedback, unseen: Array, *, count: int
    ) -> list[LabelledTrajectory]:
        """Add up to `count` of the `unseen` starts, from which the law breaks a limit or nearly."""
        assert self.system.constraints is not None
        safe = min(self.system.constraints.clearance.min() / 2, _SAFE)
        peaks = paced(
            lambda rows: list(run_until_plain(self.system, law, unseen[rows], near=safe).peaks),
            len(unseen),
            fraction=_SHARE_OF_TIME / 2,
            seconds_each=self._seconds_a_start / 20,
        )
        chosen = doubtful_starts(np.reshape(peaks, (-1, len(self.margins))), count)
        return self.add(unseen[chosen], law, _SHARE_OF_TIME, self._at_limits)

    def telling(self, allowed: float) -> list[LabelledTrajectory]:
        """Return those from whose starts some learned law has been poor, or none has been run."""

        def is_telling(item: LabelledTrajectory) -> bool:
            learned = [item.fault(law) for law in item.trials if not law.is_lqr]
            return item.rows.satisfies_constraints and max(learned, default=np.inf) > allowed

        return list(filter(is_telling, self.trajectories))

    def add_around_failures(self, law: Feedback, *, allowed: float, count: int) -> None:
        """Add up to `count` starts around those from which the law is poorest."""
        tried = [item for item in self.trajectories if law in item.trials]
        poor = [item for item in tried if item.fault(law) > allowed]
        if not (worst := sorted(poor, key=lambda item: -item.fault(law))[: count // 2]):
            return
        starts, count = self.starts_of(worst), min(count, _MOST_NEIGHBOURS * len(worst))
        if worst[0].breaks(law):
            self.add_violating(law, self._around(starts, _SCREENED * count), count=count)
        else:
            self.add(self.rng.permutation(self._around(starts, count)), law, _SHARE_OF_TIME)

    def starts_of(self, trajectories: list[LabelledTrajectory]) -> Array:
        return np.reshape(
            [item.rows.X[0] for item in trajectories], (-1, self.system.layout.n_columns)
        )

    def _around(self, starts: Array, count: int) -> Array:
        """Return neighbours of the starts, no further outside the domain than those are."""
        box, centers = self.system.row_box, starts[np.arange(count) % len(starts)]
        radii = np.exp(self.rng.uniform(np.log(_NEAR), np.log(_LESS_NEAR), (count, 1)))
        shifts = radii * box.scale * self.rng.uniform(-1, 1, centers.shape)
        return np.clip(
            centers + shifts, np.minimum(box.low, centers), np.maximum(box.high, centers)
        )

    def _paced(
        self, starts: Array, law: Feedback, share: float, effort: Effort
    ) -> list[LabelledTrajectory | Unsolved]:
        began = time.monotonic()
        solved = paced(
            lambda rows: self._solve(starts[rows], law, effort),
            len(starts),
            fraction=share,
            seconds_each=self._seconds_a_start,
        )
        if len(starts):
            self._seconds_a_start = (time.monotonic() - began + 1e-9) / max(1, len(solved))
        return solved

    def _solve(
        self, starts: Array, law: Feedback, effort: Effort
    ) -> list[LabelledTrajectory | Unsolved]:
        """The law's own loops are both its score, and a guess for the solver."""
        outcome = effort.run(self.system, law, starts)
        loops = outcome.loops(self.system)
        labels = label_initial_states(
            replace(self.solver, laws=[law], method=effort.method, margins=self.margins),
            starts,
            self.target,
            known=[[loop] for loop in loops],
        )
        least = 1e-12 * (self.system.scales.typical_cost or 1.0)
        results: list[LabelledTrajectory | Unsolved] = []
        for start, rows, loop, peaks in zip(starts, labels, loops, outcome.peaks):
            trials = {law: Trial(loop.cost, peaks)}
            if isinstance(rows, Rows):
                results.append(LabelledTrajectory(rows, least, trials=trials, start=start))
            else:
                results.append(Unsolved(start, trials))
        return results
