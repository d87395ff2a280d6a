"""The least change d of the input that satisfies linearised rows, in a fixed number of operations.

    minimise ½‖d‖² + ½ Σ ρᵢ·max(aᵢ·d + bᵢ, 0)²,

with each aᵢ of unit length. Newton's method solves this once it has found the rows that are active
(Mangasarian, 2002). Rows that contradict each other get a compromise, in favour of the larger ρ.
The arrays hold symbols.
"""

import numpy as np

from ..._graph.arrays import each, promote
from ..._utils import Array

#: ρ for a row that is violated, and for one that must stay satisfied. Larger ones would cost
#: digits in float32. The limits of d lie along the axes, where they cost none.
SOFT, HARD, _OF_LIMITS = 3e2, 3e3, 1e6
_MAX_NEWTON_STEPS = 4
# Keeps a row that u does not affect from dividing by zero.
_TINY = 1e-12


def least_change(
    values: Array, slopes: Array, weights: Array, low: Array, high: Array, reach: float | None
) -> Array:
    """Return d between `low` and `high`, for rows `values` (r,) with `slopes` (r, m).

    An infinite limit is a float. No row asks for a change longer than `reach`.
    """
    lengths = np.sqrt((slopes * slopes).sum(axis=1)) + _TINY
    A, b = slopes / lengths[:, None], values / lengths
    if reach is not None:
        b = np.minimum(b, reach)
    axes = np.eye(len(low))
    for sign, side in ((-1.0, low), (1.0, high)):
        finite = [j for j, limit in enumerate(side) if not is_infinite(limit)]
        A, b = np.vstack([A, sign * axes[finite]]), np.concatenate([b, -sign * side[finite]])
        weights = np.concatenate([weights, np.full(len(finite), _OF_LIMITS)])
    A, b, weights = promote([A, b, weights])

    residuals = b
    for _ in range(min(len(values) + len(low) - 1, len(b), _MAX_NEWTON_STEPS)):
        weighted = (each("where", residuals > 0, weights, 0.0)[:, None] * A).T
        hessian = axes + weighted @ A
        change = -_solve(hessian, weighted @ b)
        residuals = A @ change + b
    # One step of the method of multipliers removes what the penalty leaves of each violation.
    change = change - _solve(hessian, weighted @ residuals)
    return clipped(change, low, high)


def clipped(values: Array, low: Array, high: Array) -> Array:
    """An infinite limit takes no operation."""
    values = values.copy()
    for limit, side in ((np.maximum, low), (np.minimum, high)):
        finite = [j for j, own in enumerate(side) if not is_infinite(own)]
        values[finite] = limit(values[finite], side[finite])
    return values


def is_infinite(limit: object) -> bool:
    return isinstance(limit, float) and bool(np.isinf(limit))


def _solve(matrix: Array, right: Array) -> Array:
    """Gaussian elimination. A positive definite matrix needs no pivoting."""
    table = promote(np.column_stack([matrix, right]))
    for k in range(len(right)):
        pivot_row = table[k] / table[k, k : k + 1]
        table = table - table[:, k : k + 1] * pivot_row
        table[k] = pivot_row
    return table[:, -1]
