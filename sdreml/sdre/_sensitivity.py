"""Exact derivatives of V and u, which include the dependence of Π on the state."""

from functools import partial

import numpy as np

from .._system import Coefficient, System
from .._utils import Array
from .._utils.differences import partial_derivative
from .._utils.linalg import matvec, symmetrize, transpose
from ..riccati._lyapunov import solve_lyapunov


def value_gradient(system: System, X: Array, P: Array, K: Array) -> Array:
    """Return the gradient of V = eᵀΠ(x)e, of shape (N, n)."""
    offset = system.set_point.offset(X)
    weights = _adjoint(system, X, P, K, offset[None])
    return 2 * matvec(P, offset) + _differentiate(system, X, weights)[:, 0]


def control_jacobian(system: System, X: Array, P: Array, K: Array) -> Array:
    """Return the Jacobian of u = uₑ − R⁻¹BᵀΠe, of shape (N, m, n)."""
    offset = system.set_point.offset(X)
    rows = np.linalg.inv(system.coefficients.R(X)).swapaxes(0, 1)
    weights = _adjoint(system, X, P, K, matvec(system.coefficients.B(X), rows))
    # B, R and N also appear in u directly, not only through Π.
    weights["N"] += offset[..., None] * rows[..., None, :]
    weights["B"] += matvec(P, offset)[..., None] * rows[..., None, :]
    weights["R"] -= rows[..., None] * matvec(K, offset)[..., None, :]
    return -K - _differentiate(system, X, weights)


def _adjoint(system: System, X: Array, P: Array, K: Array, left: Array) -> dict[str, Array]:
    """Return the derivatives of aᵀΠe with respect to A, B, Q, R and N, by the adjoint method.

    `left`, of shape (k, N, n), holds the vectors a. For each, one Lyapunov equation, FY + YFᵀ +
    sym(aeᵀ) = 0, gives the derivatives in all coordinates.
    """
    F = system.coefficients.A(X) - system.coefficients.B(X) @ K
    right = symmetrize(left[..., None] * (system.set_point.offset(X))[:, None, :])
    Y = solve_lyapunov(transpose(F), right)
    by_A = 2 * P @ Y
    K_T = transpose(K)
    return {"A": by_A, "B": -by_A @ K_T, "Q": Y, "R": K @ Y @ K_T, "N": -2 * Y @ K_T}


def _differentiate(system: System, X: Array, weights: dict[str, Array]) -> Array:
    """Contract the weights with central differences of the coefficients: (N, k, n)."""
    result = np.zeros((len(X), len(weights["A"]), system.n_states))
    for term in system.coefficients.varying:
        flat = weights[term.name].reshape(result.shape[1], len(X), -1).swapaxes(0, 1)
        for j, step in enumerate(2 * system.dynamics.steps.first):
            result[..., j] += partial_derivative(partial(_contracted, term, flat), X, j, step)
    return result


def _contracted(term: Coefficient, weights: Array, X: Array) -> Array:
    return matvec(weights, term(X).reshape(len(X), -1))
