"""From each start, descend from several guesses on coarse grids, and keep what is promising."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from .._loops.feedback import Feedback, LinearFeedback, SDREFeedback
from .._loops.outcome import Loop
from .._system import System
from .._system.ode import input_box
from .._utils import Array
from ._branches import on_better_branches, on_nearest_branch
from ._feasibility import HOPELESS, peak_at_nodes
from ._guesses import FAR_ANGLE, Guess, OneWayRound, Pump, decay, follow, has_settled
from ._path import Path, interpolate
from ._sqp import descend
from ._transcriptions import Transcription
from ._variants import may_swing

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
# Guesses within this share of their size of each other count as one.
_NEAR = 0.25
# Times that a start with no answer gets SDRE's loop and new pushes. A rotary pendulum needs that
# for one start in thirty.
_N_RETRIES = 2
# Times that a path may move to better branches of an input that is not affine.
_MOST_SWITCHES = 3
# An unfinished path goes on only below this share of the incumbent, the start's best finished
# cost. That halves the work, and loses about one optimum in a hundred.
_PROMISING = 0.998
# A path that is not stationary counts if its defects sum to less than this share of its size. It is
# left as it is once a round changes its cost by less than the second, as happens at kinks.
_NEARLY_FEASIBLE, _CREEPING = 0.1, 3e-3
# A path far beyond a limit is given up once a round leaves it this share of its cost.
_RETREATING = 0.7


@dataclass(eq=False)
class Candidate:
    start: int
    path: Path
    #: That of the loop it came from; infinite if that did not settle.
    guess_cost: float
    terminal_weight: float
    cost: float = np.inf
    is_finished: bool = False


@dataclass(eq=False)
class Findings:
    """What the search knows of one start."""

    #: The local optima.
    finished: list[Candidate] = field(default_factory=list)
    #: Paths that reach the set-point, and that were still improving when they were left.
    unfinished: list[Candidate] = field(default_factory=list)
    #: The cheapest of the guesses that settled, and its rough cost.
    guess: Guess | None = None
    guess_cost: float = np.inf
    #: How far beyond a limit a descent is given up, and how many have ended there.
    hopeless: float = HOPELESS
    n_hopeless: int = 0

    @property
    def is_hopeless(self) -> bool:
        return self.n_hopeless > 0 and not self.ranked()

    @property
    def incumbent(self) -> float:
        return min((candidate.cost for candidate in self.finished), default=np.inf)

    @property
    def is_doubtful(self) -> bool:
        guessed = min((candidate.guess_cost for candidate in self.finished), default=np.inf)
        return not guessed < _POOR_GUESS * self.incumbent

    def ranked(self) -> list[Candidate]:
        """Return the paths that may be the best, the cheapest first."""
        ahead = [c for c in self.unfinished if c.cost < _PROMISING * self.incumbent]
        return sorted(self.finished + ahead, key=lambda candidate: candidate.cost)


def search(
    transcription: Transcription,
    starts: Array,
    *,
    known: list[list[Loop]],
    laws: list[Feedback],
    rng: np.random.Generator,
) -> list[Findings]:
    """Descend from each start's `known` loops, and from our own guesses, which also use `laws`."""
    system, found = transcription.system, [Findings() for _ in starts]
    lqr, sdre = LinearFeedback(system), SDREFeedback(system)
    pump = Pump(system, strength=input_box(system.limits, system.set_point.control).scale)
    best_law = [lqr, *laws][-1]

    ways_round = [OneWayRound(system, direction) for direction in (1, -1)]

    def further(start: Array) -> list[Guess]:
        angles = system.set_point.offset(start)[list(system.set_point.periodic)]
        turns = [Guess(start, law) for law in ways_round if any(law.direction * angles > FAR_ANGLE)]
        return _kicks(system, start, best_law, _N_KICKS, rng) + _swings(system, start, pump) + turns

    def last(start: Array) -> list[Guess]:
        by_sdre = [Guess(start, sdre)] if system.timing.supports_sdre else []
        return by_sdre + _kicks(system, start, best_law, 2 * _N_KICKS, rng)

    def decaying(i: int) -> Candidate:
        return Candidate(i, decay(system, starts[i]), guess_cost=np.inf, terminal_weight=1.0)

    def explore(guesses: list[list[Guess]], loops: list[list[Loop]]) -> None:
        given = [_candidate(i, loop) for i, own in enumerate(loops) for loop in own]
        candidates = given + _followed(system, guesses, found)
        # Under limits, it would find some way home, and so keep better guesses from being tried.
        if loops and system.limits is None:
            is_home = {own.start for own in candidates if own.guess_cost < np.inf}
            lost = [i for i in range(len(starts)) if i not in is_home]
            candidates += [decaying(i) for i in lost]
        _descend_from(transcription, _distinct(system, candidates), found)

    kicks_all = system.n_states <= _MOST_STATES_TO_KICK_ALL
    # LQR's loop is among the known ones if it is one of the laws.
    plain = [] if any(law.is_lqr for law in laws) else [lqr]
    first = [[Guess(x, law) for law in plain] + (further(x) if kicks_all else []) for x in starts]
    explore(first, known)
    if not kicks_all:
        explore(
            [further(x) if _is_doubtful(system, own) else [] for own, x in zip(found, starts)], []
        )
    for _ in range(_N_RETRIES):
        explore(
            [[] if own.ranked() or own.is_hopeless else last(x) for own, x in zip(found, starts)],
            [],
        )
    if system.limits is not None:
        lost = [i for i, own in enumerate(found) if not (own.ranked() or own.is_hopeless)]
        _descend_from(transcription, [decaying(i) for i in lost], found)
    if not system.dynamics.is_affine:
        _try_other_branches(transcription, found)
    return found


def descend_from_loops(
    transcription: Transcription, loops: list[list[Loop]], *, hopeless: float
) -> list[Findings]:
    """Descend from each start's loops, and from no guess of our own."""
    found = [Findings(hopeless=hopeless) for _ in loops]
    candidates = [_candidate(i, loop) for i, own in enumerate(loops) for loop in own]
    _descend_from(transcription, candidates, found)
    return found


def _is_doubtful(system: System, found: Findings) -> bool:
    """A limit that is not flat may have a better way round it."""
    if system.constraints is not None and not system.constraints.is_linear:
        ranked = found.ranked()
        return found.is_doubtful or peak_at_nodes(system, ranked[0].path) > -HOPELESS
    # A flat one has none, and is the reason that a guess looks cheap or a descent is slow.
    is_limited = system.constraints is not None and found.guess is None
    return found.is_doubtful and not (is_limited and (found.is_hopeless or found.ranked()))


def _try_other_branches(transcription: Transcription, found: list[Findings]) -> None:
    leaders = [ranked[0] for own in found if (ranked := own.ranked())]
    decays = [
        replace(c, path=on_nearest_branch(transcription.system, c.path), is_finished=False)
        for c in leaders
    ]
    _descend_from(transcription, decays, found)
    leaders = [found[c.start].ranked()[0] for c in leaders]
    for _ in range(_MOST_SWITCHES):
        paths = on_better_branches(transcription.at_level(0), [c.path for c in leaders])
        switched = [
            replace(c, path=path, is_finished=False) for c, path in zip(leaders, paths) if path
        ]
        _descend_from(transcription, switched, found)
        before = {c.start: c.cost for c in leaders}
        leaders = [found[c.start].ranked()[0] for c in switched]
        leaders = [c for c in leaders if c.cost < _PROMISING * before[c.start]]


def _followed(system: System, guesses: list[list[Guess]], found: list[Findings]) -> list[Candidate]:
    numbered = [(i, guess) for i, own in enumerate(guesses) for guess in own]
    loops = follow(system, [guess for _, guess in numbered]) if numbered else []
    for (i, guess), loop in zip(numbered, loops):
        if loop.cost < found[i].guess_cost and loop.peak <= 0:
            found[i].guess, found[i].guess_cost = guess, loop.cost
    return [_candidate(i, loop) for (i, _), loop in zip(numbered, loops)]


def _distinct(system: System, candidates: list[Candidate]) -> list[Candidate]:
    """Leave out each settled loop that stays near a cheaper one, since both lead to one optimum.

    Near paths can still pass an obstacle on two sides, or use two branches of an input.
    """
    is_flat = system.constraints is None or system.constraints.is_linear
    if not (is_flat and system.dynamics.is_affine):
        return candidates
    kept: dict[int, list[Candidate]] = defaultdict(list)
    for candidate in sorted(candidates, key=lambda candidate: candidate.guess_cost):
        cheaper = kept[candidate.start] if candidate.guess_cost < np.inf else []
        if not any(_is_near(system, candidate.path, own.path) for own in cheaper):
            kept[candidate.start].append(candidate)
    return [candidate for own in kept.values() for candidate in own]


def _is_near(system: System, path: Path, other: Path) -> bool:
    apart = (path.x - interpolate(path.t, other.t, other.x))[:, : system.n_states]
    return np.abs(apart / system.domain.scale).max() < _NEAR * system.scales.distance(other.x).max()


def _candidate(start: int, loop: Loop) -> Candidate:
    return Candidate(start, loop.path, loop.cost, terminal_weight=_terminal_weight(loop.cost))


def _kicks(
    system: System, start: Array, law: Feedback, count: int, rng: np.random.Generator
) -> list[Guess]:
    """Return pairs of opposite pushes, which send the state round either side of an obstacle."""
    lqr, scale = system.lqr.nominal, system.domain.scale
    size = np.linalg.norm(lqr.gain * scale, axis=1) * min(1.0, system.scales.distance(start))
    period = 1 / np.median(np.abs(lqr.poles))
    guesses = []
    for _ in range(count // 2):
        push, delay = size * rng.normal(size=len(size)), period * rng.uniform(0.5, 3)
        for signed in (push, -push):
            kick = system.actuator.clip(system.set_point.control_at(start) + signed)
            guesses.append(Guess(start, law, kick=kick, delay=delay))
    return guesses


def _swings(system: System, start: Array, pump: Pump) -> list[Guess]:
    """Return swings that set out either way, for angles under limited inputs."""
    if not may_swing(system):
        return []
    delay, rest = (
        1 / np.median(np.abs(system.lqr.nominal.poles)),
        system.set_point.control_at(start),
    )
    kicks = [system.actuator.clip(rest + sign * pump.strength) for sign in (1, -1)]
    return [
        Guess(start, pump, kick=kick, delay=share * delay) for kick in kicks for share in (0.5, 2)
    ]


def _descend_from(
    transcription: Transcription, candidates: list[Candidate], found: list[Findings]
) -> None:
    system, coarse = transcription.system, transcription.for_search()
    candidates = [candidate for candidate in candidates if len(candidate.path.h)]
    latest: dict[Candidate, Candidate] = {}
    for _ in range(_MOST_ROUNDS):
        if not candidates:
            break
        iterates = descend(
            coarse,
            transcription.remesh([c.path for c in candidates], _COARSE_SPACING),
            terminal_weight=np.array([c.terminal_weight for c in candidates]),
            tolerance=_TOLERANCE,
            most_iterations=_ITERATIONS_A_ROUND,
        )
        ends = np.array([iterate.path.x[-1] for iterate in iterates])
        costs, final_costs = np.array([iterate.cost for iterate in iterates]), system.lqr.cost(ends)
        is_settled, too_short = has_settled(system, ends, costs), []
        for i, (candidate, iterate) in enumerate(zip(candidates, iterates)):
            before, candidate.path = candidate.cost, iterate.path
            candidate.cost = iterate.cost - (candidate.terminal_weight - 1) * final_costs[i]
            is_creeping = abs(before - candidate.cost) < _CREEPING * candidate.cost
            is_beyond = peak_at_nodes(coarse.system, iterate.path) > found[candidate.start].hopeless
            if is_beyond and (iterate.is_stationary or candidate.cost > _RETREATING * before):
                candidate.is_finished = True
                found[candidate.start].n_hopeless += 1
            elif iterate.is_stuck and iterate.violation > _NEARLY_FEASIBLE:
                candidate.is_finished = True
            elif not is_settled[i] or iterate.cost == np.inf:
                too_short.append(candidate)
            elif iterate.is_stationary:
                candidate.is_finished = True
                found[candidate.start].finished.append(candidate)
            elif iterate.violation < _NEARLY_FEASIBLE and not is_beyond:
                latest[candidate] = replace(candidate)
                candidate.is_finished = is_creeping
        candidates = [c for c in candidates if _is_promising(c, found[c.start])]
        _lengthen(system, [c for c in too_short if _is_promising(c, found[c.start])])
    for candidate, snapshot in latest.items():
        if candidate not in found[candidate.start].finished:
            found[candidate.start].unfinished.append(snapshot)


def _terminal_weight(guess_cost: float) -> float:
    return 1.0 if guess_cost < np.inf else _FAR_TERMINAL_WEIGHT


def _is_promising(candidate: Candidate, found: Findings) -> bool:
    return not candidate.is_finished and candidate.cost < _PROMISING * found.incumbent


def _lengthen(system: System, candidates: list[Candidate]) -> None:
    """Let LQR go on from the end of each path."""
    if candidates:
        law = LinearFeedback(system)
        spent = np.array([candidate.cost for candidate in candidates])
        tails = follow(system, [Guess(c.path.x[-1], law) for c in candidates], spent)
        for candidate, tail in zip(candidates, tails):
            candidate.path = candidate.path.then(tail.path)
            candidate.terminal_weight = _terminal_weight(tail.cost)
