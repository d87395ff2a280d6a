"""Solve from a stack of starts, in runs that bound the memory and can go to other workers."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from .._loops.feedback import Feedback
from .._system import System
from .._utils import Array, row_slices
from .._utils.parallel import map_in_order
from ._nodes import read_nodes
from ._path import Nodes
from ._refine import refine
from ._search import search
from ._transcriptions import Transcription, transcribe

T = TypeVar("T")
# A run has at most so many starts, and fewer where the step matrices are large.
_MOST_STARTS, _RUN_SIZE = 256, 2**16


def solve_runs(
    system: System,
    starts: Array,
    digest: Callable[[Transcription, list[Nodes | None]], list[T]],
    *,
    laws: list[Feedback],
    rng: np.random.Generator,
    n_jobs: int | None,
) -> Iterator[T]:
    """Yield, start by start, what `digest` makes of its trajectory, or of None if there is none.

    `digest` runs in the worker, so whole trajectories need not travel or be kept. The runs depend
    on the problem alone, so every `n_jobs` gives the same result.
    """
    size = (system.n_states + system.n_controls + 1) ** 2
    runs = row_slices(len(starts), max(size, _RUN_SIZE // _MOST_STARTS), _RUN_SIZE)
    jobs = zip((starts[run] for run in runs), rng.spawn(len(runs)))
    work = partial(_solve_run, system, laws, digest)
    for results in map_in_order(work, jobs, n_jobs if len(runs) > 1 else 1):
        yield from results


def _solve_run(
    system: System,
    laws: list[Feedback],
    digest: Callable[[Transcription, list[Nodes | None]], list[T]],
    job: tuple[Array, np.random.Generator],
) -> list[T]:
    (starts, rng), transcription = job, transcribe(system)
    moving = np.flatnonzero(system.distance(starts) > 0)
    solved: list[Nodes | None] = [_at_rest(system, start) for start in starts]
    with np.errstate(all="ignore"):
        answers = refine(transcription, search(transcription, starts[moving], laws, rng))
        for i, answer in zip(moving, answers):
            solved[i] = None if answer is None else read_nodes(transcription, answer)
        return digest(transcription, solved)


def _at_rest(system: System, start: Array) -> Nodes:
    return Nodes(
        t=np.array([0.0, system.lqr.time_constant]),
        x=np.tile(start, (2, 1)),
        u=np.tile(system.set_point.control_at(start), (2, 1)),
        value=np.zeros(2),
        costate=np.zeros((2, system.n_states)),
    )


def optimal_costs(
    system: System,
    starts: Array,
    *,
    laws: list[Feedback],
    rng: np.random.Generator,
    n_jobs: int | None,
) -> Array:
    """Return the optimal cost from each start; NaN where no way back was found."""
    return np.array(list(solve_runs(system, starts, _costs, laws=laws, rng=rng, n_jobs=n_jobs)))


def _costs(transcription: Transcription, solved: list[Nodes | None]) -> list[float]:
    return [np.nan if nodes is None else nodes.value[0] for nodes in solved]
