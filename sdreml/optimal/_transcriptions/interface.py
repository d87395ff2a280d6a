"""What the solver asks of a transcription. It knows the problem through nothing else."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..._system import System
from ..._utils import Array, row_slices, small_matvec
from ..._utils.deadline import tick
from .._path import Batch, Iterate, Nodes, Path, Solved
from .._riccati_pass import Moves, Policy, Stages, backward_pass
from .._variants import less_accurate, with_rounded_kinks
from .barrier import add_barrier

# Numbers in the stages that are made at once. More would leave the cache; fewer cost more calls.
_BLOCK_SIZE = 2**16
# The share of its range over which a kink is rounded off on the coarsest grids.
_FIRST_BAND = 2e-2


class Steps(NamedTuple):
    """Some steps as rows: each of length h, from `start` to `end`, under the input u."""

    h: Array
    start: Array
    end: Array
    u: Array


class Curvature(NamedTuple):
    """Which Hessian each member's quadratic model has; or, as rows, each step's."""

    #: Of the defects, (T, B, n). Where they are zero the model is Gauss–Newton's, with linear
    #: dynamics and the cost's convex stand-in. Elsewhere it is Newton's.
    multipliers: Array
    #: Whether Newton's Hessian loses its negative eigenvalues.
    is_projected: Array
    #: The multiple of the cost's curvature in u that is added.
    damping: Array
    #: The weight of a barrier at the limits, whose curvature alone is added.
    barrier: Array

    @classmethod
    def plain(cls, multipliers: Array) -> Self:
        """For multipliers (T, B, n), or for rows (N, n)."""
        count = multipliers.shape[-2]
        return cls(multipliers, np.zeros(count, bool), np.zeros(count), barrier=np.zeros(count))

    def of_steps(self, block: slice, chosen: Array) -> Self:
        members = np.nonzero(chosen)[1]
        rows = self.multipliers[block][chosen]
        return type(self)(
            rows, self.is_projected[members], self.damping[members], self.barrier[members]
        )


@dataclass(frozen=True, eq=False)
class Transcription(ABC):
    """Minimise Σ ℓₖ + eᵀPe at the end, over nodes and inputs, subject to defects cₖ = 0."""

    system: System

    @property
    def tolerance(self) -> float:
        """The predicted reduction, as a share of the cost, at which a path is an answer."""
        return 1e-5

    @abstractmethod
    def defects_and_costs(self, steps: Steps) -> tuple[Array, Array]:
        """Return cₖ, of shape (N, n), and ℓₖ, (N,); NaN where the model fails."""

    @abstractmethod
    def multipliers(self, costate: Array, h: Array) -> Array:
        """Return the multiplier of each step's defect, from the costates at the nodes."""

    @abstractmethod
    def stages(self, steps: Steps, curvature: Curvature) -> Stages:
        """Return each step's quadratic model."""

    @abstractmethod
    def remesh(self, paths: list[Path], spacing: float) -> list[Path]:
        """Return each path on a grid that suits it, with `spacing` of the mesh monitor a step."""

    @abstractmethod
    def bisect(self, path: Path) -> Path:
        """Halve every step that can be halved."""

    @abstractmethod
    def extrapolated(self, coarse: Iterate, fine: Iterate) -> Solved | None:
        """Return the optimum from a grid and its bisection; None if they differ by too much."""

    @abstractmethod
    def nodes(self, solved: list[Solved]) -> list[Nodes]:
        """Return rows along each optimum, with their optimal inputs."""

    @abstractmethod
    def solved_of(self, nodes: Nodes) -> Solved:
        """Return the path that such rows, or a loop's, lie on."""

    @abstractmethod
    def input_jacobian(
        self, policy: Policy, batch: Batch, at: tuple[Array, Array], U: Array, costate: Array
    ) -> Array:
        """Return ∂u/∂x at some (nodes, members), from Newton's policy with its Hessian."""

    @abstractmethod
    def tracking_law(self, batch: Batch) -> tuple[Array, Array]:
        """Return inputs (T + 1, B, m) and gains (T + 1, B, m, n) that follow each path."""

    def at_level(self, level: int) -> "Transcription":
        """Return the transcription for a grid that has been halved so many times."""
        return replace(self, system=self.rounded(level))

    def for_search(self) -> "Transcription":
        """Return the transcription for the coarse grids of the search."""
        return replace(self, system=less_accurate(self.system)).at_level(0)

    def rounded(self, level: int) -> System:
        """Return the system with its model's kinks rounded off.

        That error falls as the grid's does, so the same check bounds it, and the same
        extrapolation removes it.
        """
        return with_rounded_kinks(self.system, _FIRST_BAND / 4**level)

    def overshoot(self, path: Path, level: int) -> float:
        """Return how far a path is beyond the hard limits of a level, in units of their ranges."""
        return -np.inf

    def moves(self, batch: Batch) -> Moves | None:
        return None

    def final_cost(self, batch: Batch) -> Array:
        return batch.terminal_weight * self.system.lqr.cost(batch.x[-1])

    def subproblem(self, batch: Batch, curvature: Curvature | None = None) -> Policy:
        """Solve the quadratic model around each path; by default Gauss–Newton's."""
        system, (n_steps, count, m), n = self.system, batch.u.shape, self.system.n_states
        size, curvature = m + n + 1, curvature or Curvature.plain(np.zeros((n_steps, count, n)))
        cost, transition = (np.empty((n_steps, count, rows, size)) for rows in (size, n + 1))
        # A step of length zero changes nothing, and leaves its input alone.
        is_real = batch.h > 0
        cost[~is_real] = np.diag(np.arange(size) < m)
        transition[~is_real] = np.eye(n + 1, size, k=m)
        for block in row_slices(n_steps, count * size**2, _BLOCK_SIZE):
            tick()
            real = is_real[block]
            steps, own = steps_of(batch, block, real), curvature.of_steps(block, real)
            stages = self.stages(steps, own)
            if own.barrier.any():
                add_barrier(system, stages, steps.end, steps.u, own.barrier)
            cost[block][real], transition[block][real] = stages
        final = np.zeros((count, n + 1, n + 1))
        final[:, :n, :n] = P = system.lqr.at(batch.x[-1])[0]
        final[:, :n, n] = final[:, n, :n] = small_matvec(P, system.set_point.offset(batch.x[-1]))
        final *= batch.terminal_weight[:, None, None]
        stages, limits = Stages(cost, transition), system.actuator.sides
        return backward_pass(stages, final, batch.u, limits, self.moves(batch))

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
