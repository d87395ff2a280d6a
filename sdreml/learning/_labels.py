"""The optimal trajectories that the law is fitted to. Rounds only ever add to them."""

from dataclasses import replace

import numpy as np

from .._loops.ensemble import run_until_plain
from .._loops.feedback import Feedback
from .._loops.outcome import SETTLED
from .._system import System
from .._system.stopwatch import seconds_per_row
from .._utils import Array
from .._utils.deadline import paced
from ..datasets._optimal import Rows, join, label_initial_states
from ..optimal._result import Status
from ..optimal._stack import ROWS_A_SOLVE, Solver
from ..runtime._filter.steps import enforced_by_filter
from ._options import LearnerOptions

# The fraction of the time left that one batch of labels may take.
_TIME_FRACTION = 0.35


def tightening_for(system: System, options: LearnerOptions, has_filter: bool) -> Array:
    """The filter meets a constraint on u exactly, so that needs no tightening."""
    if system.constraints is None:
        return np.empty(0)
    with_filter = np.where(system.constraints.is_mixed, 0.0, options.tightening)
    is_enforced = enforced_by_filter(system) if has_filter else False
    return np.where(is_enforced, with_filter, options.tightening_unfiltered)


class LabelStore:
    def __init__(self, solver: Solver, target: str) -> None:
        self._solver, self._target = solver, target
        self._trajectories, self._weights = list[Rows](), list[float]()

    def __len__(self) -> int:
        return len(self._trajectories)

    def add(self, starts: Array, law: Feedback, weight: float = 1.0) -> None:
        """Label the initial states, or as many as there is time for."""
        results = paced(
            lambda rows: self._label(starts[rows], law),
            len(starts),
            fraction=_TIME_FRACTION,
            seconds_each=ROWS_A_SOLVE * seconds_per_row(law.system),
        )
        # A trajectory with a small, unavoidable violation teaches the law to recover.
        found = [rows for rows in results if isinstance(rows, Rows)]
        self._trajectories += found
        self._weights += [weight] * len(found)

    def _label(self, starts: Array, law: Feedback) -> list[Rows | Status]:
        """The law's closed loop is among the guesses."""
        outcome = run_until_plain(
            law.system, law.unfiltered, starts, near=SETTLED / 5, keep_paths=True
        )
        guesses = [[own] for own in outcome.loops(law.system)]
        solver = replace(self._solver, laws=[law.unfiltered])
        return label_initial_states(solver, starts, self._target, known=guesses)

    def training_data(self) -> tuple[Array, Array, Array, Array]:
        """Return X, y, grad_y and the sample weights."""
        weights = np.repeat(self._weights, [len(rows.X) for rows in self._trajectories])
        return *join(self._trajectories), weights
