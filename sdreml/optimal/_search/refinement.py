"""Halve the steps of a solution until its discretisation error is small."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ..._loops.outcome import Path
from .._result import Result, Status
from .._transcription import Transcription
from .._transcription.mesh import MAX_STEPS, interpolate
from .._transcription.program import FirstIterate

_log = logging.getLogger("sdreml")
# A finer grid shifts the last state a little, so it may be further out than in the search.
_MARGIN = 0.5
# A solve that does not converge is left after so many bisections.
_MAX_BISECTIONS_UNCONVERGED = 2
# Times that a horizon is lengthened.
_MAX_EXTENSIONS = 3
# A bisection would cut a violation that is due to the grid to a quarter, below this fraction.
_PERSISTENT = 0.6


@dataclass(eq=False)
class _Refinement:
    result: Result
    #: The grid of the next solve, and how often its steps have been halved. None when it is over.
    next_path: Path | None
    level: int = 0
    #: Whether that grid is the bisection of the result's.
    is_nested: bool = False
    n_extensions: int = 0


def refine(transcription: Transcription, coarse: list[Result]) -> list[Result]:
    """Return each solution on a grid that is fine enough, or with the status that says why not."""
    grids = transcription.fine_grids([result.path for result in coarse])
    refinements = [_Refinement(result, grid) for result, grid in zip(coarse, grids)]
    for own in refinements:
        if own.result.n_iterations >= transcription.options.max_iterations:
            own.result, own.next_path = replace(own.result, status=Status.MAX_ITERATIONS), None
    while pending := [own for own in refinements if own.next_path is not None]:
        level = min(own.level for own in pending)
        pending = [own for own in pending if own.level == level]
        _log.info("refinement, %d bisections: %d trajectories", level, len(pending))
        guesses = [warm_start(own.result, own.next_path) for own in pending if own.next_path]
        results = transcription.program(level).solve(guesses)
        have_settled = transcription.have_settled(results, _MARGIN)
        for own, result, has_settled in zip(pending, results, have_settled):
            _advance(transcription, own, result, has_settled)
    return [own.result for own in refinements]


def warm_start(result: Result, path: Path) -> FirstIterate:
    """Return a first iterate on a new grid of the result."""
    costate = interpolate(path.t, result.path.t, result.costate) if len(result.costate) else None
    return FirstIterate(path, result.n_iterations, costate, is_near=result.is_feasible)


def _advance(
    transcription: Transcription, own: _Refinement, fine: Result, has_settled: bool
) -> None:
    """Take the result of a solve, and choose the next grid or the final status."""
    coarse, own.next_path, options = own.result, None, transcription.options
    if not np.isfinite(fine.cost):
        own.result = replace(coarse, status=Status.STALLED)
        return
    # Labels lead back from a violation, where an exact solution has failed.
    has_failed = not fine.is_feasible and transcription.margins is None
    is_too_short = fine.is_converged and not (has_settled or has_failed)
    final = None if is_too_short else _final(transcription, coarse if own.is_nested else None, fine)
    own.result = final or fine
    if final is not None:
        own.result = replace(final, status=Status.LOCALLY_INFEASIBLE) if has_failed else final
    elif fine.n_iterations >= options.max_iterations:
        own.result = replace(fine, status=Status.MAX_ITERATIONS)
    elif is_too_short and own.n_extensions < _MAX_EXTENSIONS:
        longer = transcription.lengthened([fine.path])
        (own.next_path,) = transcription.fine_grids(longer, own.level)
        own.is_nested, own.n_extensions = False, own.n_extensions + 1
    elif not is_too_short and _may_bisect(fine, own.level, options.max_bisections):
        own.next_path, own.level, own.is_nested = (
            transcription.bisect(fine.path),
            own.level + 1,
            True,
        )
    elif fine.is_converged:
        status = Status.LOCALLY_INFEASIBLE if has_failed else Status.INACCURATE
        own.result = replace(fine, status=status)


def _final(transcription: Transcription, coarse: Result | None, fine: Result) -> Result | None:
    """Return the result, if no finer grid is needed. `coarse` is the one that it bisects."""
    is_smooth = transcription.system.unsampled.kinks is None
    if fine.is_converged and is_smooth and transcription.is_exact(fine.path):
        return fine
    if coarse is None or not fine.is_converged:
        return None
    if not fine.is_feasible:
        is_persistent = not coarse.is_feasible and fine.violation > _PERSISTENT * coarse.violation
        return fine if is_persistent else None
    result, is_enough = transcription.accuracy(coarse, fine)
    return result if is_enough and coarse.is_converged else None


def _may_bisect(result: Result, level: int, max_bisections: int) -> bool:
    limit = max_bisections if result.is_converged else _MAX_BISECTIONS_UNCONVERGED
    return level < limit and 2 * len(result.path.h) <= MAX_STEPS
