"""Operations on stacks of matrices, where one bad member does not stop the others."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from .validation import Array

EPS = float(np.finfo(np.float64).eps)
# From this size on, a Python loop over LAPACK beats NumPy's stacked routines.
_LOOP_FROM = 24


def transpose(M: Array) -> Array:
    return M.swapaxes(-1, -2)


def symmetrize(M: Array) -> Array:
    return 0.5 * (M + transpose(M))


def diagonal(M: Array) -> Array:
    """Return a view of the diagonals that can be written to."""
    if M.ndim == 3 and M.flags.c_contiguous:
        n = M.shape[1]
        return M.reshape(len(M), n * n)[:, :: n + 1]
    return np.einsum("...ii->...i", M)


def norm(M: Array) -> Array:
    """Return the Frobenius norm of each member."""
    flat = M.reshape(len(M), 1, M.shape[1] * M.shape[2])
    return np.sqrt((flat @ transpose(flat))[:, 0, 0])


def matvec(M: Array, v: Array) -> Array:
    return (M @ v[..., None])[..., 0]


def small_matvec(M: Array, v: Array) -> Array:
    """As matvec. For small members, einsum is several times faster than a BLAS call for each."""
    is_small = M.shape[-1] < _LOOP_FROM and M.dtype == v.dtype == np.float64
    return np.einsum("...ij,...j->...i", M, v) if is_small else matvec(M, v)


def distinct(M: Array) -> Array:
    """Return only the first member of a stack that is a broadcast constant."""
    return M[:1] if M.strides[0] == 0 else M


def invert_in_place(M: Array) -> Array:
    """Invert each member, possibly overwriting M; a singular one becomes NaN."""
    if M.shape[-1] < _LOOP_FROM:
        try:
            return np.linalg.inv(M)
        except np.linalg.LinAlgError:
            pass
    M = np.ascontiguousarray(M)
    getrf, getri = lapack.get_lapack_funcs(("getrf", "getri"), (M,))
    work = 64 * M.shape[-1]
    # A transposed member is in Fortran order, so LAPACK works on it where it lies.
    for member in transpose(M):
        factors, pivots, singular = getrf(member, 1)
        if singular:
            member[:] = np.nan
        else:
            getri(factors, pivots, work, 1)
    return M


def is_positive_definite(M: Array) -> Array:
    """Test each symmetric member by a Cholesky factorisation."""
    if M.shape[-1] < _LOOP_FROM:
        try:
            return np.isfinite(diagonal(np.linalg.cholesky(M)).sum(axis=1))
        except np.linalg.LinAlgError:
            pass
    factors = M.copy()
    passed = [lapack.dpotrf(member, 1, 0, 1)[1] == 0 for member in transpose(factors)]
    return np.array(passed, dtype=bool) & np.isfinite(diagonal(factors)).all(axis=1)


def is_symmetric(M: Array) -> Array:
    """Test each member, allowing for rounding in single precision."""
    return ~(norm(M - transpose(M)) > 1e-6 * norm(M))


def central_jacobian(function: Callable[[Array], Array], X: Array, step: Array) -> Array:
    """Differentiate a map of rows by its first n = len(step) columns: (N, outputs, n)."""
    (count, width), n = X.shape, len(step)
    shifts = step[:, None] * np.eye(n, width)
    ahead, behind = X[:, None, :] + shifts, X[:, None, :] - shifts
    values = function(np.concatenate([ahead, behind]).reshape(-1, width)).reshape(2, count, n, -1)
    return transpose(values[0] - values[1]) / diagonal((ahead - behind)[..., :n])[:, None, :]


def per_shift(rows: Array, step: Array) -> Array:
    """Repeat a second argument's rows to match the points at which central_jacobian calls."""
    return np.tile(rows.repeat(len(step), axis=0), (2, 1))


def second_slopes(function: Callable[[Array], Array], X: Array, step: Array) -> Array:
    """Return a scalar function's Hessians by the first n = len(step) columns: (N, n, n).

    `function` maps points (K, N, ·) to values (K, N), so it can tell which row each belongs to.
    """
    n = len(step)
    shifts = (step[:, None] * np.eye(n, X.shape[1]))[:, None, :]
    at_center, along_axes = function(X[None])[0], function(X + shifts)
    hessians = np.empty((len(X), n, n))
    for i in range(n):
        corners = function(X + (shifts[i] + shifts[i:]))
        change = corners - along_axes[i] - along_axes[i:] + at_center
        hessians[:, i, i:] = hessians[:, i:, i] = change.T / (step[i] * step[i:])
    return hessians
