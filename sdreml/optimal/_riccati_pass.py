"""The backward pass: the best change of inputs for a quadratic model around each path.

Changes are written in homogeneous coordinates, w = (δu, δx, 1), so that one matrix holds a
Hessian, a gradient and a constant. With the cost-to-go ξᵀSξ in ξ = (δx, 1), each step is

    Q = L + ZᵀSZ,    δu = argmin wᵀQw = K·δx + k,    S = Q with that δu put in,

where wᵀLw is the step's cost and Zw is the next ξ.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._system.system import System
from .._utils.guard import or_nan
from .._utils.linalg import diagonal, invert_in_place, is_positive_definite, small_matvec, transpose
from .._utils.resources import row_slices
from .._utils.validation import Array
from ._box_qp import minimize_affine
from ._path import Bundle, flat

# Numbers in one stack of step matrices. More would leave the cache; fewer cost more calls.
_BLOCK_SIZE = 2**16


@dataclass(frozen=True, eq=False)
class Policy:
    """The result of a sweep over T steps of B members."""

    #: (K, k), of shape (T, B, m, n + 1).
    law: Array
    #: The next state moves by transition·(δu, δx, 1): (T, B, n, m + n + 1).
    transition: Array
    #: ∂J/∂x at each node: (T + 1, B, n).
    costate: Array
    #: What the whole step, with its repair of the dynamics, takes off the cost from each node on.
    saving: Array
    #: The part of the saving that is due to better inputs: (B,).
    #: It is zero where the first-order
    #: conditions hold, and NaN where the model has no minimum.
    decrement: Array
    #: ∂²J/∂x² at each node, (T + 1, B, n, n), if it was asked for.
    hessian: Array | None


class _StepModels(NamedTuple):
    cost: Array
    transition: Array


def sweep(
    system: System,
    bundle: Bundle,
    *,
    damping: Array,
    costate: Array | None = None,
    keep_hessian: bool = False,
) -> Policy:
    """Return the policy that minimises the model.

    Without `costate` the dynamics are taken as linear, which is Gauss–Newton. With it, their
    curvature counts too, which is Newton's method, for each member whose costate is not zero.
    `damping` (B,) adds that multiple of R to the cost of a change of input.
    """
    (n_steps, count, m), n = bundle.u.shape, system.n_states
    law = np.empty((n_steps, count, m, n + 1))
    transition = np.empty((n_steps, count, n, m + n + 1))
    by_input = np.empty((n_steps, count, m, m + 1))
    last_columns = np.empty((n_steps + 1, count, n + 1))
    hessian = np.empty((n_steps + 1, count, n, n)) if keep_hessian else None
    limits = system.limits
    room = None if limits is None else (limits.low - bundle.u, limits.high - bundle.u)

    def record(node: int, S: Array) -> None:
        last_columns[node] = S[:, :, n]
        if hessian is not None:
            hessian[node] = 2 * S[:, :n, :n]

    S = _final_model(system, bundle)
    record(n_steps, S)
    for block in reversed(row_slices(n_steps, count * (m + n + 1) ** 2, _BLOCK_SIZE)):
        models = _step_models(system, bundle, block, damping, costate)
        transition[block] = models.transition[:, :, :n]
        for k in reversed(range(block.start, block.stop)):
            Z = models.transition[k - block.start]
            Q = models.cost[k - block.start] + _transposed(Z) @ (S @ Z)
            Q_uu, Q_ux = Q[:, :m, :m], Q[:, :m, m:]
            low, high = (None, None) if room is None else (room[0][k], room[1][k])
            law[k] = step = minimize_affine(Q_uu, Q_ux, low, high)
            # S = Q_xx + LᵀQ_uuL + LᵀQ_ux + Q_uxᵀL; taking the symmetric part supplies the last.
            S = Q[:, m:, m:] + _transposed(step) @ (Q_uu @ step + 2 * Q_ux)
            S = 0.5 * (S + transpose(S))
            by_input[k, :, :, :m], by_input[k, :, :, m] = Q_uu, Q_ux[:, :, n]
            record(k, S)

    Q_uu, slope, feedforward = by_input[..., :m], by_input[..., m], law[..., n]
    change = (feedforward * (2 * slope + small_matvec(Q_uu, feedforward))).sum(axis=(0, 2))
    has_minimum = _is_convex(system, bundle, Q_uu, feedforward)
    return Policy(
        law=law,
        transition=transition,
        costate=2 * last_columns[..., :n],
        saving=-last_columns[..., n],
        decrement=np.where(has_minimum, -change, np.nan),
        hessian=hessian,
    )


def hamiltonian_hessian(system: System, X: Array, U: Array, costate: Array) -> Array:
    """Return the second derivative of ℓ + λᵀF by (u, x), of shape (N, m + n, m + n)."""
    m = U.shape[1]
    hessian = np.empty((len(X), m + system.n_states, m + system.n_states))
    hessian[:, :m] = by_input = system.dynamics.input_curvature(X, U, costate)
    hessian[:, m:, :m] = transpose(by_input[:, :, m:])
    hessian[:, m:, m:] = system.dynamics.state_curvature(X, U, costate)
    return hessian + system.running_cost.hessian(X, U)


def _final_model(system: System, bundle: Bundle) -> Array:
    n = system.n_states
    S = np.zeros((len(bundle), n + 1, n + 1))
    S[:, :n, :n] = P = system.lqr_at(bundle.x[-1])[0]
    S[:, :n, n] = S[:, n, :n] = small_matvec(P, system.set_point.offset(bundle.x[-1]))
    return S * bundle.pull[:, None, None]


def _step_models(
    system: System, bundle: Bundle, block: slice, damping: Array, costate: Array | None
) -> _StepModels:
    n, m = system.n_states, system.n_controls
    size, ends = m + n + 1, slice(block.start + 1, block.stop + 1)
    shape = bundle.h[block].shape
    is_real = bundle.h[block] > 0
    h, U = bundle.h[block][is_real], bundle.u[block][is_real]
    X = bundle.x[block][is_real]
    Z = (X + bundle.x[ends][is_real]) / 2

    # From z = x + (h/2)F(z, u): (I − (h/2)F_x)·δz = (h/2)F_u·δu + δx + defect.
    dynamics, half = system.dynamics, h[:, None] / 2
    implicit = -half[..., None] * or_nan(dynamics.state_jacobian, (n, n), Z, U)
    diagonal(implicit)[:] += 1
    inverse = invert_in_place(implicit)
    defect = half * or_nan(dynamics.rates, (n,), Z, U) - (Z - X)[:, :n]
    # G maps w to (δu, δz, 1).
    G = np.zeros((len(h), size, size))
    diagonal(G)[:] = 1
    G[:, m:-1, :m] = inverse @ (half[..., None] * or_nan(dynamics.input_jacobian, (n, m), Z, U))
    G[:, m:-1, m:-1] = inverse
    G[:, m:-1, -1] = small_matvec(inverse, defect)

    # The step's cost, in (δu, δz, 1).
    H = np.zeros_like(G)
    H[:, :-1, :-1] = or_nan(system.running_cost.weights, (m + n, m + n), Z)
    H[:, :-1, -1] = H[:, -1, :-1] = or_nan(system.running_cost.gradient, (m + n,), Z, U) / 2
    penalty = np.broadcast_to(damping, shape)[is_real][:, None, None] * H[:, :m, :m]
    if costate is not None:
        weights = (costate[block][is_real] + costate[ends][is_real]) / 2
        rows = weights.any(axis=1)
        if rows.any():
            stacks = Z[rows], U[rows], weights[rows]
            H[rows, :-1, :-1] = 0.5 * or_nan(
                lambda *parts: hamiltonian_hessian(system, *parts), (m + n, m + n), *stacks
            )
    H[:, :m, :m] += penalty
    H *= h[:, None, None]
    cost = _transposed(G) @ (H @ G)

    if not is_real.all():
        # A step of length zero changes nothing, and leaves its input alone.
        G, cost = _padded(G, is_real, np.ones(size)), _padded(cost, is_real, np.arange(size) < m)
    G, cost = G.reshape(*shape, size, size), cost.reshape(*shape, size, size)
    # The next state is 2z − x.
    transition = 2 * G[:, :, m:] - np.eye(n + 1, size, k=m)
    return _StepModels(cost=cost, transition=transition)


def _padded(matrices: Array, is_real: Array, filler_diagonal: Array) -> Array:
    padded = np.empty((*is_real.shape, *matrices.shape[1:]))
    padded[is_real], padded[~is_real] = matrices, np.diag(filler_diagonal)
    return padded


def _is_convex(system: System, bundle: Bundle, Q_uu: Array, feedforward: Array) -> Array:
    """Test each member for a positive definite Q_uu in the inputs that are free."""
    is_free = system.is_free(bundle.u + feedforward) | system.is_free(bundle.u)
    both_free = is_free[..., None] & is_free[..., None, :]
    matrices = flat(np.where(both_free, Q_uu, np.eye(system.n_controls)))
    is_positive = (
        matrices[:, 0, 0] > 0 if system.n_controls == 1 else is_positive_definite(matrices)
    )
    return np.asarray(is_positive.reshape(bundle.h.shape).all(axis=0))


def _transposed(M: Array) -> Array:
    """NumPy multiplies small stacks faster if they are contiguous."""
    return np.ascontiguousarray(transpose(M))
