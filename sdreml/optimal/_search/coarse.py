"""Solve from guesses on coarse grids, in rounds that renew each grid and lengthen each horizon."""

import logging
from dataclasses import dataclass, field

import numpy as np

from ..._loops.outcome import Path
from .._result import Result, Status
from .._transcription import Transcription
from .._transcription.program import FirstIterate
from .guesses import Guess
from .simulation import ESCAPED

_log = logging.getLogger("sdreml")

#: An unfinished candidate goes on only below this fraction of the best finished cost.
PROMISING = 0.998
# An unconverged trajectory counts if its defects sum to less than this fraction of its size.
_SMALL_DEFECT = 0.1
# A coarse grid may be to blame for a violation up to the first fraction of a range. For labels, the
# second is kept too: a law that has once violated a constraint must learn to return.
_COARSE_VIOLATION, _VIOLATION_OF_LABELS = 0.015, 0.06
# The coarse tolerance explains a violation up to this.
_SLIGHT_VIOLATION = 1e-3
# A violation is still falling if a round cuts it to this fraction.
_FALLING = 0.7


@dataclass(eq=False)
class Findings:
    """What the search knows of one initial state."""

    #: The local optima, and trajectories that reach the set-point but were still improving.
    optima: list[Result] = field(default_factory=list)
    unfinished: list[Result] = field(default_factory=list)
    #: Whether some guess led to a violation that the solver could not remove.
    has_forced_violation: bool = False
    #: The cheapest of the guesses that settled with no violation, and its rough cost.
    guess: Guess | None = None
    guess_cost: float = np.inf
    #: The most iterations that any guess has had.
    n_iterations: int = 0

    @property
    def incumbent(self) -> float:
        return min((result.cost for result in self.optima), default=np.inf)

    def ranked(self) -> list[Result]:
        """Return the trajectories that may be the best, the cheapest first."""
        ahead = [own for own in self.unfinished if own.cost < PROMISING * self.incumbent]
        return sorted(self.optima + ahead, key=lambda result: result.cost)


@dataclass(eq=False)
class Candidate:
    findings: Findings
    path: Path
    #: The result of its last round, and its last that counts as an unfinished trajectory.
    result: Result | None = None
    fallback: Result | None = None
    #: Whether that last round obeyed the dynamics, and clearly violated a constraint.
    is_violating: bool = False

    @property
    def n_iterations(self) -> int:
        return 0 if self.result is None else self.result.n_iterations


def solve_coarsely(transcription: Transcription, candidates: list[Candidate]) -> None:
    """Add what the candidates lead to, to their findings."""
    options, program = transcription.options, transcription.coarse_program()
    everyone = candidates = [own for own in candidates if len(own.path.h)]
    for number in range(1, options.max_rounds + 1):
        if not candidates:
            break
        _log.info("search, round %d: %d trajectories", number, len(candidates))
        paths = transcription.remesh([own.path for own in candidates], options.coarse_spacing)
        results = program.solve(
            [FirstIterate(path, own.n_iterations) for own, path in zip(candidates, paths)]
        )
        candidates = _next_round(transcription, candidates, results)
    for candidate in everyone:
        candidate.findings.has_forced_violation |= candidate.is_violating
        if candidate.fallback is not None:
            candidate.findings.unfinished.append(candidate.fallback)


def _next_round(
    transcription: Transcription, candidates: list[Candidate], results: list[Result]
) -> list[Candidate]:
    """Record the results, and return the candidates that go on, with their next guesses."""
    system, is_for_labels = transcription.system, transcription.margins is not None
    starts, ends = (np.array([own.path.x[node] for own in results]) for node in (0, -1))
    is_lost = system.scales.distance(ends) > ESCAPED + system.scales.distance(starts)
    is_lost &= system.lqr.cost(ends) >= system.lqr.cost(starts)
    has_settled = transcription.have_settled(results)
    if not is_for_labels:
        # Whether a slight violation stays is for a finer grid to show, before the horizon matters.
        has_settled |= [own.violation > _SLIGHT_VIOLATION for own in results]
    allowed = _VIOLATION_OF_LABELS if is_for_labels else _COARSE_VIOLATION
    may_gain = [_record(*each, allowed) for each in zip(candidates, results, has_settled)]

    going_on, too_short = [], []
    for i, (candidate, result) in enumerate(zip(candidates, results)):
        is_promising = result.cost - result.penalty < PROMISING * candidate.findings.incumbent
        has_time = result.n_iterations < transcription.options.max_iterations
        if may_gain[i] and is_promising and has_time and not is_lost[i]:
            going_on.append(candidate)
            # With large defects or violations, its last state says nothing yet.
            if not has_settled[i] and result.defect < _SMALL_DEFECT and result.violation <= allowed:
                too_short.append(candidate)
    for candidate, path in zip(
        too_short, transcription.lengthened([own.path for own in too_short])
    ):
        candidate.path = path
    return going_on


def _record(candidate: Candidate, result: Result, has_settled: bool, allowed: float) -> bool:
    """Note the result of a round, and return whether another may bring more."""
    findings, before = candidate.findings, candidate.result
    candidate.result, candidate.path = result, result.path
    findings.n_iterations = max(findings.n_iterations, result.n_iterations)
    candidate.is_violating = False
    is_stalled = result.status is Status.STALLED
    if not np.isfinite(result.cost) or (is_stalled and result.defect > _SMALL_DEFECT):
        return False
    if result.violation > allowed:
        # It gets a new grid for as long as that lowers the violation.
        candidate.is_violating = result.defect < _SMALL_DEFECT
        if before is None or result.violation < _FALLING * before.violation:
            return True
        return before.is_converged and not result.is_converged
    if has_settled and result.is_converged:
        findings.optima.append(result)
        candidate.fallback = None
        return False
    if has_settled and result.defect < _SMALL_DEFECT:
        candidate.fallback = result
        return before is None or abs(before.cost - result.cost) > (1 - PROMISING) * result.cost
    return True
