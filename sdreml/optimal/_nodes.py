"""What an optimal path says at its nodes: the cost-to-go, the input, and their derivatives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._system.system import System
from .._utils.linalg import is_positive_definite, small_matvec, transpose
from .._utils.validation import Array
from ._box_qp import minimize_affine
from ._path import Bundle, Path
from ._refine import Answer
from ._riccati_pass import sweep
from ._sqp import similar_lengths
from ._transcriptions.mesh import interpolate

# For a model that is not affine in u: Newton's steps on an input that is already near, and the
# share of R's curvature that the Hamiltonian must keep for them.
_N_ITERATIONS, _LEAST_CONVEXITY = 3, 0.2


class Nodes(NamedTuple):
    """Rows along one optimal trajectory."""

    t: Array
    x: Array
    u: Array
    value: Array
    costate: Array


def read_nodes(system: System, answer: Answer) -> Nodes:
    path = answer.path
    t = path.t
    nearby = interpolate(t, (t[:-1] + t[1:]) / 2, path.u)
    return Nodes(
        t=t,
        x=path.x,
        u=best_inputs(system, path.x, answer.costate, nearby),
        value=answer.value,
        costate=answer.costate,
    )


def input_jacobians(system: System, solved: list[Nodes], rows: list[Array]) -> list[Array]:
    """Return ∂u/∂x, (len(rows), m, n), at the chosen rows of each trajectory.

    Differentiate ∂H/∂u = 0, with H = ℓ + λᵀF and ∂λ/∂x = ∂²V/∂x²:

        H_uu·∂u/∂x = −(H_ux + F_uᵀ·∂²V/∂x²),   for the inputs that are not at a limit.

    ∂²V/∂x² comes from one sweep that counts the curvature of the dynamics.
    """
    paths = [Path(h=np.diff(s.t), x=s.x, u=(s.u[:-1] + s.u[1:]) / 2) for s in solved]
    slopes: dict[int, Array] = {}
    for members in similar_lengths(system, paths):
        bundle = Bundle.of([paths[i] for i in members], pull=np.ones(len(members)))
        steps = np.arange(len(bundle.x))
        costate = np.stack([solved[i].costate.take(steps, 0, mode="clip") for i in members], axis=1)
        damping = np.zeros(len(members))
        hessian = sweep(system, bundle, damping=damping, costate=costate, keep_hessian=True).hessian
        assert hessian is not None
        for column, i in enumerate(members):
            slopes[i] = _slopes_at(system, solved[i], rows[i], hessian[rows[i], column])
    return [slopes[i] for i in range(len(solved))]


def _slopes_at(system: System, nodes: Nodes, rows: Array, value_hessian: Array) -> Array:
    X, U, m = nodes.x[rows], nodes.u[rows], system.n_controls
    by_input = system.dynamics.input_curvature(X, U, nodes.costate[rows])
    by_input = by_input + system.running_cost.hessian(X, U)[:, :m]
    H_uu, H_ux = by_input[:, :, :m], by_input[:, :, m:]
    pull = H_ux + transpose(system.dynamics.input_jacobian(X, U)) @ value_hessian
    is_free = system.is_free(U)[..., None]
    return -np.linalg.solve(np.where(is_free, H_uu, np.eye(m)), pull * is_free) * is_free


def best_inputs(system: System, X: Array, costate: Array, U: Array) -> Array:
    """Minimise ℓ + λᵀF over the inputs within their limits, by Newton's method from U."""
    m, limits, dynamics = system.n_controls, system.limits, system.dynamics
    weight = np.broadcast_to(2 * system.running_cost.weights(X)[:, :m, :m], (len(X), m, m))
    for _ in range(1 if dynamics.is_affine else _N_ITERATIONS):
        push = small_matvec(transpose(dynamics.input_jacobian(X, U)), costate)
        slope, curvature = system.running_cost.gradient(X, U)[:, :m] + push, weight
        if not dynamics.is_affine:
            curvature = weight + dynamics.input_curvature(X, U, costate)[:, :, :m]
            # Where that has no minimum, as at a switch between limits, the path's own input stays.
            is_convex = is_positive_definite(curvature - _LEAST_CONVEXITY * weight)[:, None]
            slope, curvature = slope * is_convex, np.where(is_convex[..., None], curvature, weight)
        low, high = (None, None) if limits is None else (limits.low - U, limits.high - U)
        U = _snapped(system, U + minimize_affine(curvature, slope[..., None], low, high)[..., 0])
    return U


def _snapped(system: System, U: Array) -> Array:
    """Put an input that rounding has left beside its limit exactly on it."""
    for side in system.control_bounds or ():
        U = np.where(np.isclose(U, side, rtol=1e-12, atol=1e-14 * np.abs(U).max()), side, U)
    return system.clip(U)
