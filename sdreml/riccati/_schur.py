"""The robust solver for one equation: balancing, the Schur method, and Newton refinement."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import linalg

from .._utils import Array
from .._utils.linalg import symmetrize
from ._diagnosis import diagnose, has_pole_on_axis
from ._equation import Equations, residual, residual_floor, scaled_norm
from ._errors import Cause
from ._fast import TOLERANCE

_NEWTON_STEPS = 40


def solve_by_schur(equation: Equations, estimate: Array) -> Array | Cause:
    """Solve a stack of one, given doubling's `estimate`; return P, or the cause of failure."""
    scale = _balancing(equation)
    units = np.outer(scale, scale)
    balanced = Equations(
        equation.A * scale / scale[:, None], equation.B / scale[:, None], equation.Q * units
    )
    A, B, Q = (M[0] for M in balanced)
    identity = np.eye(B.shape[1])
    damping = 1e-6 * np.linalg.norm(A, 1) * np.eye(len(A))
    guesses: list[Callable[[], Array]] = [
        lambda: estimate * units,
        lambda: _stable_subspace(balanced),
        # QZ never forms BBᵀ, which matters where the input is weak or R is tiny.
        lambda: units * linalg.solve_continuous_are(*(M[0] for M in equation), identity),
        # Damping separates a very slow pole from its mirror image. Newton's method then removes the
        # damping.
        lambda: _stable_subspace(balanced._replace(A=balanced.A - damping)),
    ]
    best, best_error = None, np.inf
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # every candidate is judged by its residual and poles
        for guess in guesses:
            try:
                P, error = _refine(equation, balanced, guess(), units)
            except ValueError:  # LinAlgError is one
                continue
            if error < best_error:
                best, best_error = P, error
            if best_error <= TOLERANCE:
                break
        if best is not None and not has_pole_on_axis(A, B, Q, B.T @ (best[0] * units)):
            return best[0]
        return diagnose(A, B, Q)


def _balancing(equation: Equations) -> Array:
    """Return power-of-two state scales that balance the Hamiltonian and keep its structure."""
    magnitude = np.abs(equation.hamiltonian()[0])
    np.fill_diagonal(magnitude, 0)
    if not np.isfinite(magnitude).all():
        return np.ones(len(magnitude) // 2)
    scale = linalg.lapack.dgebal(magnitude, scale=1, permute=0)[3]
    state, costate = np.log2(scale).reshape(2, -1)
    return np.exp2(np.round((state - costate) / 2))


def _stable_subspace(equation: Equations) -> Array:
    n = equation.A.shape[-1]
    _, U, _ = linalg.schur(equation.hamiltonian()[0], sort="lhp")
    return np.linalg.solve(U[:n, :n].T, U[n:, :n].T)


def _refine(
    equation: Equations, balanced: Equations, guess: Array, units: Array
) -> tuple[Array, float]:
    """Return the best stabilising Newton iterate and its error, infinite if none is acceptable."""
    X = symmetrize(guess)[None]
    best, best_error, last_step, patience = X, np.inf, np.inf, 3
    for _ in range(_NEWTON_STEPS):
        F = balanced.closed_loop(X)[0]
        if np.linalg.eigvals(F).real.max() >= 0:
            break
        P = X / units
        found, found_balanced = residual(equation, P), residual(balanced, X)
        error = max(found.relative[0], found_balanced.relative[0] / 100)
        allowed = max(1e-7, min(10 * residual_floor(equation, P, found)[0], 1e-3))
        if error < min(best_error, allowed):
            best, best_error = P, error
        if error <= TOLERANCE and scaled_norm(found.matrix, found.units)[0] < 1e-11:
            return P, error
        step = symmetrize(linalg.solve_continuous_lyapunov(F.T, -found_balanced.matrix[0]))
        size = np.abs(step).max()
        patience -= size > 0.9 * last_step
        if not patience:
            break
        X, last_step = X + step, size
    return best, best_error
