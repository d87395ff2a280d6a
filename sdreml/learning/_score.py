"""How well a law satisfies the constraints, and how near the optimum its costs are."""

from dataclasses import dataclass

import numpy as np

from .._utils import Array

#: If so many random initial states all pass, then with 95 % confidence 95 % of all would.
MIN_VALIDATED = 59
#: The 95th percentile of the excess cost may be this many times the tolerance of the median.
TAIL_FACTOR = 10
#: As fractions of a constraint's range: a violation that counts, and the largest that is accepted.
SLIGHT_VIOLATION, MAX_VIOLATION = 1e-3, 1e-2
#: The fraction of initial states from which a law may violate a constraint by more than slightly,
#: or fail to converge. At the edge of the feasible set, a smooth law has no room for error.
MAX_FAILURES = 5e-3
# A law has little left to gain if its median, 95th percentile and worst excess are within so many
# tolerances.
_ROOM = np.array([1 / 6, 1 / 3, 2])
# The validation is too small to show a rare failure, which a law with more training has less often.
# So a later law is preferred, unless its mean excess is higher by so many tolerances.
_HEAD_START = 0.2
# When laws are ranked, the excess cost that stands for a closed loop that does not converge, for a
# violation, and for one beyond the largest accepted.
_NOT_CONVERGING, _VIOLATING, _FAR_BEYOND = 10.0, 10.0, 100.0


@dataclass(frozen=True, eq=False)
class Score:
    """The closed loop from feasible initial states."""

    #: The cost over the optimum, less one; infinite where the closed loop does not converge.
    excess: Array
    #: The largest normalised constraint value of each trajectory. There may be more of these.
    peaks: Array

    @property
    def median(self) -> float:
        return float(np.median(self.excess))

    @property
    def tail(self) -> float:
        return float(np.quantile(self.excess, 0.95, method="higher"))

    @property
    def worst(self) -> float:
        return float(self.excess.max())

    @property
    def n_not_converging(self) -> int:
        return int(np.isinf(self.excess).sum())

    @property
    def n_violating(self) -> int:
        return int((self.peaks > SLIGHT_VIOLATION).sum())

    @property
    def loss(self) -> float:
        """The mean excess cost, with a price on each violation."""
        prices = _VIOLATING * (self.peaks > SLIGHT_VIOLATION)
        prices += _FAR_BEYOND * (self.peaks > MAX_VIOLATION)
        return float(np.minimum(self.excess, _NOT_CONVERGING).mean() + prices.mean())

    def replaces(self, earlier: "Score", tolerance: float, *, of_lqr: bool) -> bool:
        """Whether this law is better than an earlier one, which may be that `of_lqr`."""
        # Only a good law is simulated further, and so it can show violations that others hide.
        is_good, was_good = (
            own.stabilizes and own.is_accurate(tolerance) for own in (self, earlier)
        )
        if is_good != was_good and (self if is_good else earlier).satisfies_constraints:
            return is_good
        return self.loss < earlier.loss + (0.0 if of_lqr else _HEAD_START * tolerance)

    @property
    def satisfies_constraints(self) -> bool:
        is_rare = self.n_violating <= MAX_FAILURES * len(self.peaks)
        return bool(is_rare and self.peaks.max() <= MAX_VIOLATION)

    @property
    def stabilizes(self) -> bool:
        return self.n_not_converging <= np.ceil(MAX_FAILURES * (len(self.excess) - MIN_VALIDATED))

    def is_accurate(self, tolerance: float) -> bool:
        return self.median <= tolerance and self.tail <= TAIL_FACTOR * tolerance

    def may_meet(self, tolerance: float) -> bool:
        """Whether the law is worth simulating from more initial states, to count its violations."""
        return self.stabilizes and self.is_accurate(tolerance) and self.n_violating <= 1

    def meets(self, tolerance: float) -> bool:
        is_sound = len(self.excess) >= MIN_VALIDATED and self.stabilizes
        return is_sound and self.satisfies_constraints and self.is_accurate(tolerance)

    def leaves_little(self, tolerance: float) -> bool:
        """Whether further rounds are not worth their time."""
        if not self.meets(tolerance) or self.n_violating:
            return False
        # Tightening costs about as much as it is wide, which no round would remove.
        floor = SLIGHT_VIOLATION if np.isfinite(self.peaks).any() else 0.0
        return bool(([self.median, self.tail, self.worst] <= _ROOM * tolerance + floor).all())
