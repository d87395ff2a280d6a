"""Halve the steps of the best paths until the error of discretisation is small."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._system.system import System
from .._utils.validation import Array
from ._guesses import has_settled
from ._path import Path
from ._search import Candidate
from ._sqp import Descent, Race, descend
from ._transcriptions.mesh import MOST_STEPS, bisect, interpolate, remesh

# What one step holds, before any is halved.
_EFFORT = 0.35
_TOLERANCE, _MOST_SWEEPS = 1e-5, 30
# The estimated relative errors that the finer grid may have, of the cost and of the costate at the
# start. Extrapolation then removes nearly all of them.
_COST_ERROR, _COSTATE_ERROR = 2e-3, 2e-2
# Coarse costs this close may be in the wrong order, and those closer still are one optimum.
_RIVAL, _SAME = 1.02, 0.1


class Answer(NamedTuple):
    """A path with its cost-to-go and costate at each node, extrapolated to steps of length zero."""

    path: Path
    value: Array
    costate: Array


def refine(system: System, found: list[list[Candidate]]) -> list[Answer | None]:
    """Return the cheapest checked answer for each start, or None."""
    answers: list[Answer | None] = [None] * len(found)
    for chosen in (_leaders, lambda candidates: candidates[1:]):
        waiting = [c for i, group in enumerate(found) if not answers[i] for c in chosen(group)]
        for candidate, answer in zip(waiting, _refine_each(system, waiting)):
            best = answers[candidate.start]
            if answer and (best is None or answer.value[0] < best.value[0]):
                answers[candidate.start] = answer
    return answers


def _leaders(candidates: list[Candidate]) -> list[Candidate]:
    """Return the cheapest, and a close rival that sets out another way."""
    if not candidates:
        return []
    best = candidates[0]
    for other in candidates[1:]:
        apart = np.linalg.norm(other.path.u[0] - best.path.u[0]) > _SAME * np.ptp(best.path.u)
        if apart and other.cost < _RIVAL * best.cost:
            return [best, other]
    return [best]


def _refine_each(system: System, candidates: list[Candidate]) -> list[Answer | None]:
    def solve(paths: list[Path]) -> list[Descent]:
        return descend(
            system,
            paths,
            pull=np.ones(len(paths)),
            starts=np.arange(len(paths)),
            race=Race(len(paths)),
            tolerance=_TOLERANCE,
            most_sweeps=_MOST_SWEEPS,
        )

    answers: list[Answer | None] = [None] * len(candidates)
    coarse = dict(enumerate(solve([remesh(system, c.path, _EFFORT) for c in candidates])))
    while coarse:
        fine = dict(zip(coarse, solve([bisect(descent.path) for descent in coarse.values()])))
        for i, descent in fine.items():
            answers[i] = _checked(system, coarse[i], descent)
        coarse = {
            i: descent
            for i, descent in fine.items()
            if answers[i] is None and _may_yet_pass(system, descent, candidates[i])
        }
    return answers


def _checked(system: System, coarse: Descent, fine: Descent) -> Answer | None:
    """The rule is of second order, so the fine error is a third of the difference."""
    if not (coarse.is_stationary and fine.is_stationary and _has_settled(system, fine)):
        return None
    cost_error = (coarse.cost - fine.cost) / 3
    costate_error = (coarse.costate[0] - fine.costate[0]) * system.domain.scale / 3
    costate_size = np.linalg.norm(fine.costate * system.domain.scale, axis=1).max()
    if abs(cost_error) > _COST_ERROR * abs(fine.cost) + 1e-18 * system.typical_cost:
        return None
    if np.linalg.norm(costate_error) > _COSTATE_ERROR * costate_size:
        return None

    def extrapolated(on_coarse: Array, on_fine: Array) -> Array:
        error = (on_coarse - on_fine[::2]) / 3
        return on_fine - interpolate(fine.path.t, coarse.path.t, error)

    to_go = extrapolated(coarse.to_go[:, None], fine.to_go[:, None])
    return Answer(
        path=fine.path._replace(x=extrapolated(coarse.path.x, fine.path.x)),
        value=to_go[:, 0],
        costate=extrapolated(coarse.costate, fine.costate),
    )


def _has_settled(system: System, descent: Descent) -> bool:
    """A finer grid shifts the end a little, so this is more lenient than the search."""
    return bool(has_settled(system, descent.path.x[-1], np.array(descent.cost), margin=0.5))


def _may_yet_pass(system: System, descent: Descent, candidate: Candidate) -> bool:
    n_steps = len(descent.path.h)
    has_room = 2 * n_steps <= min(MOST_STEPS, 24 * len(candidate.path.h))
    return has_room and _has_settled(system, descent)
