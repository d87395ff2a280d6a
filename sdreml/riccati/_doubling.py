"""The structure-preserving doubling algorithm, on a stack."""

import numpy as np
from numpy.typing import DTypeLike

from .._utils import Array
from .._utils.linalg import diagonal, invert_in_place, symmetrize, transpose
from ._equation import Equations, outer


def stopping_rule(dtype: DTypeLike) -> tuple[float, int]:
    """Return the tolerance on the relative update, and the maximum number of steps.

    Each step squares the error, so an update of √ε leaves an error of ε.
    """
    return (1e-3, 18) if dtype == np.float32 else (3e-8, 50)


def has_converged(update: Array, total: Array, tolerance: float) -> Array:
    """Test for convergence on each diagonal entry, so that units do not matter. NaN passes."""
    return (np.abs(diagonal(update)) > tolerance * np.abs(diagonal(total))).sum(axis=1) == 0


def solve_by_doubling(equations: Equations, shift: Array, dtype: DTypeLike) -> Array:
    """Return an unchecked float64 estimate of each P, computed in `dtype`."""
    E, G, H = _low_rank_steps(*_cayley_transform(equations, shift, dtype))
    tolerance, max_steps = stopping_rule(dtype)
    P = np.full(H.shape, np.nan, dtype)
    active = np.arange(len(H))
    for _ in range(max_steps):
        M = G @ H
        diagonal(M)[:] += 1
        M = invert_in_place(M)
        ME = M @ E
        update = transpose(E) @ (H @ ME)
        H += update
        done = has_converged(update, H, tolerance)
        if done.any():
            P[active[done]] = H[done]
            if done.all():
                break
            active, E, G, H, M, ME = (part[~done] for part in (active, E, G, H, M, ME))
        G += (E @ (M @ G)) @ transpose(E)
        E = E @ ME
    return symmetrize(P.astype(np.float64, copy=False))


def _cayley_transform(equations: Equations, shift: Array, dtype: DTypeLike) -> tuple[Array, ...]:
    """Return (E, U, V, H): the same P solves P = H + EᵀP(I + GP)⁻¹E, with G = UVᵀ."""
    shifted, B, Q = (np.array(M, dtype, order="C") for M in equations)
    gamma = shift.astype(dtype)[:, None]
    diagonal(shifted)[:] -= gamma
    inverse = invert_in_place(shifted.copy())
    C = inverse @ B
    E = invert_in_place(shifted + outer(B, Q @ C))
    E *= 2 * gamma[..., None]
    U = E @ B
    H = transpose(E) @ (Q @ inverse)
    diagonal(E)[:] += 1
    return E, U, C, H


def _low_rank_steps(E: Array, U: Array, V: Array, H: Array) -> tuple[Array, Array, Array]:
    """Take the first steps by Woodbury's formula, while the rank of G = UVᵀ is still low."""
    while U.shape[-2] >= 24 and 3 * U.shape[-1] <= U.shape[-2]:
        VH = transpose(V) @ H
        small = VH @ U
        diagonal(small)[:] += 1
        MU = U @ invert_in_place(small)
        ME = E - outer(MU, transpose(VH @ E))
        H += transpose(E) @ (H @ ME)
        U, V = np.concatenate([U, E @ MU], axis=2), np.concatenate([V, E @ V], axis=2)
        E = E @ ME
    return E, outer(U, V), H
