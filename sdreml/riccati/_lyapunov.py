"""Stacks of Lyapunov equations FᵀX + XF + C = 0 with stable F."""

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import solve_continuous_lyapunov

from .._utils import Array
from .._utils.linalg import diagonal, invert_in_place, norm, symmetrize, transpose
from ._doubling import stopping_rule
from ._shift import middle_modulus


class SmithSolver:
    """Smith's method: sum X = Σ (Eᵀ)ᵏ X₀ Eᵏ by squaring E, the Cayley transform of F.

    The squares are stored, so a further right-hand side costs two products per step. The result is
    not checked, and is meaningless for an unstable F.
    """

    def __init__(self, F: Array, shift: Array, dtype: DTypeLike) -> None:
        shifted = F.astype(dtype, order="C")
        gamma = shift.astype(dtype)[:, None]
        diagonal(shifted)[:] -= gamma
        self._inverse = invert_in_place(shifted)
        self._twice_gamma = 2 * gamma[..., None]
        E = self._twice_gamma * self._inverse
        diagonal(E)[:] += 1
        self._squares = [E]
        tolerance, max_steps = stopping_rule(dtype)
        while len(self._squares) < max_steps:
            E = E @ E
            # The remainder of the sum is of order ‖E‖². Members that diverge do not prolong the
            # iteration.
            size = norm(E)
            if not ((size > tolerance) & (size < 1e15)).any():
                break
            self._squares.append(E)

    def solve(self, C: Array) -> Array:
        X = transpose(self._inverse) @ (C.astype(self._inverse.dtype) @ self._inverse)
        X *= self._twice_gamma
        for E in self._squares:
            X += transpose(E) @ (X @ E)
        return symmetrize(X)


def solve_lyapunov(F: Array, C: Array) -> Array:
    """Solve for F of shape (N, n, n) and symmetric C of shape (k, N, n, n), checking each X."""
    X = np.empty(C.shape)
    with np.errstate(all="ignore"):
        solver = SmithSolver(F, middle_modulus(F), np.float64)
        for answer, right in zip(X, C):
            answer[:] = solver.solve(right)
            XF = answer @ F
            good = norm(XF + transpose(XF) + right) <= 1e-11 * (norm(XF) + norm(right))
            for i in np.flatnonzero(~good):
                answer[i] = solve_continuous_lyapunov(F[i].T, -right[i])
    return X
