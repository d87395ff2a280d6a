"""The public Riccati solver: it checks shapes, broadcasts, and tries doubling before Schur."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils import one_blas_thread, row_slices
from .._utils.deadline import tick
from .._utils.linalg import distinct, is_positive_definite, is_symmetric, symmetrize, transpose
from .._utils.memory import check_fits_in_memory
from .._utils.validation import Array, as_real, check_choice
from ._cross import without_cross_weight
from ._diagnosis import unreachable
from ._equation import Equations
from ._errors import Cause, failure_report
from ._fast import solve_fast
from ._schur import solve_by_schur


def solve_care(
    A: ArrayLike,
    B: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
    *,
    N: ArrayLike | None = None,
    on_failure: str = "raise",
) -> Array:
    """Solve a stack of continuous-time algebraic Riccati equations.

    Finds the stabilising solution of ``AᵀP + PA − PBR⁻¹BᵀP + Q = 0``. Every returned P is
    symmetric, has passed a check of its residual, and makes ``A − BR⁻¹BᵀP`` stable.

    Parameters
    ----------
    A : array_like of shape (..., n, n)
        Leading axes of the four matrices broadcast against each other.
    B : array_like of shape (..., n, m) or (n,)
        A 1-D array is one column.
    Q : array_like of shape (..., n, n), (n,), or float
        Symmetric, and may be singular or indefinite. A vector is the diagonal, and a scalar means
        that multiple of I.
    R : array_like of shape (..., m, m), (m,), or float
        Symmetric positive definite, in the same forms.
    N : array_like of shape (..., n, m) or (n,), optional
        The cross weight, SciPy's ``s``. ``PB`` in the equation is then ``PB + N``.
    on_failure : {"raise", "nan"}
        With ``"nan"``, P is filled with NaN for an equation that has no stabilising solution.

    Returns
    -------
    P : ndarray of shape (..., n, n)

    Raises
    ------
    RiccatiError
        If an equation has no stabilising solution. It gives every failed index and its cause.
    MemoryError
        Before any equation is solved, if the result cannot fit in memory.

    See Also
    --------
    solve_sdre : The same for a problem, at given states.

    References
    ----------
    The SciPy manual, ``scipy.linalg.solve_continuous_are``: the same equation, one at a time.

    Examples
    --------
    >>> from sdreml import solve_care
    >>> solve_care([[0, 1], [0, 0]], B=[0, 1], Q=1, R=1).round(3)
    array([[1.732, 1.   ],
           [1.   , 1.732]])
    """
    check_choice(on_failure, "on_failure", ("raise", "nan"))
    matrices, batch = _as_stacks(A, B, Q, R, N)
    count, n = math.prod(batch), matrices[0].shape[-1]
    check_fits_in_memory(count * n * n, f"{count:,} equations", "Solve the stack in parts.")

    P = np.empty((count, n, n))
    failures: dict[Any, Cause] = {}
    for rows in row_slices(count, n * max(n, 16)):
        P[rows], failed = solve_stack(*(_members(M, batch, rows) for M in matrices))
        for i, cause in failed.items():
            index = tuple(map(int, np.unravel_index(rows.start + i, batch or (1,))))
            failures[index if len(index) > 1 else index[0]] = cause
    if failures and on_failure == "raise":
        advice = 'Correct the coefficients, or pass on_failure="nan" to get NaN for those members.'
        first = min(failures)
        if failures[first] is Cause.NOT_STABILIZABLE:
            row = int(np.ravel_multi_index(np.atleast_1d(first), batch or (1,)))
            pair = (_members(M, batch, slice(row, row + 1))[0] for M in matrices[:2])
            advice = f"At index {first}: {unreachable(*pair)} {advice}"
        raise failure_report(failures, count, "members", advice)
    return P.reshape(*batch, n, n)


def solve_stack(
    A: Array, B: Array, Q: Array, R: Array, N: Array | None = None
) -> tuple[Array, dict[int, Cause]]:
    """Solve float64 stacks of shape (N, ·, ·); return P and the cause at each NaN member."""
    count = len(A)
    with one_blas_thread(), np.errstate(all="ignore"):
        A, B, Q, R = (distinct(M) for M in without_cross_weight(A, B, Q, R, N))
        for name, M in (("Q", Q), ("R", R)):
            if not is_symmetric(M).all():
                raise ValueError(
                    f"{name} must be symmetric, but differs from its transpose by up to "
                    f"{np.nanmax(np.abs(M - transpose(M))):.3g}. Pass ({name} + {name}ᵀ)/2."
                )
        Q, R = symmetrize(Q), symmetrize(R)
        finite = np.ones(count, bool)
        for M in (A, B, Q, R):
            finite &= np.isfinite(M).all(axis=(1, 2))
        definite = is_positive_definite(R)
        usable = finite & definite
        causes = Cause.NOT_FINITE, Cause.BAD_WEIGHT
        failures = {int(i): causes[int(finite[i])] for i in np.flatnonzero(~usable)}
        P = np.full((count, *A.shape[1:]), np.nan)
        if not usable.any():
            return P, failures

        root = np.linalg.cholesky(np.where(definite[:, None, None], R, np.eye(R.shape[-1])))
        B = B @ transpose(np.linalg.inv(root))
        members = np.flatnonzero(usable)
        equations = Equations(*(np.broadcast_to(M, (count, *M.shape[1:])) for M in (A, B, Q)))
        if failures:
            equations = equations.take(members)
        P[members], verified = solve_fast(equations)
        for i in np.flatnonzero(~verified):
            tick()
            outcome = solve_by_schur(equations.take(slice(i, i + 1)), P[members[i]])
            if isinstance(outcome, Cause):
                P[members[i]], failures[int(members[i])] = np.nan, outcome
            else:
                P[members[i]] = outcome
    return P, failures


def _members(M: Array, batch: tuple[int, ...], rows: slice) -> Array:
    """Return rows of the flattened stack, without expanding the whole broadcast."""
    if math.prod(M.shape[:-2]) == 1:
        return np.broadcast_to(M.reshape(M.shape[-2:]), (rows.stop - rows.start, *M.shape[-2:]))
    if len(batch) == 1:
        return M[rows]
    index = np.unravel_index(np.arange(rows.start, rows.stop), batch)
    return np.broadcast_to(M, batch + M.shape[-2:])[index]


def _as_stacks(*inputs: ArrayLike | None) -> tuple[list[Array], tuple[int, ...]]:
    A, B, Q, R = (as_real(M, name) for M, name in zip(inputs, "ABQR"))
    if A.ndim < 2 and A.size == 1:
        A = A.reshape(1, 1)
    if A.ndim < 2 or A.shape[-1] != A.shape[-2] or not A.shape[-1]:
        raise ValueError(f"A must be square, of shape (..., n, n); got {A.shape}.")
    n, given = A.shape[-1], B.shape
    if B.ndim < 2:
        B = B.reshape(1, -1) if n == 1 else B.reshape(-1, 1)
    if B.shape[-2] != n or not B.shape[-1]:
        raise ValueError(f"B must have shape (..., {n}, m) to match A {A.shape}; got {given}.")

    matrices = [A, B]
    for name, M, size in (("Q", Q, n), ("R", R, B.shape[-1])):
        if M.ndim < 2 and M.size == 1:
            M = np.diag(np.full(size, M.item()))
        elif M.shape == (size,):
            M = np.diag(M)
        if M.shape[-2:] != (size, size):
            raise ValueError(
                f"{name} must be a scalar or have shape (..., {size}, {size}) to match "
                f"B {B.shape}; got {M.shape}."
            )
        matrices.append(M)
    if inputs[4] is not None:
        N = as_real(inputs[4], "N")
        if N.ndim < 2 and N.size == n * B.shape[-1] == max(B.shape[-2:]):
            N = N.reshape(B.shape[-2:])
        if N.shape[-2:] != B.shape[-2:]:
            raise ValueError(f"N must have B's shape, (..., {n}, {B.shape[-1]}); got {N.shape}.")
        matrices.append(N)
    try:
        return matrices, np.broadcast_shapes(*(M.shape[:-2] for M in matrices))
    except ValueError:
        shapes = ", ".join(f"{name} {M.shape}" for name, M in zip("ABQRN", matrices))
        raise ValueError(
            f"The leading axes must broadcast: give each stack the same length. Got {shapes}."
        ) from None
