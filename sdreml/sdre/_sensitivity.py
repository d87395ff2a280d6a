"""True derivatives of V and u, which count how Π changes with the state."""

from __future__ import annotations

import numpy as np

from .._utils.linalg import matvec, symmetrize, transpose
from .._utils.validation import Array
from ..problems import ControlProblem
from ..riccati._lyapunov import solve_lyapunov

_STEP = 2.0**-16


def value_gradient(problem: ControlProblem, X: Array, P: Array, K: Array) -> Array:
    """Return the gradient of V = eᵀΠ(x)e, of shape (N, n)."""
    offset = X - problem._state
    weights = _adjoint(problem, X, P, K, offset[None])
    return 2 * matvec(P, offset) + _differentiate(problem, X, weights)[:, 0]


def control_jacobian(problem: ControlProblem, X: Array, P: Array, K: Array) -> Array:
    """Return the Jacobian of u = uₑ − R⁻¹BᵀΠe, of shape (N, m, n)."""
    offset = X - problem._state
    rows = np.linalg.inv(problem._terms["R"](X)).swapaxes(0, 1)
    weights = _adjoint(problem, X, P, K, matvec(problem._terms["B"](X), rows))
    # B and R also stand outside Π.
    weights["B"] += matvec(P, offset)[..., None] * rows[..., None, :]
    weights["R"] -= rows[..., None] * matvec(K, offset)[..., None, :]
    return -K - _differentiate(problem, X, weights)


def _adjoint(
    problem: ControlProblem, X: Array, P: Array, K: Array, left: Array
) -> dict[str, Array]:
    """Return the derivative of aᵀΠe by each of A, B, Q and R, for each a in `left` (k, N, n).

    One Lyapunov equation, FY + YFᵀ + sym(aeᵀ) = 0, serves every coordinate.
    """
    F = problem._terms["A"](X) - problem._terms["B"](X) @ K
    right = symmetrize(left[..., None] * (X - problem._state)[:, None, :])
    Y = solve_lyapunov(transpose(F), right)
    by_A = 2 * P @ Y
    return {"A": by_A, "B": -by_A @ transpose(K), "Q": Y, "R": K @ Y @ transpose(K)}


def _differentiate(problem: ControlProblem, X: Array, weights: dict[str, Array]) -> Array:
    """Contract the weights with central differences of the coefficients: (N, k, n)."""
    count, n = X.shape
    result = np.zeros((count, len(weights["A"]), n))
    for name, term in problem._terms.items():
        if term.constant is None:
            flat = weights[name].reshape(result.shape[1], count, -1).swapaxes(0, 1)
            for j, step in enumerate(np.diag(_STEP * problem._scale)):
                ahead, behind = X + step, X - step
                change = matvec(flat, term(ahead).reshape(count, -1))
                change -= matvec(flat, term(behind).reshape(count, -1))
                result[..., j] += change / (ahead - behind)[:, j, None]
    return result
