"""Halve the steps of the best paths until the error of discretisation is small."""

from typing import NamedTuple

import numpy as np

from .._system import System
from .._utils import Array
from ._guesses import has_settled
from ._path import Path, interpolate
from ._search import Candidate
from ._sqp import Iterate, descend
from ._transcriptions import Transcription
from ._transcriptions.mesh import MOST_STEPS, bisect

# What one step holds, before any is halved.
_SPACING = 0.35
_TOLERANCE, _MOST_ITERATIONS = 1e-5, 30
# The estimated relative errors that the finer grid may have, of the cost and of the costate at the
# start. Extrapolation then removes nearly all of them.
_COST_ERROR, _COSTATE_ERROR = 2e-3, 2e-2
# A path that has not passed with so many times its first steps never does.
_MOST_GROWTH = 24


class Answer(NamedTuple):
    """A path with its cost-to-go and costate at each node, extrapolated to steps of length zero."""

    path: Path
    value: Array
    costate: Array


def refine(transcription: Transcription, found: list[list[Candidate]]) -> list[Answer | None]:
    """Return the cheapest checked answer for each start, or None."""
    answers: list[Answer | None] = [None] * len(found)
    # The others are tried where the cheapest fails its checks, for about one start in a hundred.
    for chosen in (slice(1), slice(1, None)):
        waiting = [c for i, group in enumerate(found) if not answers[i] for c in group[chosen]]
        for candidate, answer in zip(waiting, _refine_each(transcription, waiting)):
            best = answers[candidate.start]
            if answer and (best is None or answer.value[0] < best.value[0]):
                answers[candidate.start] = answer
    return answers


def _refine_each(transcription: Transcription, candidates: list[Candidate]) -> list[Answer | None]:
    def solve(paths: list[Path]) -> list[Iterate]:
        weights, most = np.ones(len(paths)), _MOST_ITERATIONS
        return descend(transcription, paths, weights, tolerance=_TOLERANCE, most_iterations=most)

    answers: list[Answer | None] = [None] * len(candidates)
    system, order = transcription.system, transcription.order
    coarse = dict(enumerate(solve([transcription.remesh(c.path, _SPACING) for c in candidates])))
    if order is None:
        return [_checked(system, iterate, iterate, order=1) for iterate in coarse.values()]
    while coarse:
        fine = dict(zip(coarse, solve([bisect(iterate.path) for iterate in coarse.values()])))
        for i, iterate in fine.items():
            answers[i] = _checked(system, coarse[i], iterate, order)
        unsure = [i for i in fine if answers[i] is None]
        coarse = {i: fine[i] for i in unsure if _may_yet_pass(system, fine[i], candidates[i])}
    return answers


def _checked(system: System, coarse: Iterate, fine: Iterate, order: int) -> Answer | None:
    """Richardson's estimate: the fine error is the difference over 2^order − 1."""
    if not (coarse.is_stationary and fine.is_stationary and _has_settled(system, fine)):
        return None
    excess, stride = 2**order - 1, len(fine.path.h) // len(coarse.path.h)
    cost_error = (coarse.cost - fine.cost) / excess
    costate_error = (coarse.costate[0] - fine.costate[0]) * system.domain.scale / excess
    costate_size = np.linalg.norm(fine.costate * system.domain.scale, axis=1).max()
    if abs(cost_error) > _COST_ERROR * abs(fine.cost) + 1e-18 * system.typical_cost:
        return None
    if np.linalg.norm(costate_error) > _COSTATE_ERROR * costate_size:
        return None

    def extrapolated(on_coarse: Array, on_fine: Array) -> Array:
        error = (on_coarse - on_fine[::stride]) / excess
        return on_fine - interpolate(fine.path.t, coarse.path.t, error)

    to_go = extrapolated(coarse.to_go[:, None], fine.to_go[:, None])
    return Answer(
        path=fine.path._replace(x=extrapolated(coarse.path.x, fine.path.x)),
        value=to_go[:, 0],
        costate=extrapolated(coarse.costate, fine.costate),
    )


def _has_settled(system: System, iterate: Iterate) -> bool:
    """A finer grid shifts the end a little, so this is more lenient than the search."""
    return bool(has_settled(system, iterate.path.x[-1], np.array(iterate.cost), margin=0.5))


def _may_yet_pass(system: System, iterate: Iterate, candidate: Candidate) -> bool:
    n_steps = len(iterate.path.h)
    has_room = 2 * n_steps <= min(MOST_STEPS, _MOST_GROWTH * len(candidate.path.h))
    return has_room and _has_settled(system, iterate)
