"""The Hamiltonian H = ℓ + λᵀF of a problem in continuous time, and the input that minimises it."""

import numpy as np

from ..._system import System
from ..._utils import Array
from ..._utils.linalg import is_positive_definite, small_matvec, transpose
from .._box_qp import minimize_affine

# For a model that is not affine in u: Newton's steps on an input that is already near, and the
# share of R's curvature that the Hamiltonian must keep for them.
_N_ITERATIONS, _LEAST_CONVEXITY = 3, 0.2


def hessian(system: System, X: Array, U: Array, costate: Array) -> Array:
    """Return the second derivative of H by (u, x), of shape (N, m + n, m + n)."""
    return system.dynamics.curvature(X, U, costate) + system.running_cost.hessian(X, U)


def best_input_jacobian(
    system: System, X: Array, U: Array, *, costate: Array, value_hessian: Array
) -> Array:
    """Differentiate ∂H/∂u = 0, with ∂λ/∂x = ∂²V/∂x². For the inputs that are not at a limit,

    H_uu·∂u/∂x = −(H_ux + F_uᵀ·∂²V/∂x²).
    """
    m = system.n_controls
    by_input = hessian(system, X, U, costate)[:, :m]
    H_uu, H_ux = by_input[:, :, :m], by_input[:, :, m:]
    right = H_ux + transpose(system.dynamics.input_jacobian(X, U)) @ value_hessian
    is_free = system.is_free(U)[..., None]
    return -np.linalg.solve(np.where(is_free, H_uu, np.eye(m)), right * is_free) * is_free


def best_inputs(system: System, X: Array, costate: Array, U: Array) -> Array:
    """Minimise ℓ + λᵀF over the inputs within their limits, by Newton's method from U."""
    m, limits, dynamics = system.n_controls, system.limits, system.dynamics
    weight = np.broadcast_to(system.running_cost.convex_hessian(X, U)[:, :m, :m], (len(X), m, m))
    for _ in range(1 if dynamics.is_affine else _N_ITERATIONS):
        push = small_matvec(transpose(dynamics.input_jacobian(X, U)), costate)
        gradient, curvature = system.running_cost.gradient(X, U)[:, :m] + push, weight
        if not dynamics.is_affine:
            curvature = hessian(system, X, U, costate)[:, :m, :m]
            # Where that has no minimum, as at a switch between limits, the path's own input stays.
            is_convex = is_positive_definite(curvature - _LEAST_CONVEXITY * weight)[:, None]
            gradient = gradient * is_convex
            curvature = np.where(is_convex[..., None], curvature, weight)
        low, high = (None, None) if limits is None else (limits.low - U, limits.high - U)
        U = _snapped(system, U + minimize_affine(curvature, gradient[..., None], low, high)[..., 0])
    return U


def _snapped(system: System, U: Array) -> Array:
    """Put an input that rounding has left beside its limit exactly on it."""
    for side in system.control_bounds or ():
        U = np.where(np.isclose(U, side, rtol=1e-12, atol=1e-14 * np.abs(U).max()), side, U)
    return system.clip(U)
