"""The cross weight N, in a cost xᵀQx + uᵀRu + 2xᵀNu."""

import numpy as np

from .._utils import Array
from .._utils.linalg import distinct, invert_in_place, symmetrize, transpose


def without_cross_weight(
    A: Array, B: Array, Q: Array, R: Array, N: Array | None
) -> tuple[Array, Array, Array, Array]:
    """Substitute u = v − R⁻¹Nᵀx, which leaves an equation with the same P and no N."""
    if N is None:
        return A, B, Q, R
    # A singular R is left for the solver to report.
    shift = np.nan_to_num(invert_in_place(distinct(R).copy())) @ transpose(N)
    return A - B @ shift, B, Q - symmetrize(N @ shift), R


def gain_of(P: Array, B: Array, R: Array, N: Array | None = None) -> Array:
    """Return K = R⁻¹(BᵀP + Nᵀ), for stacks."""
    inverse = np.linalg.inv(distinct(R))
    gain = (inverse @ transpose(distinct(B))) @ P
    return gain if N is None else gain + inverse @ transpose(N)
