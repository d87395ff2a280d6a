"""How near the optimum a law's closed loops come."""

from dataclasses import dataclass

import numpy as np

from .._utils import Array

#: The worst starts may exceed the optimum by this many times the tolerance of the median.
WORST_FACTOR = 25
#: If so many random starts all pass, then with 95 % confidence 95 % of all starts would.
LEAST_CHECKED = 59
# The share of starts that is let off. Beside a jump of the optimal law, or at the edge of what
# can be brought back, a smooth law is poor however well it is trained.
_LET_OFF = 0.01
# A law has room within these shares of what its median and its worst start are allowed.
_ROOM, _ROOM_AT_WORST = 0.15, 0.2
# What a lost start counts as, when laws are compared by their mean excess.
_LOST_EXCESS = 10.0
# And a broken constraint: more than the cost from thousands of starts could make up for.
_BROKEN_EXCESS = 1e3


@dataclass(frozen=True, eq=False)
class Score:
    #: Cost over the optimum, less one, for each feasible start; infinite for a lost one.
    excess: Array
    #: Marks the starts from which the law breaks a constraint.
    breaks: Array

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
        return float((np.minimum(self.excess, _LOST_EXCESS) + _BROKEN_EXCESS * self.breaks).mean())

    def meets(self, tolerance: float) -> bool:
        if len(self.excess) < LEAST_CHECKED or self.breaks.any():
            return False
        return self.median <= tolerance and self.nearly_worst <= WORST_FACTOR * tolerance

    def has_room(self, tolerance: float) -> bool:
        return self.meets(tolerance) and self.median <= _ROOM * tolerance

    def leaves_nothing(self, tolerance: float) -> bool:
        """Whether further rounds are not worth their time."""
        return self.has_room(tolerance) and self.worst <= _ROOM_AT_WORST * WORST_FACTOR * tolerance
