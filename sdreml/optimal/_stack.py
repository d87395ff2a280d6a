"""Solve from a stack of initial states, in runs that bound the memory and can go to workers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._loops.feedback import Feedback
from .._loops.outcome import Loop, Path
from .._system import System
from .._system.rows import violates_constraints
from .._system.sampled.delay import LongDelay
from .._utils import Array, row_slices
from .._utils.parallel import map_in_order
from ..runtime._output_stage import OutputStage
from ._delays import committed_peaks, reduced_loop
from ._options import SolverOptions
from ._result import FEASIBILITY_TOLERANCE, Result, Status
from ._search.answers import answer
from ._search.guesses import Guess
from ._search.signals import answer_along_signals, closed_loops
from ._search.simulation import follow_exactly
from ._transcription import Transcription, transcribe
from ._transcription.horizon import Settling
from ._transcription.signals import AlongSignals

T = TypeVar("T")
Digest = Callable[[Transcription, list[Result]], list[T]]
Method = Callable[..., list[Result]]
_Solved = tuple[Transcription, list[Result]]
# A run has at most so many initial states, and fewer where the step matrices are large.
_MAX_STARTS, _RUN_SIZE = 256, 2**16
#: About so many rows of the model and its Jacobians go into the solve from one initial state.
ROWS_A_SOLVE = 4000


class Summary(NamedTuple):
    """The cost from one initial state, NaN with no feasible trajectory, and how sure it is."""

    cost: float
    is_converged: bool
    was_beaten: bool


class _Job(NamedTuple):
    starts: Array
    #: The laws' trajectories from each initial state; None if they are still to be simulated.
    known: list[list[Loop]] | None
    rng: np.random.Generator


@dataclass(frozen=True, eq=False)
class Solver:
    system: System
    #: Laws whose trajectories are tried as guesses. No answer costs more than those.
    laws: Sequence[Feedback]
    rng: np.random.Generator
    n_jobs: int | None
    #: `answer`, or a quicker function that is called as it is.
    method: Method = answer
    options: SolverOptions = SolverOptions()
    #: For labels, the tightening of each constraint. They may then begin outside the constraints.
    margins: Array | None = None

    def solve(
        self, starts: Array, digest: Digest[T], known: list[list[Loop]] | None = None
    ) -> Iterator[T]:
        """Yield what `digest` makes of the result from each initial state, in order.

        `digest` runs in the worker, so whole trajectories need not travel or be kept. The runs
        depend on the problem alone, so every `n_jobs` gives the same result. A caller that has the
        laws' trajectories already passes them as `known`.
        """
        delay = LongDelay.of(self.system)
        n_states = (self.system if delay is None else delay.reduced).n_states
        size = (n_states + self.system.n_controls + 1) ** 2
        runs = row_slices(len(starts), max(size, _RUN_SIZE // _MAX_STARTS), _RUN_SIZE)
        streams = self.rng.spawn(len(runs))
        jobs = (_Job(starts[run], known and known[run], rng) for run, rng in zip(runs, streams))
        work = partial(_solve_run, self, digest)
        for results in map_in_order(work, jobs, self.n_jobs if len(runs) > 1 else 1):
            yield from results

    def summaries(self, starts: Array, known: list[list[Loop]] | None = None) -> list[Summary]:
        return list(self.solve(starts, _summaries, known))


@np.errstate(all="ignore")
def _solve_run(solver: Solver, digest: Digest[T], job: _Job) -> list[T]:
    delay = LongDelay.of(solver.system)
    return digest(*(_solve(solver, job) if delay is None else _solve_delayed(solver, delay, job)))


def _solve_delayed(solver: Solver, delay: LongDelay, job: _Job) -> _Solved:
    """Solve the reduced problem, from the states that the inputs on their way lead to."""
    system, prediction = solver.system, delay.predict(job.starts)
    is_violating = violates_constraints(system, job.starts)
    is_doomed = committed_peaks(system, prediction).max(axis=1, initial=0.0) > FEASIBILITY_TOLERANCE
    is_doomed &= solver.margins is None
    is_finite = np.isfinite(prediction.rows).all(axis=1)
    numbers = np.flatnonzero(is_finite & ~is_doomed).tolist()
    known = [job.known[i] for i in numbers] if job.known else _simulate(solver, job.starts[numbers])
    reduced_known = [
        [
            reduced_loop(delay, loop, prediction.cost[i])
            for loop in loops
            if len(loop.path.h) > delay.n_samples
        ]
        for i, loops in zip(numbers, known)
    ]
    transcription, solved = _solve(
        replace(solver, system=delay.reduced, laws=[]),
        _Job(prediction.rows[numbers], reduced_known, job.rng),
    )
    results = [Result(Status.LOCALLY_INFEASIBLE if own else Status.NOT_FOUND) for own in is_doomed]
    for i, own in zip(numbers, solved):
        status = Status.LOCALLY_INFEASIBLE if own.status.is_infeasible else own.status
        results[i] = replace(
            own, status=status, origin=job.starts[i], committed_cost=float(prediction.cost[i])
        )
    for i in np.flatnonzero(is_violating & (solver.margins is None)).tolist():
        results[i] = Result(Status.INFEASIBLE_START)
    return transcription, results


def _solve(solver: Solver, job: _Job) -> _Solved:
    system, layout, starts = solver.system, solver.system.layout, job.starts
    lengths = layout.signal_lengths(starts)
    is_refused = violates_constraints(system, starts) & (solver.margins is None)
    is_moving = (system.scales.distance(starts) > 0) & (lengths == 0)

    def answers(
        method: Method, grids: Transcription, rows: Array, is_chosen: Array
    ) -> dict[int, Result]:
        numbers = np.flatnonzero(is_chosen & ~is_refused).tolist()
        known = [job.known[i] for i in numbers] if job.known else _simulate(solver, rows[numbers])
        found = method(grids, rows[numbers], known=known, laws=list(solver.laws), rng=job.rng)
        return dict(zip(numbers, found))

    transcription = for_constant_p = transcribe(system, solver.options, solver.margins)
    results = answers(solver.method, for_constant_p, layout.present(starts), is_moving)
    if lengths.any():
        transcription = AlongSignals(system, solver.options, solver.margins)
        results |= answers(answer_along_signals, transcription, starts, lengths > 0)
    if paths := [own.path for own in results.values() if own.is_found]:
        points = np.vstack([transcription.points(path) for path in paths])
        system.source.audit.check(points, np.vstack([path.u for path in paths]))
    results |= dict.fromkeys(np.flatnonzero(is_refused).tolist(), Result(Status.INFEASIBLE_START))
    rows = enumerate(layout.present(starts))
    return transcription, [results.get(i) or _steady(for_constant_p, x) for i, x in rows]


def _simulate(solver: Solver, starts: Array) -> list[list[Loop]]:
    """Return the closed-loop trajectories of the solver's laws from each initial state."""
    system, laws = solver.system, solver.laws
    if system.layout.has_signal(starts) or system.timing.n_predicted:
        of_laws = [closed_loops(law, starts, system) for law in laws]
        return [[loops[i] for loops in of_laws] for i in range(len(starts))]
    guesses = [Guess(start, law) for start in starts for law in laws]
    loops = follow_exactly(Settling(system), guesses)
    return [loops[i * len(laws) : (i + 1) * len(laws)] for i in range(len(starts))]


def _steady(transcription: Transcription, start: Array) -> Result:
    """Return the solution from the set-point itself."""
    system, rows = transcription.system, np.tile(start, (2, 1))
    times = np.array([0.0, 1.0, 2.0]) * system.scales.time_constant
    path = transcription.on_grid(
        Path(times[2:], rows, system.set_point.control_rows(rows[:1])), times
    )
    constraints, count = system.constraints, len(path.h)
    gain = np.tile(-system.lqr.at(start)[1], (count, 1, 1))
    return Result(
        status=Status.CONVERGED,
        path=path,
        value=np.zeros(count + 1),
        costate=np.zeros((count + 1, system.n_states)),
        gain=OutputStage.of(system).jacobian(path.x[1:], path.u, gain),
        node_gain=gain,
        largest_values=np.empty(0)
        if constraints is None
        else constraints.normalized(rows[:1], path.u[:1])[0],
    )


def _summaries(transcription: Transcription, results: list[Result]) -> list[Summary]:
    return [
        Summary(own.cost + own.committed_cost, own.is_converged, own.was_beaten) for own in results
    ]
