"""Solve from a stack of initial states, in runs that bound the memory and can go to workers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._loops.feedback import Feedback
from .._loops.outcome import Loop, Path
from .._system import System
from .._system.rows import violates_constraints
from .._utils import Array, row_slices
from .._utils.parallel import map_in_order
from ..runtime._output_stage import OutputStage
from ._options import SolverOptions
from ._result import Result, Status
from ._search.answers import answer
from ._search.guesses import Guess
from ._search.simulation import follow_exactly
from ._transcription import Transcription, transcribe

T = TypeVar("T")
Digest = Callable[[Transcription, list[Result]], list[T]]
Method = Callable[..., list[Result]]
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
        size = (self.system.n_states + self.system.n_controls + 1) ** 2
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
    system, laws = solver.system, list(solver.laws)
    transcription = transcribe(system, solver.options, solver.margins)
    is_refused = violates_constraints(system, job.starts) & (solver.margins is None)
    moving = np.flatnonzero((system.scales.distance(job.starts) > 0) & ~is_refused).tolist()
    starts = job.starts[moving]
    if job.known is None:
        guesses = [Guess(start, law) for start in starts for law in laws]
        loops = follow_exactly(transcription.settling, guesses)
        known = [loops[i * len(laws) : (i + 1) * len(laws)] for i in range(len(starts))]
    else:
        known = [job.known[i] for i in moving]
    answers = solver.method(transcription, starts, known=known, laws=laws, rng=job.rng)
    if paths := [own.path for own in answers if own.is_found]:
        points = np.vstack([transcription.points(path) for path in paths])
        system.source.audit.check(points, np.vstack([path.u for path in paths]))
    results = dict(zip(moving, answers))
    results |= dict.fromkeys(np.flatnonzero(is_refused).tolist(), Result(Status.INFEASIBLE_START))
    return digest(
        transcription,
        [results.get(i) or _steady(transcription, x) for i, x in enumerate(job.starts)],
    )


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
    return [Summary(own.cost, own.is_converged, own.was_beaten) for own in results]
