"""Identify the origin of labels: SDRE or not, and values or controls."""

import numpy as np

from ..._system import System
from ..._utils import Array
from ...sdre._stack import solve_states
from .._targets import CONTROL, VALUE, Target
from .consistency import is_exactly_frozen
from .samples import Samples, root_mean_square

# Rows for the quick test, and for the test that allows for noise. Each costs 1 or 2 Riccati solves.
_FEW_ROWS, _MAX_ROWS = 16, 100
# Labels that agree to this relative error differ only by rounding.
_ROUNDING = 1e-5
# Residuals are not noise if their signs agree between neighbours by this many standard deviations.
_SIGNIFICANCE = 3.0


def other_target(samples: Samples, system: System | None, target: Target) -> list[str]:
    """Return a message if y belongs to the other target. With one input, the shapes agree."""
    if system is None or system.n_controls > 1 or system.is_economic or system.layout.n_preview:
        return []
    other = CONTROL if target.name == VALUE.name else VALUE
    if samples.grad is not None and is_exactly_frozen(samples, system, target):
        return []
    if samples.grad is not None and is_exactly_frozen(samples, system, other):
        return [target.wrong_labels]
    # A value is positive, and a control mostly has the same sign as the LQR control.
    y, linear = samples.y[:, 0], CONTROL.lqr_labels(system, samples.X)[:, 0]
    if len(y) < 30 or not 0.15 < np.mean(linear > 0) < 0.85:
        return []
    as_control = CONTROL.change_from_equilibrium(system, samples.X, samples.y)[:, 0]
    is_control = np.mean((as_control > 0) == (linear > 0)) > 0.85
    is_value = not is_control and (y >= 0).all() and _grows_with(y, system.lqr.cost(samples.X))
    return [target.wrong_labels] if {"control": is_control, "value": is_value}[other.name] else []


def _grows_with(y: Array, reference: Array) -> bool:
    ranks = [np.argsort(np.argsort(part)) for part in (y, reference)]
    return bool(np.ptp(y) > 0 and np.asarray(np.corrcoef(ranks))[0, 1] > 0.8)


def are_sdre_labels(samples: Samples, system: System, target: Target) -> bool:
    """Test whether the labels are SDRE's, up to noise, by solving it at some of the states."""
    if not system.supports_sdre:
        return False
    if (samples.X.shape[1], samples.y.shape[1]) != (
        system.layout.n_columns,
        target.lqr_labels(system, system.equilibrium_row[None]).shape[1],
    ):
        return True  # fit reports the wrong shape
    if samples.grad is not None and is_exactly_frozen(samples, system, target):
        return True
    rows = np.random.default_rng(0).permutation(len(samples.X))[:_MAX_ROWS]
    few = samples.take(rows[:_FEW_ROWS])
    size = np.abs(target.change_from_equilibrium(system, few.X, few.y)).max()
    if np.abs(_misfit(few, system, target)).max() <= _ROUNDING * size:
        return True

    # At neighbouring states, the residuals have the same sign half of the time if they are noise,
    # and most of the time if y is a different function.
    pairs = _nearest_pairs(samples.X, rows)
    first, second = (_misfit(samples.take(side), system, target) for side in pairs.T)
    if np.isnan(first).any(axis=1).sum() > len(pairs) / 10:
        return False
    agreement = np.sign(np.nan_to_num(first * second)).sum(axis=1)
    return bool(agreement.sum() <= _SIGNIFICANCE * np.linalg.norm(agreement))


def _misfit(samples: Samples, system: System, target: Target) -> Array:
    """Return y minus the SDRE label, or NaN where the SDRE has no solution."""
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
