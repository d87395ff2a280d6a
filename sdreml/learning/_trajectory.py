"""One optimal trajectory among the labels, and how each law has done from its start."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._loops.feedback import Feedback
from .._system.constraints import CONSTRAINT_TOLERANCE
from .._utils import Array
from ..datasets._optimal import Rows
from ._score import Score

# A loop that leaves less than this share of the optimum's distance to a limit has nearly broken it.
_NEAR_MISS = 0.4
# What a near miss and a violation count as, beside an excess of cost.
_FAULT_OF_NEAR_MISS, _FAULT_OF_VIOLATION = 0.02, 10.0
# From this far inside, in units of the range, a limit is not near.
_NEAR_LIMIT = 0.03


class Trial(NamedTuple):
    """A law's loop: its cost, and the peak of each constraint."""

    cost: float
    peaks: Array

    @property
    def is_feasible(self) -> bool:
        """Whether it converges and satisfies every constraint."""
        return bool(np.isfinite(self.cost) and (self.peaks <= CONSTRAINT_TOLERANCE).all())


@dataclass(eq=False)
class Unsolved:
    """An initial state from which the solver found nothing. A law's violations still count."""

    start: Array
    trials: dict[Feedback, Trial]

    @property
    def has_feasible_trajectory(self) -> bool:
        return any(trial.is_feasible for trial in self.trials.values())


@dataclass(eq=False)
class LabelledTrajectory:
    rows: Rows
    #: A cost that is as good as zero.
    least_cost: float
    weight: float = 1.0
    trials: dict[Feedback, Trial] = field(default_factory=dict)
    #: The initial state as it was given. That of `rows` has its angles wrapped.
    start: Array = field(default_factory=lambda: np.empty(0))

    @property
    def has_feasible_trajectory(self) -> bool:
        is_simulated = any(trial.is_feasible for trial in self.trials.values())
        return self.rows.satisfies_constraints or is_simulated

    def excess(self, law: Feedback) -> float:
        """Return the law's cost over the optimum with no margins, less one."""
        return self._over(law, self.rows.cost - self.rows.tightening_cost)

    def breaks(self, law: Feedback) -> bool:
        return bool((self.trials[law].peaks > CONSTRAINT_TOLERANCE).any())

    def fault(self, law: Feedback) -> float:
        """Return how much the law has to learn here, as an excess of cost."""
        peaks, own = self.trials[law].peaks, self.rows.largest_values
        if not self.rows.satisfies_constraints:
            return 0.0
        if self.breaks(law):
            return _FAULT_OF_VIOLATION + peaks.max()
        is_near_miss = (peaks > np.maximum(_NEAR_MISS * own, -_NEAR_LIMIT)).any()
        return max(self._over(law, self.rows.cost), _FAULT_OF_NEAR_MISS if is_near_miss else -1.0)

    def _over(self, law: Feedback, cost: float) -> float:
        return (self.trials[law].cost - cost) / (abs(cost) + self.least_cost)


def score_of(law: Feedback, trajectories: list[LabelledTrajectory]) -> Score:
    excess = np.array([item.excess(law) for item in trajectories])
    return Score(excess, breaks=np.array([item.breaks(law) for item in trajectories], bool))
