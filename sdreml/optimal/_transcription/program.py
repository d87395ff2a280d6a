"""The nonlinear program on given grids: guesses go in, and results come out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._graph.compiled import as_kernel_array
from ..._loops.outcome import Path
from ..._system import System
from ..._system.rows import violates_constraints
from ..._utils import Array
from .._interior_point.batch import Batch, StageModel, StepData, TrajectoryData
from .._interior_point.direction import NewtonSystem
from .._interior_point.initialization import Guessed
from .._interior_point.solve import solve
from .._options import SolverOptions
from .._result import Result
from .prices import HIGH_PRICE, Pricing
from .results import results_of
from .stages import Stage

# A higher price is not tried where a violation already costs this many times the rest of the cost.
_MAX_PENALTY = 30
# The numbers that one batch may need, which bounds the memory.
_BATCH_SIZE = 2**22


class FirstIterate(NamedTuple):
    path: Path
    #: Those that have led to this path, which count toward the limit.
    n_iterations: int = 0
    #: An estimate at the nodes, with which the solve begins by Newton's method.
    costate: Array | None = None
    #: Whether it is near the solution, so that the barrier parameter can begin small.
    is_near: bool = False


@dataclass(frozen=True, eq=False)
class NonlinearProgram:
    system: System
    stage: Stage
    theta: Callable[[Array], Array]
    options: SolverOptions
    #: For labels, the tightening of each constraint.
    tightening: Array | None
    #: The least size of a trajectory, in half-widths of the domain, that tolerances refer to.
    least_size: float = 0.0

    def solve(self, guesses: list[FirstIterate]) -> list[Result]:
        """Solve from each guess, on its grid. Where a violation remains, try a higher price."""
        results = self._solve(guesses, price_factor=1.0)
        again = {
            i: FirstIterate(result.path, result.n_iterations)
            for i, result in enumerate(results)
            if self._may_need_higher_price(result)
        }
        for i, result in zip(again, self._solve(list(again.values()), HIGH_PRICE)):
            if result.is_converged and result.is_feasible:
                results[i] = result
        return results

    def _may_need_higher_price(self, result: Result) -> bool:
        if result.is_feasible or not result.is_converged:
            return False
        # The price that it pays is a lower bound on what satisfying the constraints would cost.
        is_affordable = result.penalty < _MAX_PENALTY * (result.cost - result.penalty)
        has_time = result.n_iterations < self.options.max_iterations
        return (
            is_affordable
            and has_time
            and not violates_constraints(self.system, result.path.x[:1])[0]
        )

    def _solve(self, guesses: list[FirstIterate], price_factor: float) -> list[Result]:
        results: dict[int, Result] = {}
        for run in self._runs(guesses):
            batch = self._batch([guess.path for guess in guesses[run]])
            guessed = self._guessed(batch, guesses[run])
            batch = self._pricing.priced(batch, guessed.u, guessed.x, price_factor)
            for finished in solve(self._newton_system, batch, guessed, self.options):
                numbers = (run.start + finished.numbers).tolist()
                results |= dict(zip(numbers, results_of(self._pricing, finished)))
        return [results[i] for i in range(len(guesses))]

    def _runs(self, guesses: list[FirstIterate]) -> Iterator[slice]:
        sizes = (
            np.cumsum([len(own.path.h) for own in guesses]) * self._newton_system.numbers_per_step
        )
        _, firsts, counts = np.unique(sizes // _BATCH_SIZE, return_index=True, return_counts=True)
        return (slice(first, first + count) for first, count in zip(firsts, counts))

    @cached_property
    def _pricing(self) -> Pricing:
        return Pricing(self.system, self.stage, self.options, self.tightening)

    @cached_property
    def _newton_system(self) -> NewtonSystem:
        system, unbounded = self.system, np.full(self.system.n_controls, np.inf)
        low, high = system.actuator.sides or (-unbounded, unbounded)
        model = StageModel(
            function=self.stage.function,
            row_weights=self._pricing.row_weights,
            tightening=self._pricing.row_tightening,
            low=low,
            high=high,
            input_scale=system.scales.input_scale,
            state_scale=system.domain.scale,
            cost_scale=system.scales.typical_running_cost,
        )
        return NewtonSystem(model)

    def _batch(self, paths: list[Path]) -> Batch:
        """Return the batch, still without its prices."""
        system, n = self.system, self.system.n_states
        n_steps, h = np.array([len(path.h) for path in paths]), np.concatenate([p.h for p in paths])
        starts, ends = (np.array([path.x[node] for path in paths]) for node in (0, -1))
        # An angle ends at the turn of the set-point that its guess ends nearest to.
        target = ends[:, :n] - system.set_point.offset(ends)
        offsets = np.concatenate([path.x[:, :n] for path in paths]) - target.repeat(
            n_steps + 1, axis=0
        )
        distances = np.abs(offsets.T / system.domain.scale[:, None]).max(axis=0)
        distances = np.maximum(distances, self.least_size)
        P = np.broadcast_to(system.lqr.at(ends)[0], (len(paths), n, n))
        trajectories = TrajectoryData(
            n_steps=n_steps,
            initial_state=starts[:, :n].T,
            P=as_kernel_array(P.transpose(1, 2, 0)),
            target=target.T,
            size=np.maximum.reduceat(distances, np.cumsum(n_steps + 1) - n_steps - 1),
            least_cost=np.full(len(paths), self.least_size**2 * system.scales.typical_cost),
        )
        # All steps count alike, but for a short one before a long one.
        next_h = np.append(h[1:], 0.0)
        next_h[np.cumsum(n_steps) - 1] = 0.0
        weight = h / np.maximum(h, next_h) / n_steps.repeat(n_steps)
        parameters = np.vstack(
            [_columns([path.x[nodes, n:] for path in paths]) for nodes in np.s_[:-1, 1:]]
        )
        steps = StepData(h, self.theta(h), parameters, weight, *np.empty((3, 0, len(h))))
        return Batch(self._newton_system.model, steps, trajectories)

    def _guessed(self, batch: Batch, guesses: list[FirstIterate]) -> Guessed:
        n, options = self.system.n_states, self.options
        paths, n_iterations, costates, is_near = zip(*guesses)
        x = _columns([path.x[1:, :n] for path in paths])
        multiplier = np.zeros_like(x)
        if options.exact_hessian and all(costate is not None for costate in costates):
            first, last = (
                _columns([own[:-1] for own in costates]),
                _columns([own[1:] for own in costates]),
            )
            multiplier = np.nan_to_num(last + batch.steps.theta * (first - last))
        return Guessed(
            u=_columns([path.u for path in paths]),
            x=x,
            multiplier=multiplier,
            n_iterations=np.array(n_iterations),
            barrier=np.where(is_near, options.warm_barrier, options.cold_barrier),
        )


def _columns(blocks: list[Array]) -> Array:
    return np.ascontiguousarray(np.concatenate(blocks).T)
