"""Solve from a stack of starts, in runs that bound the memory and can go to other workers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._loops.feedback import Feedback
from .._loops.outcome import Loop
from .._system import System
from .._system.rows import violates_constraints
from .._utils import Array, row_slices
from .._utils.parallel import map_in_order
from ._answers import answer
from ._feasibility import NoAnswer
from ._guesses import Guess, follow_exactly
from ._path import Nodes
from ._transcriptions import Transcription, transcribe
from ._variants import has_hard_constraints

T = TypeVar("T")
Digest = Callable[[Transcription, list[Nodes | NoAnswer]], list[T]]
Method = Callable[..., list[Nodes | NoAnswer]]
# A run has at most so many starts, and fewer where the step matrices are large.
_MOST_STARTS, _RUN_SIZE = 256, 2**16
#: About so many rows of the model and its Jacobians go into the solve from one start.
ROWS_A_SOLVE = 4000


class Summary(NamedTuple):
    """The cost from one start, NaN if no feasible trajectory was found, and how sure it is."""

    cost: float
    is_converged: bool
    was_beaten: bool


class _Job(NamedTuple):
    starts: Array
    #: For each start, the loops of the laws; None if they are still to be simulated.
    known: list[list[Loop]] | None
    rng: np.random.Generator


@dataclass(frozen=True, eq=False)
class Solver:
    system: System
    #: Laws whose loops are tried as guesses. No answer is dearer than those.
    laws: Sequence[Feedback]
    rng: np.random.Generator
    n_jobs: int | None
    #: `answer`, or a quicker function that is called as it is.
    method: Method = answer

    def solve(
        self, starts: Array, digest: Digest[T], known: list[list[Loop]] | None = None
    ) -> Iterator[T]:
        """Yield, start by start, what `digest` makes of its trajectory, or of the lack of one.

        `digest` runs in the worker, so whole trajectories need not travel or be kept. The runs
        depend on the problem alone, so every `n_jobs` gives the same result. A caller that has the
        loops from each start already passes them as `known`.
        """
        size = (self.system.n_states + self.system.n_controls + 1) ** 2
        runs = row_slices(len(starts), max(size, _RUN_SIZE // _MOST_STARTS), _RUN_SIZE)
        streams = self.rng.spawn(len(runs))
        jobs = (_Job(starts[run], known and known[run], rng) for run, rng in zip(runs, streams))
        work = partial(_solve_run, self.system, list(self.laws), self.method, digest)
        for results in map_in_order(work, jobs, self.n_jobs if len(runs) > 1 else 1):
            yield from results

    def summaries(self, starts: Array, known: list[list[Loop]] | None = None) -> list[Summary]:
        return list(self.solve(starts, _summaries, known))


@np.errstate(all="ignore")
def _solve_run(
    system: System, laws: list[Feedback], method: Method, digest: Digest[T], job: _Job
) -> list[T]:
    is_refused = violates_constraints(system, job.starts) & has_hard_constraints(system)
    transcription = transcribe(system)
    moving = np.flatnonzero((system.scales.distance(job.starts) > 0) & ~is_refused)
    starts = job.starts[moving]
    if job.known is None:
        loops = follow_exactly(system, [Guess(start, law) for start in starts for law in laws])
        known = [loops[i * len(laws) : (i + 1) * len(laws)] for i in range(len(starts))]
    else:
        known = [job.known[i] for i in moving]
    answers = dict(
        zip(moving.tolist(), method(transcription, starts, known=known, laws=laws, rng=job.rng))
    )
    answers |= dict.fromkeys(np.flatnonzero(is_refused).tolist(), NoAnswer.BREAKS_AT_ONCE)
    solved = [answers[i] if i in answers else _at_rest(system, x) for i, x in enumerate(job.starts)]
    if found := [nodes for nodes in solved if isinstance(nodes, Nodes)]:
        system.source.audit.check(np.vstack([s.x for s in found]), np.vstack([s.u for s in found]))
    return digest(transcription, solved)


def _at_rest(system: System, start: Array) -> Nodes:
    return Nodes(
        t=np.array([0.0, system.lqr.nominal.time_constant]),
        x=np.tile(start, (2, 1)),
        u=np.tile(system.set_point.control_at(start), (2, 1)),
        value=np.zeros(2),
        costate=np.zeros((2, system.n_states)),
        is_trusted=np.ones(2, bool),
    )


def summary_of(nodes: Nodes | NoAnswer) -> Summary:
    if isinstance(nodes, NoAnswer):
        return Summary(np.nan, is_converged=False, was_beaten=False)
    return Summary(nodes.value[0], nodes.is_converged, nodes.was_beaten)


def _summaries(transcription: Transcription, solved: list[Nodes | NoAnswer]) -> list[Summary]:
    return [summary_of(nodes) for nodes in solved]
