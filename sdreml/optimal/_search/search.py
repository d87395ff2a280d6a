"""Decide which guesses each initial state gets. The problem may have several local optima."""

from functools import cached_property

import numpy as np

from ..._loops.feedback import Feedback, LinearFeedback, SDREFeedback
from ..._loops.outcome import Loop, Path
from ..._utils import Array
from .._transcription import Transcription
from .._transcription.mesh import interpolate
from .branches import has_branches, on_better_branches, on_nearest_branch
from .coarse import PROMISING, Candidate, Findings, solve_coarsely
from .convexity import looks_convex
from .guesses import Guess, GuessMaker, decay
from .simulation import follow_roughly

# Up to so many states, every initial state gets the further guesses at once, since a good first
# guess does not rule out a better optimum.
_MAX_STATES_FOR_ALL_GUESSES = 4
# With more, it gets them if its first guesses cost this much more than their optimum. That
# takes a third of the work, and finds most of what they gain on the pendulum.
_POOR_GUESS = 1.2
# Or if its optimum comes within this fraction of its range to a curved constraint.
_NEAR_OBSTACLE = 0.015
# Guesses within this fraction of their size of each other count as one.
_NEAR = 0.25
# Times that an initial state with no answer gets new guesses. A rotary pendulum needs that for one
# in thirty.
_N_RETRIES = 2
# Times that a trajectory may move to better branches of an input that is not affine.
_MAX_SWITCHES = 3


class GuessSearch:
    """`known` has closed-loop trajectories from each initial state. `laws` help to make guesses."""

    def __init__(
        self,
        transcription: Transcription,
        starts: Array,
        *,
        known: list[list[Loop]],
        laws: list[Feedback],
        rng: np.random.Generator,
    ) -> None:
        self._transcription, self._system = transcription, transcription.system
        self._starts, self._known, self._lqr = starts, known, LinearFeedback(self._system)
        self._knows_lqr = any(law.is_lqr for law in laws)
        self._maker = GuessMaker(self._system, [self._lqr, *laws][-1], rng)
        self._has_branches = has_branches(self._system)
        self.findings = [Findings() for _ in starts]
        #: The least cost of any guess from each initial state.
        self._guessed = np.full(len(starts), np.inf)

    def run(self) -> list[Findings]:
        system, everyone = self._system, range(len(self._starts))
        is_convex = looks_convex(system)
        at_once = not is_convex and system.n_states <= _MAX_STATES_FOR_ALL_GUESSES
        self._solve_from(
            {i: self._first(i) + (self._further(i) if at_once else []) for i in everyone},
            self._known,
        )
        if not (is_convex or at_once):
            self._solve_from({i: self._further(i) for i in everyone if self._is_doubtful(i)})
        for _ in range(0 if is_convex else _N_RETRIES):
            self._solve_from({i: self._last(i) for i in self._unanswered()})
        self._solve_from_decays(self._unanswered())
        if self._has_branches:
            self._try_other_branches()
        return self.findings

    def _first(self, i: int) -> list[Guess]:
        return [] if self._knows_lqr else [Guess(self._starts[i], self._lqr)]

    def _further(self, i: int) -> list[Guess]:
        return self._maker.pulses(self._starts[i]) + self._maker.turns(self._starts[i])

    def _last(self, i: int) -> list[Guess]:
        start, guesses = self._starts[i], []
        if self._system.supports_sdre:
            guesses.append(Guess(start, self._sdre))
        return guesses + self._maker.pulses(start) + self._maker.pulses(start)

    @cached_property
    def _sdre(self) -> Feedback:
        return SDREFeedback(self._system)

    def _unanswered(self) -> list[int]:
        """Return those with no trajectory, unless linear constraints have left no way round."""
        constraints = self._system.constraints
        has_obstacles = constraints is not None and not constraints.is_linear
        return [
            i
            for i, own in enumerate(self.findings)
            if not own.ranked() and (has_obstacles or not own.has_forced_violation)
        ]

    def _is_doubtful(self, i: int) -> bool:
        findings, constraints = self.findings[i], self._system.constraints
        if not (ranked := findings.ranked()):
            return i in self._unanswered()
        if constraints is not None and ranked[0].violation > -_NEAR_OBSTACLE:
            # An active constraint explains a poor guess. A linear one has no way round.
            return not constraints.is_linear
        return not self._guessed[i] < _POOR_GUESS * findings.incumbent

    def _solve_from(
        self, guesses: dict[int, list[Guess]], known: list[list[Loop]] | None = None
    ) -> None:
        loops = [list(own) for own in known or [[]] * len(self._starts)]
        numbered = [(i, guess) for i, own in guesses.items() for guess in own]
        followed = follow_roughly(self._transcription.settling, [guess for _, guess in numbered])
        for (i, guess), loop in zip(numbered, followed):
            # A pulse that makes a converging closed loop diverge seldom leads to a better optimum.
            is_upset = (
                guess.law is self._maker.law and guess.pulse is not None and loop.cost == np.inf
            )
            if not (is_upset and any(own.cost < np.inf for own in loops[i])):
                loops[i].append(loop)
            if loop.cost < self.findings[i].guess_cost and loop.peak <= 0:
                self.findings[i].guess, self.findings[i].guess_cost = guess, loop.cost
        candidates = []
        for i, own in enumerate(loops):
            self._guessed[i] = min([self._guessed[i], *(loop.cost for loop in own)])
            for loop in self._distinct(own):
                candidates.append(Candidate(self.findings[i], loop.path))
            # Under input limits a decay would find some way, and so keep better guesses untried.
            if (
                known
                and self._guessed[i] == np.inf
                and np.isinf(self._system.scales.allowed_inputs.sides).all()
            ):
                candidates.append(Candidate(self.findings[i], decay(self._system, self._starts[i])))
        solve_coarsely(self._transcription, candidates)

    def _solve_from_decays(self, chosen: list[int]) -> None:
        self._solve_from_paths({i: decay(self._system, self._starts[i]) for i in chosen})

    def _solve_from_paths(self, paths: dict[int, Path]) -> None:
        candidates = [Candidate(self.findings[i], path) for i, path in paths.items()]
        solve_coarsely(self._transcription, candidates)

    def _distinct(self, loops: list[Loop]) -> list[Loop]:
        """Leave out each settled guess that stays near a cheaper one: both lead to one optimum.

        Near trajectories can still pass an obstacle on two sides, or use two branches of an input.
        """
        system, kept = self._system, list[Loop]()
        is_linear = system.constraints is None or system.constraints.is_linear
        if not is_linear or self._has_branches:
            return loops
        for loop in sorted(loops, key=lambda loop: loop.cost):
            if loop.cost == np.inf or not any(self._is_near(loop.path, own.path) for own in kept):
                kept.append(loop)
        return kept

    def _is_near(self, path: Path, other: Path) -> bool:
        system = self._system
        apart = (path.x - interpolate(path.t, other.t, other.x))[:, : system.n_states]
        size = system.scales.distance(other.x).max()
        return bool(np.abs(apart / system.domain.scale).max() < _NEAR * size)

    def _try_other_branches(self) -> None:
        leaders = {i: ranked[0] for i, own in enumerate(self.findings) if (ranked := own.ranked())}
        self._solve_from_paths(
            {i: on_nearest_branch(self._system, own.path) for i, own in leaders.items()}
        )
        leaders = {i: self.findings[i].ranked()[0] for i in leaders}
        for _ in range(_MAX_SWITCHES):
            paths = zip(leaders, on_better_branches(self._transcription, list(leaders.values())))
            switched = {i: path for i, path in paths if path is not None}
            self._solve_from_paths(switched)
            newest = {i: self.findings[i].ranked()[0] for i in switched}
            leaders = {
                i: own for i, own in newest.items() if own.cost < PROMISING * leaders[i].cost
            }
