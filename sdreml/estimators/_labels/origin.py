"""Tell SDRE's labels, noisy or not, from others, by solving the SDRE at some of the states."""

from __future__ import annotations

import numpy as np

from ..._utils.validation import Array
from ...problems._system import System
from ...sdre._stack import solve_states
from .._targets import Target
from .consistency import is_exactly_frozen
from .samples import Samples, root_mean_square

# Rows for a first look, and for the test against noise. Each costs a Riccati solve or two.
_FEW_ROWS, _MOST_ROWS = 16, 100
# Labels that agree this well are the same, rounded.
_ROUNDING = 1e-5
# Standard deviations by which neighbours' misfits must agree for a misfit not to be noise.
_SIGNIFICANCE = 3.0


def are_sdre_labels(samples: Samples, system: System, target: Target) -> bool:
    if samples.X.shape[1] != system.n_states:
        return True  # the fit will say what is wrong
    if samples.grad is not None and is_exactly_frozen(samples, system, target):
        return True
    rows = np.random.default_rng(0).permutation(len(samples.X))[:_MOST_ROWS]
    few = samples.take(rows[:_FEW_ROWS])
    size = np.abs(target.change_from_rest(system, few.y)).max()
    if np.abs(_misfit(few, system, target)).max() <= _ROUNDING * size:
        return True

    # Noise has the same sign at neighbouring states half of the time; another function mostly.
    pairs = _nearest_pairs(samples.X, rows)
    first, second = (_misfit(samples.take(side), system, target) for side in pairs.T)
    if np.isnan(first).any(axis=1).sum() > len(pairs) / 10:
        return False
    agreement = np.sign(np.nan_to_num(first * second)).sum(axis=1)
    return bool(agreement.sum() <= _SIGNIFICANCE * np.linalg.norm(agreement))


def _misfit(samples: Samples, system: System, target: Target) -> Array:
    """Return y less SDRE's; NaN where that has no solution."""
    with np.errstate(all="ignore"):
        parts = solve_states(system, samples.X, [target.name]).parts
    return samples.y - parts[target.name].reshape(len(samples.y), -1)


def _nearest_pairs(X: Array, rows: Array) -> Array:
    """Pair each of `rows` with the nearest other state, each pair once."""
    scaled = X / root_mean_square(X - X.mean(axis=0), 0)
    pairs = []
    for row in rows:
        distance = ((scaled - scaled[row]) ** 2).sum(axis=1)
        pairs.append(sorted([row, np.where(distance > 0, distance, np.inf).argmin()]))
    return np.unique(pairs, axis=0)
