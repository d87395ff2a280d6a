"""Small quadratic programs with bounds, one for each member of a stack."""

import numpy as np

from .._utils import Array
from .._utils.linalg import diagonal, invert_in_place, small_matvec

# The active set nearly always settles in two or three rounds. The result is within bounds anyway.
_MOST_ROUNDS = 8


def minimize_affine(H: Array, G: Array, low: Array | None, high: Array | None) -> Array:
    """Minimise vᵀHv + 2vᵀG·(δ, 1) over low ≤ v ≤ high, for small δ.

    H is (B, m, m) and G is (B, m, k + 1). Return L, like G, such that v = L·(δ, 1). The row of
    an entry that is held at a bound does not depend on δ.
    """
    if low is None or high is None:
        return -_solve(H, G)
    if H.shape[1] == 1:
        law = -G / H
        wanted = law[:, :, -1]
        allowed = np.minimum(np.maximum(wanted, low), high)
        law *= (allowed == wanted)[..., None]
        law[:, :, -1] = allowed
        return law

    # The primal-dual active set method: hold the entries that a diagonal step takes out of bounds.
    curvature, slope = diagonal(H), G[:, :, -1]
    step = np.zeros_like(slope)
    held, side = np.zeros(slope.shape, bool), None
    for _ in range(_MOST_ROUNDS):
        wanted = step - (slope + small_matvec(H, step)) / curvature
        new_side = (wanted > high).astype(np.int8) - (wanted < low)
        if side is not None and (new_side == side).all():
            break
        side, held = new_side, new_side != 0
        # A held entry's equation becomes vᵢ = its bound.
        matrix = np.where(held[..., None], np.eye(H.shape[1]), H)
        right = np.where(held[..., None], 0.0, -G)
        right[:, :, -1] = np.where(held, np.clip(wanted, low, high), -slope)
        law = _solve(matrix, right)
        step = law[:, :, -1]
    law[:, :, -1] = np.clip(step, low, high)
    return law


def _solve(H: Array, G: Array) -> Array:
    return G / H if H.shape[1] == 1 else invert_in_place(H.copy()) @ G
