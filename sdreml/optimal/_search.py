"""From each start, descend from several guesses on coarse grids, and keep what is promising."""

from dataclasses import dataclass

import numpy as np

from .._loops.feedback import Feedback, LinearFeedback, SDREFeedback
from .._system import System
from .._system.ode import input_box
from .._utils import Array
from ._guesses import Guess, Pump, follow, has_settled
from ._path import Path
from ._sqp import descend
from ._transcriptions import Transcription

# What one step of a coarse grid holds of the mesh monitor. Costs are then good to about 1 %.
_COARSE_SPACING = 0.45
_TOLERANCE = 1e-4
# A path gets a new grid, and if need be more time, after so many iterations.
_ITERATIONS_A_ROUND, _MOST_ROUNDS = 10, 10
# The weight of the final cost for a path that is still far from the equilibrium. It draws home the
# paths on which the cart-pole falls.
_FAR_TERMINAL_WEIGHT = 30.0
# Opposite pushes find the cheaper way round, which on Van der Pol is another for one start in ten.
_N_KICKS = 2
# Up to so many states every start gets them, since a good first guess does not rule that out.
_MOST_STATES_TO_KICK_ALL = 4
# With more, a start gets them if its first guesses cost this much more than their descent. That
# takes a third of the work, and finds most of what they gain on the pendulum.
_POOR_GUESS = 1.2
# Times that a start with no answer gets SDRE's loop and new pushes. A rotary pendulum needs that
# for one start in thirty.
_N_RETRIES = 2
# An unfinished path goes on only below this share of the incumbent, the start's best finished
# cost. That halves the work, and loses about one optimum in a hundred.
_PROMISING = 0.998


@dataclass(eq=False)
class Candidate:
    start: int
    path: Path
    #: That of the loop it came from; infinite if that did not settle.
    guess_cost: float
    terminal_weight: float
    cost: float = np.inf
    is_finished: bool = False


def search(
    transcription: Transcription, starts: Array, laws: list[Feedback], rng: np.random.Generator
) -> list[list[Candidate]]:
    """Return for each start the local optima that were found, the cheapest first."""
    system, found = transcription.system, [list[Candidate]() for _ in starts]
    plain, sdre = [LinearFeedback(system), *laws], SDREFeedback(system)
    pump = Pump(system, strength=input_box(system.limits, system.set_point.control).scale)

    def further(start: Array) -> list[Guess]:
        return _kicks(system, start, plain[-1], _N_KICKS, rng) + _swings(system, start, pump)

    def last(start: Array) -> list[Guess]:
        return [Guess(start, sdre), *_kicks(system, start, plain[-1], 2 * _N_KICKS, rng)]

    first = [[Guess(start, law) for law in plain] for start in starts]
    if system.n_states <= _MOST_STATES_TO_KICK_ALL:
        _explore(transcription, [own + further(x) for own, x in zip(first, starts)], found)
    else:
        _explore(transcription, first, found)
        more = [further(x) if _is_doubtful(own) else [] for own, x in zip(found, starts)]
        _explore(transcription, more, found)
    for _ in range(_N_RETRIES):
        _explore(transcription, [[] if own else last(x) for own, x in zip(found, starts)], found)
    return [sorted(candidates, key=lambda candidate: candidate.cost) for candidates in found]


def _is_doubtful(found: list[Candidate]) -> bool:
    best = min((c.cost for c in found), default=0.0)
    return min((c.guess_cost for c in found), default=np.inf) > _POOR_GUESS * best


def _kicks(
    system: System, start: Array, law: Feedback, count: int, rng: np.random.Generator
) -> list[Guess]:
    """Return pairs of opposite pushes, which send the state round either side of an obstacle."""
    lqr, scale = system.lqr, system.domain.scale
    size = np.linalg.norm(lqr.gain * scale, axis=1) * min(1.0, system.distance(start))
    period = 1 / np.median(np.abs(lqr.poles))
    guesses = []
    for _ in range(count // 2):
        push, delay = size * rng.normal(size=len(size)), period * rng.uniform(0.5, 3)
        for signed in (push, -push):
            kick = system.clip(system.set_point.control_at(start) + signed)
            guesses.append(Guess(start, law, kick=kick, delay=delay))
    return guesses


def _swings(system: System, start: Array, pump: Pump) -> list[Guess]:
    """Return swings that set out either way, for angles under limited inputs."""
    if not system.set_point.periodic or system.limits is None:
        return []
    delay, rest = 1 / np.median(np.abs(system.lqr.poles)), system.set_point.control_at(start)
    kicks = [system.clip(rest + sign * pump.strength) for sign in (1, -1)]
    return [
        Guess(start, pump, kick=kick, delay=share * delay) for kick in kicks for share in (0.5, 2)
    ]


def _explore(
    transcription: Transcription, guesses: list[list[Guess]], found: list[list[Candidate]]
) -> None:
    """Descend from the guesses, and add those that end as settled local optima to `found`."""
    system, numbers = transcription.system, [i for i, own in enumerate(guesses) for _ in own]
    loops = follow(system, [guess for own in guesses for guess in own]) if numbers else []
    candidates = [
        Candidate(i, path, guess_cost=cost, terminal_weight=_terminal_weight(cost))
        for i, (path, cost) in zip(numbers, loops)
        if len(path.h)
    ]
    for _ in range(_MOST_ROUNDS):
        if not candidates:
            return
        iterates = descend(
            transcription,
            [transcription.remesh(c.path, _COARSE_SPACING) for c in candidates],
            terminal_weight=np.array([c.terminal_weight for c in candidates]),
            tolerance=_TOLERANCE,
            most_iterations=_ITERATIONS_A_ROUND,
        )
        too_short = []
        for candidate, iterate in zip(candidates, iterates):
            end = iterate.path.x[-1]
            if iterate.cost == np.inf:
                candidate.is_finished = True
                continue
            candidate.path = iterate.path
            surplus = (candidate.terminal_weight - 1) * float(system.lqr_cost(end))
            candidate.cost = iterate.cost - surplus
            if not has_settled(system, end, np.array(iterate.cost)):
                too_short.append(candidate)
            elif iterate.is_stationary:
                candidate.is_finished = True
                found[candidate.start].append(candidate)
        candidates = [c for c in candidates if _is_promising(c, found[c.start])]
        _lengthen(system, [c for c in too_short if _is_promising(c, found[c.start])])


def _terminal_weight(guess_cost: float) -> float:
    return 1.0 if guess_cost < np.inf else _FAR_TERMINAL_WEIGHT


def _is_promising(candidate: Candidate, finished: list[Candidate]) -> bool:
    incumbent = min((other.cost for other in finished), default=np.inf)
    return not candidate.is_finished and candidate.cost < _PROMISING * incumbent


def _lengthen(system: System, candidates: list[Candidate]) -> None:
    """Let LQR go on from the end of each path."""
    if candidates:
        law = LinearFeedback(system)
        spent = np.array([candidate.cost for candidate in candidates])
        tails = follow(system, [Guess(c.path.x[-1], law) for c in candidates], spent)
        for candidate, (tail, cost) in zip(candidates, tails):
            candidate.path = candidate.path.then(tail)
            candidate.terminal_weight = _terminal_weight(cost)
