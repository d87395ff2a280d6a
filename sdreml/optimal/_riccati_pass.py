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
from .._utils.linalg import is_positive_definite, small_matvec, transposed_copy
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
    #: Half of ∂²J/∂x² at each node: (T + 1, B, n, n).
    P: Array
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
) -> Policy:
    """Minimise the stages' cost plus ξᵀ·final·ξ, with U + δu within the limits."""
    (n_steps, count, m), n = U.shape, final.shape[-1] - 1
    law = np.empty((n_steps, count, m, n + 1))
    Q, S = np.empty_like(stages.cost), np.empty((n_steps + 1, *final.shape))
    room = None if limits is None else (limits[0] - U, limits[1] - U)

    if moves is not None:
        fixed = room or (-np.inf, np.inf)
        room = np.clip(moves.low, *fixed), np.clip(moves.high, *fixed)
        limits = U + room[0], U + room[1]

    # The count of NumPy calls in this loop sets the solver's time on small problems.
    S[n_steps], Q_uu, Q_ux = final, Q[..., :m, :m], Q[..., :m, m:]
    Q_by_u, Q_by_x, Z = Q[..., :m], Q[..., m:], stages.transition
    for k in reversed(range(n_steps)):
        np.add(stages.cost[k], transposed_copy(Z[k]) @ (S[k + 1] @ Z[k]), out=Q[k])
        low, high = (None, None) if room is None else (room[0][k], room[1][k])
        step = minimize_affine(Q_uu[k], Q_ux[k], low, high)
        if moves is not None:
            is_moving = (step[..., n] == moves.low[k]) | (step[..., n] == moves.high[k])
            if is_moving.any():
                # Such an input follows the previous one, and the others answer to that.
                following = is_moving[..., None] * np.eye(m, n + 1, k=n - m)
                step = following + minimize_affine(
                    Q_uu[k], Q_ux[k] + Q_uu[k] @ following, low, high
                )
        # S = MᵀQM, where M = [step; I] maps ξ to w.
        law[k], QM = step, Q_by_u[k] @ step + Q_by_x[k]
        np.add(QM[:, m:], transposed_copy(step) @ QM[:, :m], out=S[k])

    gradient, feedforward = Q_ux[..., n], law[..., n]
    change = (feedforward * (2 * gradient + small_matvec(Q_uu, feedforward))).sum(axis=2)
    has_minimum = _is_convex(Q_uu, _is_free(U + feedforward, limits) | _is_free(U, limits))
    reduction = np.vstack([np.where(has_minimum, -change, np.nan), np.zeros(count)])
    return Policy(
        law=law,
        transition=stages.transition[:, :, :n],
        costate=2 * S[..., :n, n],
        saving=-S[..., n, n],
        reduction_to_go=np.cumsum(reduction[::-1], axis=0)[::-1],
        P=S[..., :n, :n],
        moves=moves,
    )


def forward_pass(
    policy: Policy, members: Array, step_length: Array, U: Array, limits: Limits
) -> tuple[Array, Array]:
    """Apply δu = K·δx + step_length·k to the inputs U of `members`; return δx and the new U."""
    n_steps, count, m = U.shape
    changes = np.zeros((n_steps + 1, count, policy.transition.shape[-1]))
    changes[..., -1] = step_length
    rows = slice(None) if np.array_equal(members, np.arange(policy.law.shape[1])) else members
    law, transition = policy.law[:n_steps, rows], policy.transition[:n_steps, rows]
    low, high = (None, None) if limits is None else (limits[0] - U, limits[1] - U)
    moves = policy.moves and [side[:n_steps, rows] for side in policy.moves]
    # As columns, for matmul.
    w = changes[..., None]
    inputs, states = w[:, :, :m], w[:, :, m:]
    for k in range(n_steps):
        du = np.matmul(law[k], states[k], out=inputs[k])[..., 0]
        if moves is not None:
            previous = changes[k, :, -1 - m : -1]
            np.minimum(np.maximum(du, moves[0][k] + previous), moves[1][k] + previous, out=du)
        if low is not None and high is not None:
            np.minimum(np.maximum(du, low[k]), high[k], out=du)
        np.matmul(transition[k], w[k], out=states[k + 1, :, :-1])
    moved = U + (du := changes[:-1, :, :m])
    if limits is not None:
        # An input at a limit is exactly there.
        moved = np.where(du <= low, limits[0], np.where(du >= high, limits[1], moved))
    return changes[..., m:-1], moved


def _is_free(U: Array, limits: Limits) -> Array:
    return np.ones(U.shape, bool) if limits is None else (limits[0] < U) & (limits[1] > U)


def _is_convex(Q_uu: Array, is_free: Array) -> Array:
    """Test each step for a positive definite Q_uu in the inputs that are free."""
    m = Q_uu.shape[-1]
    matrices = flat(np.where(is_free[..., None] & is_free[..., None, :], Q_uu, np.eye(m)))
    is_positive = matrices[:, 0, 0] > 0 if m == 1 else is_positive_definite(matrices)
    return is_positive.reshape(Q_uu.shape[:2])
