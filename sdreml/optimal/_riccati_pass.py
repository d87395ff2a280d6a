"""The linear-quadratic subproblem of SQP, solved on plain arrays for T steps of B paths.

Changes are written in homogeneous coordinates, w = (δu, δx, 1), so that one matrix holds a
Hessian, a gradient and a constant. With the cost-to-go ξᵀSξ in ξ = (δx, 1), each step is

    Q = L + ZᵀSZ,    δu = argmin wᵀQw = K·δx + k,    S = Q with that δu put in,

where wᵀLw is the step's cost and Zw is the next ξ.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._utils import Array
from .._utils.linalg import is_positive_definite, small_matvec, transpose, transposed_copy
from ._box_qp import minimize_affine
from ._path import flat

Limits: TypeAlias = tuple[Array, Array] | None


class Stages(NamedTuple):
    """L, of shape (…, m + n + 1, m + n + 1), and Z, (…, n + 1, m + n + 1)."""

    cost: Array
    transition: Array


class Moves(NamedTuple):
    """Limits on δu, each (T, B, m), which move with the previous input at the end of δx."""

    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Policy:
    """The solution of the subproblem."""

    #: (K, k), of shape (T, B, m, n + 1).
    law: Array
    transition: Array
    #: ∂J/∂x at each node: (T + 1, B, n).
    costate: Array
    #: What the whole step, with its repair of the dynamics, takes off the cost from each node on.
    saving: Array
    #: The part of that which is due to better inputs. It is zero where the first-order conditions
    #: hold from that node on, and NaN where the subproblem has no minimum.
    reduction_to_go: Array
    #: ∂²J/∂x² at each node, (T + 1, B, n, n), if it was asked for.
    hessian: Array | None
    moves: Moves | None = None

    @property
    def predicted_reduction(self) -> Array:
        return self.reduction_to_go[0]


def backward_pass(
    stages: Stages,
    final: Array,
    U: Array,
    limits: Limits,
    moves: Moves | None = None,
    *,
    keep_hessian: bool = False,
) -> Policy:
    """Minimise the stages' cost plus ξᵀ·final·ξ, with U + δu within the limits."""
    (n_steps, count, m), n = U.shape, final.shape[-1] - 1
    law = np.empty((n_steps, count, m, n + 1))
    by_input = np.empty((n_steps, count, m, m + 1))
    last_columns = np.empty((n_steps + 1, count, n + 1))
    hessian = np.empty((n_steps + 1, count, n, n)) if keep_hessian else None
    room = None if limits is None else (limits[0] - U, limits[1] - U)

    if moves is not None:
        fixed = room or (-np.inf, np.inf)
        room = np.clip(moves.low, *fixed), np.clip(moves.high, *fixed)
        limits = U + room[0], U + room[1]

    def record(node: int, S: Array) -> None:
        last_columns[node] = S[:, :, n]
        if hessian is not None:
            hessian[node] = 2 * S[:, :n, :n]

    record(n_steps, S := final)
    for k in reversed(range(n_steps)):
        Z = stages.transition[k]
        Q = stages.cost[k] + transposed_copy(Z) @ (S @ Z)
        Q_uu, Q_ux = Q[:, :m, :m], Q[:, :m, m:]
        low, high = (None, None) if room is None else (room[0][k], room[1][k])
        law[k] = step = minimize_affine(Q_uu, Q_ux, low, high)
        if moves is not None:
            is_moving = (step[..., n] == moves.low[k]) | (step[..., n] == moves.high[k])
            if is_moving.any():
                # Such an input follows the previous one, and the others answer to that.
                following = is_moving[..., None] * np.eye(m, n + 1, k=n - m)
                law[k] = step = following + minimize_affine(
                    Q_uu, Q_ux + Q_uu @ following, low, high
                )
        # S = Q_xx + LᵀQ_uuL + LᵀQ_ux + Q_uxᵀL; taking the symmetric part supplies the last.
        S = Q[:, m:, m:] + transposed_copy(step) @ (Q_uu @ step + 2 * Q_ux)
        S = 0.5 * (S + transpose(S))
        by_input[k, :, :, :m], by_input[k, :, :, m] = Q_uu, Q_ux[:, :, n]
        record(k, S)

    Q_uu, gradient, feedforward = by_input[..., :m], by_input[..., m], law[..., n]
    change = (feedforward * (2 * gradient + small_matvec(Q_uu, feedforward))).sum(axis=2)
    has_minimum = _is_convex(Q_uu, _is_free(U + feedforward, limits) | _is_free(U, limits))
    reduction = np.vstack([np.where(has_minimum, -change, np.nan), np.zeros(count)])
    return Policy(
        law=law,
        transition=stages.transition[:, :, :n],
        costate=2 * last_columns[..., :n],
        saving=-last_columns[..., n],
        reduction_to_go=np.cumsum(reduction[::-1], axis=0)[::-1],
        hessian=hessian,
        moves=moves,
    )


def forward_pass(
    policy: Policy, members: Array, step_length: Array, U: Array, limits: Limits
) -> tuple[Array, Array]:
    """Apply δu = K·δx + step_length·k to the inputs U of `members`; return δx and the new U."""
    (n_steps, count, m), U = U.shape, U.copy()
    changes = np.zeros((n_steps + 1, count, policy.transition.shape[-1]))
    changes[..., -1] = step_length
    rows = slice(None) if np.array_equal(members, np.arange(policy.law.shape[1])) else members
    for k, w in enumerate(changes[:-1]):
        u = U[k] + small_matvec(policy.law[k, rows], w[:, m:])
        if policy.moves is not None:
            low, high = (U[k] + side[k, rows] + w[:, -1 - m : -1] for side in policy.moves)
            u = np.minimum(np.maximum(u, low), high)
        u = u if limits is None else np.minimum(np.maximum(u, limits[0]), limits[1])
        w[:, :m], U[k] = u - U[k], u
        changes[k + 1, :, m:-1] = small_matvec(policy.transition[k, rows], w)
    return changes[..., m:-1], U


def _is_free(U: Array, limits: Limits) -> Array:
    return np.ones(U.shape, bool) if limits is None else (limits[0] < U) & (limits[1] > U)


def _is_convex(Q_uu: Array, is_free: Array) -> Array:
    """Test each step for a positive definite Q_uu in the inputs that are free."""
    m = Q_uu.shape[-1]
    matrices = flat(np.where(is_free[..., None] & is_free[..., None, :], Q_uu, np.eye(m)))
    is_positive = matrices[:, 0, 0] > 0 if m == 1 else is_positive_definite(matrices)
    return is_positive.reshape(Q_uu.shape[:2])
