"""From what the search found to one answer a start, which is never dearer than a known loop."""

from dataclasses import dataclass

import numpy as np

from .._loops.feedback import Feedback, LinearFeedback
from .._loops.outcome import Loop
from .._system import System
from .._utils import Array
from . import _nodes
from ._feasibility import HOPELESS, TOLERATED, NoAnswer
from ._guesses import Guess, follow_exactly, has_settled, shortened
from ._path import Nodes, Path
from ._refine import Refined, refine
from ._search import Findings, search
from ._tracking import track
from ._transcriptions import Transcription
from ._variants import has_hard_constraints

# Costs closer than this share are the same, to the accuracy of the solver and of a simulation.
_SAME_COST = 2e-4
# A coarse path, or a rough loop, is worth a closer look if it is this much below the best answer.
_CLEARLY_CHEAPER = 0.995
# The share by which the cost on a model with rounded kinks may differ from the true one.
_ROUNDING_ERROR = 3e-3
# No more than so many of a start's paths are refined.
_MOST_REFINED = 3


@dataclass(eq=False)
class _Best:
    """The cheapest checked optimum from one start, and the cheapest simulated loop."""

    optimum: Refined | None = None
    loop: Loop | None = None
    was_beaten: bool = False
    #: Whether the path that was refined last had not settled.
    ended_early: bool = False
    #: Whether some path came home, but could not be kept within the constraints.
    is_pressed_beyond: bool = False

    @property
    def is_converged(self) -> bool:
        if self.optimum is None or self.loop is None:
            return self.optimum is not None
        return self.optimum.value[0] <= self.loop.cost + _SAME_COST * abs(self.loop.cost)

    @property
    def cost(self) -> float:
        optimum = np.inf if self.optimum is None else self.optimum.value[0]
        return min(optimum, np.inf if self.loop is None else self.loop.cost)

    def offer(self, system: System, loop: Loop) -> None:
        if _counts(system, loop) and loop.cost < (np.inf if self.loop is None else self.loop.cost):
            self.loop = loop


def _counts(system: System, loop: Loop) -> bool:
    return loop.peak <= (TOLERATED if has_hard_constraints(system) else HOPELESS)


def answer(
    transcription: Transcription,
    starts: Array,
    *,
    known: list[list[Loop]],
    laws: list[Feedback],
    rng: np.random.Generator,
) -> list[Nodes | NoAnswer]:
    """Return the best trajectory from each start, or why there is none.

    `known` are accurate loops from each start. `laws` only help to make further guesses.
    """
    system, best = transcription.system, [_Best() for _ in starts]
    known = [[shortened(system, loop) for loop in own] for own in known]
    found = search(transcription, starts, known=known, laws=laws, rng=rng)

    ranked = [own.ranked() for own in found]
    for own, findings in zip(best, found):
        own.is_pressed_beyond = findings.is_hopeless
    for rank in range(_MOST_REFINED):
        # A path that converges is preferred to one of the same cost that did not.
        bounds = [own.cost * (_CLEARLY_CHEAPER if own.is_converged else 1.0) for own in best]
        chosen = [i for i, own in enumerate(ranked) if own[rank:] and own[rank].cost < bounds[i]]
        _improve(transcription, {i: ranked[i][rank].path for i in chosen}, best)

    # A finer grid can show that a path needed more time, which its simulation has had.
    too_short = {i: own.loop.path for i, own in enumerate(best) if own.loop and own.ended_early}
    _improve(transcription, too_short, best)

    for i, loop in _own_loops(transcription, starts, found, best):
        known[i].append(loop)
    cheaper = {}
    for i, loops in enumerate(known):
        for loop in loops:
            if _counts(system, loop) and loop.cost + _SAME_COST * abs(loop.cost) < best[i].cost:
                cheaper[i], best[i].was_beaten = loop.path, True
                best[i].offer(transcription.system, loop)
    _improve(transcription, cheaper, best)
    return _as_nodes(transcription, best)


def _improve(transcription: Transcription, paths: dict[int, Path], best: list[_Best]) -> None:
    """Refine a path of some starts. One that fails the checks counts as what it really costs."""
    results = dict(zip(paths, refine(transcription, list(paths.values()))))
    is_rounded = transcription.system.unsampled.kinks is not None
    unsure = [
        i
        for i, own in results.items()
        if (is_rounded or not own.is_converged) and not own.is_infeasible
    ]
    for i, loop in zip(unsure, track(transcription, [results[i].path for i in unsure])):
        best[i].offer(transcription.system, loop)
        # On the true kinks, the simulated cost is the surer one.
        ratio = loop.cost / results[i].value[0]
        is_converged = results[i].is_converged and abs(ratio - 1) < _ROUNDING_ERROR
        results[i] = results[i]._replace(value=ratio * results[i].value, is_converged=is_converged)
    for i, result in results.items():
        optimum, end = best[i].optimum, result.path.x[-1]
        is_settled = result.is_converged or has_settled(transcription.system, end, result.value[0])
        best[i].ended_early = not is_settled
        best[i].is_pressed_beyond |= result.is_infeasible
        if result.is_converged and (optimum is None or result.value[0] < optimum.value[0]):
            best[i].optimum = result


def _own_loops(
    transcription: Transcription, starts: Array, found: list[Findings], best: list[_Best]
) -> list[tuple[int, Loop]]:
    """Simulate accurately the guesses that may be better than the answer so far."""
    lqr, guesses = LinearFeedback(transcription.system), []
    for i, (findings, own) in enumerate(zip(found, best)):
        margin = _CLEARLY_CHEAPER if own.is_converged else 1 / _CLEARLY_CHEAPER
        if findings.guess is not None and findings.guess_cost < margin * own.cost:
            guesses.append((i, findings.guess))
        if not own.is_converged and not own.is_pressed_beyond:
            # As a guess it had few steps, and may have been cut short.
            guesses.append((i, Guess(starts[i], lqr)))
    loops = follow_exactly(transcription.system, [guess for _, guess in guesses])
    return [(i, loop) for (i, _), loop in zip(guesses, loops)]


def _as_nodes(transcription: Transcription, best: list[_Best]) -> list[Nodes | NoAnswer]:
    optima = {i: own.optimum for i, own in enumerate(best) if own.optimum and own.is_converged}
    loops = {i: own.loop for i, own in enumerate(best) if own.loop and not own.is_converged}
    nodes = dict(zip(optima, _nodes.of_optima(transcription, list(optima.values()))))
    nodes |= dict(zip(loops, _nodes.of_loops(transcription, list(loops.values()))))
    return [
        nodes[i]._replace(was_beaten=own.was_beaten)
        if i in nodes
        else NoAnswer.NONE_FEASIBLE
        if own.is_pressed_beyond
        else NoAnswer.NO_WAY_BACK
        for i, own in enumerate(best)
    ]
