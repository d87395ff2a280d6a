"""What learning adds for constraints: starts beside the limits, and the margins."""

import numpy as np

from .._loops.feedback import Feedback
from .._system import System
from .._utils import Array
from ._trajectory import LabelledTrajectory

# In units of each range: how far beyond a limit a law learns to steer back, and the widest margin.
_OUTSIDE, _MOST_MARGIN = 0.01, 0.02
#: The constraint tightening that learning begins with.
FIRST_MARGIN = 0.005
# Such a start is also moved at random, by this share of the domain.
_SCATTER = 0.02
# In units of each range: a slight violation, and a near miss.
_SLIGHT, _NEAR_MISS = 0.1, 0.005
# The share of the chosen starts that may have a larger violation.
_SHARE_OF_LARGE = 0.1
# About this share of all starts can only just keep a constraint, and a good law breaks it from
# them by up to this much. No round would mend them.
_MARGINAL_SHARE, _MARGINAL_VIOLATION = 3e-3, 3e-3
# A margin grows when so many fresh starts break its constraint by no more than its width. A larger
# violation calls for labels, since it is another way round and no small error.
_ENOUGH_VIOLATIONS, _GROWTH = 3, 1.5


def beside_limits(
    system: System, X: Array, margins: Array, count: int, rng: np.random.Generator
) -> Array:
    """Move some of the states X that are near a limit to either side of it."""
    if (constraints := system.constraints) is None:
        return X[:0]
    U, scale = system.set_point.control_rows(X), system.domain.scale
    rows, near = np.nonzero((constraints.normalized(X, U) > -2 * margins) & ~constraints.is_mixed)
    chosen = rng.permutation(len(rows))[:count]
    X, near = X[rows[chosen]], near[chosen]
    if not len(X):
        return X
    X = system.layout.shifted(X, _SCATTER * scale * rng.normal(size=(len(X), len(scale))))
    wanted = rng.uniform(-margins[near] / 2, _OUTSIDE)
    X = system.layout.shifted(X, constraints.step_to(X, near, wanted, scale))
    return X[np.isfinite(X).all(axis=1)]


def doubtful_starts(peaks: Array, count: int) -> Array:
    """Choose among random starts by their loops' peaks, (N, c): violations, then near misses.

    Many violations are from states where the solver fails, which teach little. Those are larger,
    and crowd at some constraints. So the constraints take turns, each with its slightest.
    """
    highest, worst = peaks.max(axis=1), peaks.argmax(axis=1)
    order = np.argsort(highest)
    slight = order[(highest[order] > 0) & (highest[order] < _SLIGHT)]
    turns = np.cumsum(worst[slight, None] == np.arange(peaks.shape[1]), axis=0)
    slight = slight[np.argsort(turns[np.arange(len(slight)), worst[slight]], kind="stable")]
    large = np.flatnonzero(highest >= _SLIGHT)[: int(_SHARE_OF_LARGE * count)]
    inside = order[(highest[order] <= 0) & (highest[order] > -_NEAR_MISS)][::-1]
    return np.concatenate([slight[: count - len(large)], large, inside])[:count]


def is_breaking(law: Feedback, suspects: list[LabelledTrajectory], n_screened: int) -> bool:
    """Whether a screen found more violations, or a larger one, than marginal starts explain."""
    peaks = [item.trials[law].peaks.max() for item in suspects if item.breaks(law)]
    return len(peaks) > _MARGINAL_SHARE * n_screened or max(peaks, default=0) > _MARGINAL_VIOLATION


def margins_for(law: Feedback, checked: list[LabelledTrajectory], margins: Array) -> Array:
    peaks = np.reshape([item.trials[law].peaks for item in checked], (len(checked), len(margins)))
    is_too_narrow = ((peaks > 0) & (peaks < margins)).sum(axis=0) >= _ENOUGH_VIOLATIONS
    return np.minimum(np.where(is_too_narrow, _GROWTH * margins, margins), _MOST_MARGIN)
