"""How near the optimum a law's closed loops come."""

from dataclasses import dataclass

import numpy as np

from .._loops.ensemble import run_ensemble
from .._loops.feedback import Feedback
from .._loops.outcome import total_costs
from .._system import System
from .._utils import Array

#: The worst starts may exceed the optimum by this many times the tolerance of the median.
WORST_FACTOR = 25
# The share of starts that is let off. Beside a jump of the optimal law, or at the edge of what
# can be brought back, a smooth law is poor however well it is trained.
_LET_OFF = 0.01
# What a lost start counts as, when laws are compared by their mean excess.
_LOST_EXCESS = 10.0


@dataclass(frozen=True, eq=False)
class Score:
    #: Cost over the optimum, less one, for each feasible start; infinite for a lost one.
    excess: Array

    @property
    def median(self) -> float:
        return float(np.median(self.excess))

    @property
    def worst(self) -> float:
        return float(self.excess.max())

    @property
    def nearly_worst(self) -> float:
        return float(np.quantile(self.excess, 1 - _LET_OFF, method="higher"))

    @property
    def n_lost(self) -> int:
        return int(np.isinf(self.excess).sum())

    @property
    def loss(self) -> float:
        """The one number by which laws are ranked."""
        return float(np.minimum(self.excess, _LOST_EXCESS).mean())

    def meets(self, tolerance: float) -> bool:
        return self.median <= tolerance and self.nearly_worst <= WORST_FACTOR * tolerance

    def leaves_nothing(self, tolerance: float) -> bool:
        """Whether further rounds are not worth their time: it meets the tolerance with room."""
        return self.median <= tolerance / 2 and self.worst <= WORST_FACTOR * tolerance / 5


def score_law(
    system: System, law: Feedback, starts: Array, optimal_costs: Array, accuracy: float
) -> Score:
    outcome = run_ensemble(system, law, starts, tolerance=accuracy)
    costs = total_costs(system, outcome)
    size = np.abs(optimal_costs) + 1e-12 * (system.typical_cost or 1.0)
    return Score((costs - optimal_costs) / size)
