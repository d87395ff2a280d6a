"""What the solver asks of a transcription. It knows the problem through nothing else."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..._system import System
from ..._utils import Array, row_slices, small_matvec
from .._path import Batch, Nodes, Path
from .._riccati_pass import Policy, Stages, backward_pass

# Numbers in the stages that are made at once. More would leave the cache; fewer cost more calls.
_BLOCK_SIZE = 2**16


class Steps(NamedTuple):
    """Some steps as rows: each of length h, from `start` to `end`, under the input u."""

    h: Array
    start: Array
    end: Array
    u: Array


@dataclass(frozen=True, eq=False)
class Transcription(ABC):
    """Minimise Σ ℓₖ + eᵀPe at the end, over nodes and inputs, subject to defects cₖ = 0."""

    system: System
    #: The power of the step's length that its error goes with; None if it cannot be refined.
    order: ClassVar[int | None]

    @abstractmethod
    def defects_and_costs(self, steps: Steps) -> tuple[Array, Array]:
        """Return cₖ, of shape (N, n), and ℓₖ, (N,); NaN where the model fails."""

    @abstractmethod
    def multipliers(self, costate: Array) -> Array:
        """Return the multiplier of each step's defect, from the costates at the nodes."""

    @abstractmethod
    def stages(self, steps: Steps, damping: Array, multipliers: Array) -> Stages:
        """Return each step's quadratic model.

        Where its multipliers are zero, that is Gauss–Newton's: the dynamics are taken as linear,
        and the cost as convex. Elsewhere it is Newton's. `damping` adds that multiple of the
        cost's curvature in u.
        """

    @abstractmethod
    def remesh(self, path: Path, spacing: float) -> Path:
        """Return the path on a grid that suits it, with `spacing` of the mesh monitor a step."""

    @abstractmethod
    def inputs_at(self, X: Array, costate: Array, nearby: Array) -> Array:
        """Return the optimal inputs at points of a path, given its own inputs `nearby`."""

    @abstractmethod
    def input_jacobian(self, nodes: Nodes, rows: Array, policy: Policy, member: int) -> Array:
        """Return ∂u/∂x at some rows, (len(rows), m, n), from Newton's policy with its Hessian."""

    def final_cost(self, batch: Batch) -> Array:
        return batch.terminal_weight * self.system.lqr_cost(batch.x[-1])

    def subproblem(
        self,
        batch: Batch,
        damping: Array | float = 0.0,
        costate: Array | None = None,
        *,
        keep_hessian: bool = False,
    ) -> Policy:
        """Solve the quadratic model: Newton's for each member whose `costate` is not zero."""
        system, (n_steps, count, m), n = self.system, batch.u.shape, self.system.n_states
        size, damping = m + n + 1, np.broadcast_to(damping, batch.h.shape)
        costate = np.zeros((n_steps + 1, count, n)) if costate is None else costate
        multipliers = self.multipliers(costate)
        cost, transition = (np.empty((n_steps, count, rows, size)) for rows in (size, n + 1))
        # A step of length zero changes nothing, and leaves its input alone.
        is_real = batch.h > 0
        cost[~is_real] = np.diag(np.arange(size) < m)
        transition[~is_real] = np.eye(n + 1, size, k=m)
        for block in row_slices(n_steps, count * size**2, _BLOCK_SIZE):
            real = is_real[block]
            cost[block][real], transition[block][real] = self.stages(
                steps_of(batch, block, real), damping[block][real], multipliers[block][real]
            )

        final = np.zeros((count, n + 1, n + 1))
        final[:, :n, :n] = P = system.lqr_at(batch.x[-1])[0]
        final[:, :n, n] = final[:, n, :n] = small_matvec(P, system.set_point.offset(batch.x[-1]))
        final *= batch.terminal_weight[:, None, None]
        stages, limits = Stages(cost, transition), system.control_bounds
        return backward_pass(stages, final, batch.u, limits, keep_hessian=keep_hessian)

    def evaluate(self, batch: Batch) -> tuple[Array, Array]:
        """Return the defects, (T, B, n), and the steps' costs with the final one, (T + 1, B)."""
        is_real = batch.h > 0
        defects, costs = np.zeros((*is_real.shape, self.system.n_states)), np.zeros(is_real.shape)
        steps = steps_of(batch, slice(None), is_real)
        defects[is_real], costs[is_real] = self.defects_and_costs(steps)
        return defects, np.vstack([costs, self.final_cost(batch)])


def steps_of(batch: Batch, block: slice, chosen: Array) -> Steps:
    parts = batch.h, batch.x[:-1], batch.x[1:], batch.u
    return Steps._make(part[block][chosen] for part in parts)
