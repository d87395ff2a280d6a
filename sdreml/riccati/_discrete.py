"""Stacks of discrete-time Riccati equations, by structure-preserving doubling.

For z⁺ = Fz + Gu and a stage cost wᵀCw in w = (u, z), with M = C + [G F]ᵀP[G F],

    P = M_zz − M_zu·M_uu⁻¹·M_uz,    gain = M_uu⁻¹·M_uz.

k doublings equal 2ᵏ steps of that recursion. It starts from a guess P₀, so that C_uu may be
singular, as it is under a delay.
"""

from typing import NamedTuple

import numpy as np

from .._utils import Array
from .._utils.linalg import invert_in_place, symmetrize, transpose

_MAX_DOUBLINGS = 40


class DiscreteSolution(NamedTuple):
    P: Array
    gain: Array
    #: M_uu.
    input_weight: Array


def riccati_step(step: Array, cost: Array, P: Array) -> DiscreteSolution:
    """Take one step of the recursion. `step` is [G F] and `cost` is C; each may be a stack."""
    m = step.shape[-1] - step.shape[-2]
    M = cost + transpose(step) @ P @ step
    weight = M[..., :m, :m]
    gain = invert_in_place(weight.reshape(-1, m, m).copy()).reshape(weight.shape) @ M[..., :m, m:]
    return DiscreteSolution(symmetrize(M[..., m:, m:] - M[..., m:, :m] @ gain), gain, weight)


def is_stabilizing(step: Array, gain: Array) -> Array:
    m = gain.shape[-2]
    closed = np.nan_to_num(step[..., m:] - step[..., :m] @ gain, nan=2.0, posinf=2.0, neginf=2.0)
    return np.abs(np.linalg.eigvals(closed)).max(axis=-1) < 1 - 1e-12


@np.errstate(all="ignore")
def solve_by_doubling(step: Array, cost: Array, guess: Array) -> DiscreteSolution:
    """Solve each equation of a stack. The caller checks that its gain is stabilising."""
    first = riccati_step(step, cost, guess)
    m, identity = first.gain.shape[1], np.eye(len(guess))
    # The equation for P − P₀, without a cross term, has the matrices A, G·M_uu⁻¹·Gᵀ and H.
    A = step[..., m:] - step[..., :m] @ first.gain
    G = step[..., :m] @ invert_in_place(first.input_weight.copy()) @ transpose(step[..., :m])
    H = first.P - guess
    for _ in range(_MAX_DOUBLINGS):
        inverse = invert_in_place(identity + G @ H)
        later = H + transpose(A) @ H @ inverse @ A
        # Only an exact test makes each result independent of the rest of the stack.
        if np.array_equal(later, H, equal_nan=True):
            break
        A, G, H = A @ inverse @ A, G + A @ inverse @ G @ transpose(A), later
    return riccati_step(step, cost, symmetrize(guess + H))
