"""The Hamiltonian H = ℓ + λᵀF of a problem in continuous time, and the input that minimises it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._system import System
from ..._utils import Array, or_nan
from ..._utils.linalg import invert_in_place, is_positive_definite, small_matvec, transpose
from .._box_qp import minimize_affine
from .._variants import penalty_of
from .interface import Curvature

# For a model that is not affine in u: Newton's steps on an input that is already near.
_N_ITERATIONS, _N_ITERATIONS_AT_WALLS = 3, 10
# The share of the cost's curvature that the Hamiltonian must keep, to count as convex.
_LEAST_CONVEXITY = 0.2


def model_hessian(system: System, X: Array, U: Array, curvature: Curvature) -> Array:
    """Return the Hessian that SQP's model has at each row."""
    m, shape = U.shape[1], (U.shape[1] + system.n_states,) * 2
    convex = np.broadcast_to(
        or_nan(system.running_cost.convex_hessian, shape, X, U), (len(X), *shape)
    )
    H, multipliers = convex.copy(), curvature.multipliers
    if (is_newton := multipliers.any(axis=1)).any():
        stacks = X[is_newton], U[is_newton], multipliers[is_newton]
        H[is_newton] = or_nan(_hessian_of(system), shape, *stacks)
    if (rows := is_newton & curvature.is_projected).any():
        H[rows] = projected(system, H[rows], convex[rows])
    # Under a delay, an input costs nothing in its own sample.
    price = convex[:, :m, :m] if not system.timing.is_sampled else 2 * system.lqr.nominal.R
    H[:, :m, :m] += curvature.damping[:, None, None] * price
    return H


def projected(system: System, H: Array, convex: Array) -> Array:
    """Return the nearest Hessians that are no flatter than a share of `convex`, in LQR's units."""
    units = np.concatenate([system.scales.input_scale, system.domain.scale])
    units = np.outer(units, units)
    values, axes = np.linalg.eigh(np.nan_to_num(H - _LEAST_CONVEXITY * convex) * units)
    return (
        _LEAST_CONVEXITY * convex
        + (axes * np.maximum(values, 0)[:, None]) @ transpose(axes) / units
    )


def best_input_jacobian(
    system: System, X: Array, U: Array, costate: Array, value_hessian: Array
) -> Array:
    """Differentiate ∂H/∂u = 0, with ∂λ/∂x = ∂²V/∂x². For the inputs that are not at a limit,

    H_uu·∂u/∂x = −(H_ux + F_uᵀ·∂²V/∂x²).
    """
    m = system.n_controls
    by_input = model_hessian(system, X, U, Curvature.plain(costate))[:, :m]
    H_uu, H_ux = by_input[:, :, :m], by_input[:, :, m:]
    B = or_nan(system.dynamics.input_jacobian, (system.n_states, m), X, U)
    right = H_ux + transpose(B) @ value_hessian
    is_free = system.actuator.is_free(U)[..., None]
    return -invert_in_place(np.where(is_free, H_uu, np.eye(m))) @ (right * is_free) * is_free


def best_inputs(system: System, X: Array, costate: Array, U: Array) -> Array:
    """Minimise H over the inputs within their limits, by Newton's method from U."""
    if system.dynamics.is_affine and system.running_cost.is_quadratic_in_u:
        return _snapped(system, U + convex_step(system, X, U, costate))
    m = system.n_controls
    for _ in range(_N_ITERATIONS if penalty_of(system) is None else _N_ITERATIONS_AT_WALLS):
        convex = _input_weight(system, X, U)
        H_uu = or_nan(_hessian_of(system), (m + system.n_states,) * 2, X, U, costate)[:, :m, :m]
        # Where that has no minimum, as at a switch between limits, the path's own input stays.
        is_convex = is_positive_definite(H_uu - _LEAST_CONVEXITY * convex)[:, None]
        step = _step(system, X, U, costate, np.where(is_convex[..., None], H_uu, convex))
        U = _snapped(system, U + is_convex * step)
    return U


def convex_step(system: System, X: Array, U: Array, costate: Array) -> Array:
    """Return Gauss–Newton's step toward the least H, which is exact for an affine model."""
    return _step(system, X, U, costate, _input_weight(system, X, U))


def _input_weight(system: System, X: Array, U: Array) -> Array:
    m = system.n_controls
    return np.broadcast_to(system.running_cost.convex_hessian(X, U)[:, :m, :m], (len(X), m, m))


def _step(system: System, X: Array, U: Array, costate: Array, H_uu: Array) -> Array:
    m, limits = system.n_controls, system.limits
    B = or_nan(system.dynamics.input_jacobian, (system.n_states, m), X, U)
    H_u = system.running_cost.gradient(X, U)[:, :m] + small_matvec(transpose(B), costate)
    low, high = (None, None) if limits is None else (limits.low - U, limits.high - U)
    return np.nan_to_num(minimize_affine(H_uu, H_u[..., None], low, high)[..., 0])


def _snapped(system: System, U: Array) -> Array:
    """Put an input that rounding has left beside its limit exactly on it."""
    for side in system.actuator.sides or ():
        U = np.where(np.isclose(U, side, rtol=1e-12, atol=1e-14 * np.abs(U).max()), side, U)
    return system.actuator.clip(U)


def _hessian_of(system: System) -> Callable[[Array, Array, Array], Array]:
    return partial(system.dynamics.hamiltonian_hessian, system.running_cost)
