"""The fast solver for whole stacks: doubling, Newton refinement, and a stability check."""

import numpy as np
from numpy.typing import DTypeLike

from .._utils import Array, row_slices
from ._certify import is_certified
from ._doubling import solve_by_doubling
from ._equation import Equations, Residual, residual, residual_floor, scaled_norm
from ._lyapunov import SmithSolver
from ._shift import riccati_shift

TOLERANCE = 1e-13
# Below this number of states, call overhead outweighs the time that float32 saves.
_SINGLE_FROM = 32
# The entries of one stacked matrix per block, chosen so that the work arrays fit in the cache.
_BLOCK = 2**16
_NEWTON_STEPS = 4


def solve_fast(equations: Equations) -> tuple[Array, Array]:
    """Return the estimates of P, and which of them are verified."""
    count, n, _ = equations.A.shape
    P, verified = np.empty((count, n, n)), np.zeros(count, bool)
    shift = riccati_shift(equations)
    dtype: DTypeLike = np.float32 if n >= _SINGLE_FROM else np.float64
    for block in row_slices(count, n * n, _BLOCK):
        P[block], verified[block] = _attempt(equations.take(block), shift[block], dtype)
        unverified = block.start + np.flatnonzero(~verified[block])
        if unverified.size:
            if 2 * unverified.size > block.stop - block.start:
                dtype = np.float64  # this stack needs more precision than float32
            # A different shift also helps if γ coincided with an eigenvalue of A.
            P[unverified], verified[unverified] = _attempt(
                equations.take(unverified), 1.6 * shift[unverified], np.float64
            )
    return P, verified


def _attempt(equations: Equations, shift: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    P = solve_by_doubling(equations, shift, dtype)
    found = residual(equations, P)
    accurate = _is_accurate(found)
    solver = None
    for _ in range(_NEWTON_STEPS):
        before = found.relative
        if (accurate | ~np.isfinite(before)).all():
            break
        # Corrections are small, so the precision that was used for doubling is enough.
        solver = solver or SmithSolver(equations.closed_loop(P), shift, dtype)
        correction = solver.solve(found.matrix)
        correction[accurate] = 0
        P += correction
        found = residual(equations, P)
        accurate |= _is_accurate(found)
        stalled = ~accurate & (found.relative > before / 4)
        if stalled.any():
            floor = np.minimum(residual_floor(equations, P, found), 1e-9)
            accurate |= stalled & _is_accurate(found, floor)
    return P, accurate & is_certified(equations, P, found, shift)


def _is_accurate(found: Residual, tolerance: Array | float = TOLERANCE) -> Array:
    small = found.relative <= tolerance
    if small.any():
        # Check the scaled residual too, so that states with a small scale are also accurate.
        small &= scaled_norm(found.matrix, found.units) <= 1e3 * tolerance
    return small
