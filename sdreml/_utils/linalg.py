"""Operations on stacks of matrices, in which a failure for one matrix does not stop the others."""

import numpy as np
from scipy.linalg import lapack

from .validation import Array

EPS = float(np.finfo(np.float64).eps)
# From this size on, a Python loop over LAPACK beats NumPy's stacked routines.
_LOOP_FROM = 24
# Elimination without pivoting is faster up to this matrix size and from this number of matrices. A
# pivot below the minimum could lose accuracy.
_MAX_ELIMINATED, _MIN_ELIMINATED, _MIN_PIVOT = 12, 64, 0.1


def transpose(M: Array) -> Array:
    return M.swapaxes(-1, -2)


def transposed_copy(M: Array) -> Array:
    """Return a contiguous transpose, which NumPy multiplies faster for small matrices."""
    return np.ascontiguousarray(transpose(M))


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
    """Return `matvec`, by einsum for small matrices, which is several times faster than BLAS."""
    is_small = M.shape[-1] < _LOOP_FROM and M.dtype == v.dtype == np.float64
    return np.einsum("...ij,...j->...i", M, v) if is_small else matvec(M, v)


def distinct(M: Array) -> Array:
    """Return a stack of one if M is a broadcast constant, and otherwise M."""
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
    # A transposed member is in Fortran order, so LAPACK works on it without a copy.
    for member in transpose(M):
        factors, pivots, singular = getrf(member, 1)
        if singular:
            member[:] = np.nan
        else:
            getri(factors, pivots, work, 1)
    return M


def invert_implicit(M: Array) -> Array:
    """Invert the matrices I − hJ of an implicit step, as `invert_in_place` does.

    Their pivots are near 1 or larger, so a stack of small ones is eliminated without pivoting, in
    one NumPy call for all members. LAPACK takes three to ten times as long.
    """
    count, n, _ = M.shape
    if n > _MAX_ELIMINATED or count < _MIN_ELIMINATED:
        return invert_in_place(M)
    A, is_safe = M.transpose(1, 2, 0).copy(), np.ones(count, bool)
    with np.errstate(all="ignore"):
        for k in range(n):
            column = A[:, k].copy()
            is_safe &= np.abs(column[k]) > _MIN_PIVOT
            A[:, k], A[k, k] = 0.0, 1.0
            A[k] /= column[k]
            column[k] = 0.0
            A -= column[:, None] * A[k]
    inverse = np.ascontiguousarray(A.transpose(2, 0, 1))
    if not is_safe.all():
        inverse[~is_safe] = invert_in_place(M[~is_safe])
    return inverse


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
