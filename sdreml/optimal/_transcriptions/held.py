"""A sampled problem, in steps of k whole samples: F = (z⁺ − z)/T, h = kT and θ = (k − 1)/2k.

The rule's point ζ is then the mean of the step's samples. A step of one sample is exact. A longer
one has an error of second order, and for a linear system none in the cost-to-go. So the grid
follows the path, and a short sample time takes no more steps than continuous time does.
"""

import numpy as np

from ..._system import System
from ..._utils import Array
from ..._utils.linalg import invert_in_place, small_matvec
from ...runtime._output_stage import OutputStage
from .._feasibility import peak_at_nodes
from .._path import Batch, Iterate, Nodes, Path, Solved
from .._riccati_pass import Moves, Policy
from . import mesh
from .hard import HardLimits
from .theta import ThetaRule

# Its paths are not extrapolated, so steps hold this share of what the midpoint rule's do.
_SPACING_FACTOR = 0.7

# The estimated relative error that the finer grid may have in its cost.
_COST_ERROR = 3e-4


class Held(ThetaRule):
    @property
    def tolerance(self) -> float:
        """A path's own inputs are the labels, and so must be nearer than a costate need be."""
        return 1e-6 if self.system.constraints is None else super().tolerance

    def shares(self, h: Array) -> Array:
        period = self.system.flow.sampling.period
        return (0.5 - 0.5 * period / np.maximum(h, period))[..., None]

    def moves(self, batch: Batch) -> Moves | None:
        if (sides := self._move_limits(batch.h, batch.x[:-1])) is None:
            return None
        is_real = batch.h[..., None] > 0
        return Moves(
            np.where(is_real, sides[0] - batch.u, -np.inf),
            np.where(is_real, sides[1] - batch.u, np.inf),
        )

    def remesh(self, paths: list[Path], spacing: float) -> list[Path]:
        wanted = mesh.remesh(self.at_level(0).system, paths, _SPACING_FACTOR * spacing)
        return [self._on_samples(path, own.t) for path, own in zip(paths, wanted)]

    def bisect(self, path: Path) -> Path:
        return self._on_samples(path, mesh.bisect(path).t)

    def extrapolated(self, coarse: Iterate, fine: Iterate) -> Solved | None:
        """Some steps are single samples and stay so, and the error then follows no one power."""
        error = (coarse.cost - fine.cost) / 3
        if abs(error) > _COST_ERROR * abs(fine.cost) + 1e-18 * self.system.scales.typical_cost:
            return None
        return Solved(fine.path, fine.to_go * (1 - error / (fine.cost or 1.0)), fine.costate)

    def nodes(self, solved: list[Solved]) -> list[Nodes]:
        """The rows are at ζ, where a step's input is the optimal one."""
        results = []
        for path, value, costate in solved:
            shares, n = self.shares(path.h), self.system.n_states
            way = shares * np.diff(path.x, axis=0)
            Z, at_means = path.x[:-1] + way, costate[:-1] + shares * np.diff(costate, axis=0)
            nodes = Nodes(
                t=path.t[:-1] + shares[:, 0] * path.h,
                x=Z,
                u=OutputStage.of(self.system)(Z, path.u),
                value=value[:-1] + ((costate[:-1] + at_means) * way[:, :n]).sum(axis=1) / 2,
                costate=at_means,
                is_trusted=np.ones(len(Z), bool),
                source=Solved(path, value, costate),
            )
            results.append(nodes)
        return results

    def solved_of(self, nodes: Nodes) -> Solved:
        h = np.full(len(nodes.t) - 1, self.system.flow.sampling.period)
        return nodes.source or Solved(Path(h, nodes.x, nodes.u[:-1]), nodes.value, nodes.costate)

    def input_jacobian(
        self, policy: Policy, batch: Batch, at: tuple[Array, Array], U: Array, costate: Array
    ) -> Array:
        return self._gains(policy, batch, at)

    def _gains(self, policy: Policy, batch: Batch, at: tuple[Array, ...]) -> Array:
        """The policy's gain is by z, and ∂ζ/∂z = I + θ(Φ − I) for the loop's transition Φ."""
        steps, members = np.minimum(at[0], np.count_nonzero(batch.h, axis=0)[at[1]] - 1), at[1]
        (n, m), transition = self.system.lqr.nominal.B.shape, policy.transition[steps, members]
        gain = policy.law[steps, members][..., :n]
        loop = transition[..., m:-1] + transition[..., :m] @ gain
        by_start = np.eye(n) + self.shares(batch.h[steps, members])[..., None] * (loop - np.eye(n))
        return gain @ invert_in_place(by_start)

    def tracking_law(self, batch: Batch) -> tuple[Array, Array]:
        system, (n_steps, count, m), n = self.system, batch.u.shape, self.system.n_states
        at = tuple(np.indices((n_steps, count)).reshape(2, -1))
        gains = np.nan_to_num(self._gains(self.at_level(0).subproblem(batch), batch, at))
        gains = gains.reshape(n_steps, count, m, n)
        way = (self.shares(batch.h) * np.diff(batch.x, axis=0))[..., :n]
        inputs = np.concatenate([batch.u - small_matvec(gains, way), batch.u[-1:]])
        # LQR takes over from each path's last node.
        is_over = np.pad(batch.h, ((0, 1), (0, 0))) == 0
        inputs[is_over] = system.lqr.control(batch.x[is_over])
        return inputs, np.concatenate([gains, gains[-1:]])

    def _move_limits(self, h: Array, starts: Array) -> tuple[Array, Array] | None:
        """A step's input is the mean over its k samples, and so (k + 1)/2 moves from the last."""
        sampling = self.system.flow.sampling
        if (box := sampling.move_bounds) is None:
            return None
        previous, n_moves = (
            self.system.layout.split(starts)[1],
            (h[..., None] / sampling.period + 1) / 2,
        )
        return previous + n_moves * box.low, previous + n_moves * box.high

    def _on_samples(self, path: Path, times: Array) -> Path:
        """The first step is a single sample, so that the start's own input is exact."""
        period = self.system.flow.sampling.period
        numbers = np.unique(np.append(np.round(times / period), 1))
        path = mesh.resample(path, period * numbers)._replace(h=period * np.diff(numbers))
        sides = self._move_limits(path.h, path.x[:-1])
        return (
            path
            if sides is None
            else path._replace(u=self.system.actuator.clip(np.clip(path.u, *sides)))
        )


class HardHeld(HardLimits, Held):
    def softened_by(self, system: System) -> Held:
        return Held(system)

    def peak(self, path: Path) -> float:
        return peak_at_nodes(self.system, path)
