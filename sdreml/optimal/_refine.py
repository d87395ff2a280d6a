"""Halve the steps of the best paths until the error of discretisation is small."""

from typing import NamedTuple

import numpy as np

from .._system import System
from .._utils import Array
from ._feasibility import TOLERATED
from ._guesses import has_settled
from ._path import Iterate, Path, interpolate
from ._sqp import descend
from ._transcriptions import Transcription
from ._transcriptions.mesh import MOST_STEPS

# What one step holds, before any is halved.
_SPACING = 0.35
_MOST_ITERATIONS = 30
# A path that has not passed with so many times its first steps never does.
_MOST_GROWTH = 24
# One that is not stationary is left sooner: when its cost is good to this share, or with so many
# times its first steps.
_ROUGH_ERROR, _MOST_ROUGH_GROWTH = 1e-3, 6


class Refined(NamedTuple):
    """A path with its cost-to-go and costate at each node."""

    path: Path
    value: Array
    costate: Array
    #: If so, it has passed the checks, and is extrapolated to steps of length zero.
    is_converged: bool
    #: Whether it stays beyond a limit, however steep the penalty.
    is_infeasible: bool = False


def refine(transcription: Transcription, paths: list[Path]) -> list[Refined]:
    def solve(paths: list[Path], level: int, costates: list[Array] | None = None) -> list[Iterate]:
        return descend(
            transcription.at_level(level),
            paths,
            terminal_weight=np.ones(len(paths)),
            tolerance=transcription.tolerance,
            most_iterations=_MOST_ITERATIONS,
            costates=costates,
        )

    first = solve(transcription.remesh(paths, _SPACING), level=0)
    results, coarse = [_as_it_is(iterate) for iterate in first], dict(enumerate(first))
    level = 0
    while coarse:
        level += 1
        finer = [transcription.bisect(iterate.path) for iterate in coarse.values()]
        costates = [
            interpolate(path.t, own.path.t, own.costate)
            for path, own in zip(finer, coarse.values())
        ]
        fine = solve(finer, level, costates)
        unsure = {}
        for (i, before), after in zip(coarse.items(), fine):
            results[i] = _judged(transcription, before, after, level) or results[i]
            is_decided = results[i].is_converged or results[i].is_infeasible
            if not is_decided and _may_yet_pass(transcription.system, before, after, 2**level):
                unsure[i] = after
        coarse = unsure
    return results


def _judged(
    transcription: Transcription, coarse: Iterate, fine: Iterate, level: int
) -> Refined | None:
    """Return what the finer path counts as; None if the model fails on it."""
    if (beyond := transcription.overshoot(fine.path, level)) > 0:
        # A steeper wall would have cut an excess that can be avoided many times over.
        is_forced = beyond > max(TOLERATED, transcription.overshoot(coarse.path, level - 1) / 2)
        return _as_it_is(fine)._replace(is_infeasible=is_forced)
    if fine.cost == np.inf:
        return None
    is_finished = coarse.is_stationary and fine.is_stationary
    is_finished = is_finished and _has_settled(transcription.system, fine)
    solved = transcription.extrapolated(coarse, fine) if is_finished else None
    return _as_it_is(fine) if solved is None else Refined(*solved, is_converged=True)


def _as_it_is(iterate: Iterate) -> Refined:
    return Refined(iterate.path, iterate.to_go, iterate.costate, is_converged=False)


def _has_settled(system: System, iterate: Iterate) -> bool:
    """A finer grid shifts the end a little, so this is more lenient than the search."""
    return bool(has_settled(system, iterate.path.x[-1], np.array(iterate.cost), margin=0.5))


def _may_yet_pass(system: System, coarse: Iterate, fine: Iterate, growth: float) -> bool:
    if 2 * len(fine.path.h) > MOST_STEPS or not _has_settled(system, fine):
        return False
    if fine.is_stationary:
        return 2 * growth <= _MOST_GROWTH
    is_accurate = abs(coarse.cost - fine.cost) < 3 * _ROUGH_ERROR * abs(fine.cost)
    return 2 * growth <= _MOST_ROUGH_GROWTH * (1 if is_accurate else 2)
