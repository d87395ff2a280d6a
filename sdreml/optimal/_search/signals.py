"""One answer for each initial state that goes on with a signal."""

from dataclasses import replace

import numpy as np

from ..._loops.ensemble import run_until_plain
from ..._loops.feedback import Feedback
from ..._loops.outcome import SETTLED, Loop, Path
from ..._system import System
from ..._utils import Array
from .._result import FEASIBILITY_TOLERANCE, Result, Status
from .._transcription import Transcription, transcribe
from .._transcription.mesh import resample
from .coarse import Candidate, Findings, solve_coarsely
from .convexity import looks_convex
from .refinement import refine
from .search import GuessSearch

# The time constants that a guess has after its signal, and the steps in them.
_TAIL_TIME, _N_TAIL_STEPS = 6, 12
# A simulation counts as cheaper than a solution only by more than this fraction.
_SAME_COST = 2e-4


def closed_loops(law: Feedback, starts: Array, system: System) -> list[Loop]:
    outcome = run_until_plain(system, law, starts, near=SETTLED / 5, keep_paths=True)
    return outcome.loops(system)


def answer_along_signals(
    transcription: Transcription,
    starts: Array,
    *,
    known: list[list[Loop]],
    laws: list[Feedback],
    rng: np.random.Generator,
) -> list[Result]:
    """Solve from the known closed loops, or else from a path that follows the set-point.

    Where that fails, or an obstacle or an angle may give other optima, the search for a constant p
    supplies further guesses.
    """
    system, findings = transcription.system, [Findings() for _ in starts]
    candidates = []
    for own, start, loops in zip(findings, starts, known):
        paths = [loop.path for loop in loops if loop.cost < np.inf] or [_following(system, start)]
        candidates += [Candidate(own, _under_signal(system, path, start)) for path in paths]
    solve_coarsely(transcription, candidates)

    if not looks_convex(system):
        has_obstacles = system.constraints is not None and not system.constraints.is_linear
        is_multimodal = has_obstacles or system.scales.may_swing
        # Under linear constraints alone, a failure nearly always means that there is no way.
        may_have_way = is_multimodal or system.constraints is None
        doubtful = [
            i
            for i, own in enumerate(findings)
            if (is_multimodal and transcription.margins is None)
            or (may_have_way and not own.ranked())
        ]
        _solve_from_constant_p(
            transcription, starts[doubtful], [findings[i] for i in doubtful], rng
        )

    coarse = {i: ranked[0] for i, own in enumerate(findings) if (ranked := own.ranked())}
    refined = dict(zip(coarse, refine(transcription, list(coarse.values()))))
    return [
        _best_of(transcription, refined.get(i), own, loops)
        for i, (own, loops) in enumerate(zip(findings, known))
    ]


def _solve_from_constant_p(
    transcription: Transcription, starts: Array, findings: list[Findings], rng: np.random.Generator
) -> None:
    system = transcription.system
    search = GuessSearch(
        transcribe(system, transcription.options, transcription.margins),
        system.layout.with_last_p(starts),
        known=[[] for _ in starts],
        laws=[],
        rng=rng,
    )
    candidates = [
        Candidate(own, _under_signal(system, result.path, start))
        for own, start, found in zip(findings, starts, search.run())
        for result in found.ranked()[:2]
    ]
    solve_coarsely(transcription, candidates)


def _following(system: System, start: Array) -> Path:
    """Return a path on which the state lags behind its set-point, whatever the dynamics say."""
    layout, period, lag = system.layout, system.flow.sampling.period, system.scales.time_constant
    count = int(layout.signal_lengths(start[None])[0]) + 1
    tail = np.ceil(np.linspace(0, np.sqrt(_TAIL_TIME * lag / period), _N_TAIL_STEPS + 1) ** 2)
    numbers = np.unique(np.append(np.arange(count), count + tail))
    X = system.set_point.equilibria_at(layout.signal_at(start, numbers.astype(int)))
    U, h = system.set_point.control_rows(X[:-1]), period * np.diff(numbers)
    X[0] = layout.present(start)
    for k, left in enumerate(np.exp(-h / lag), start=1):
        X[k] = layout.shifted(
            X[k], left * system.set_point.offset(layout.with_signal(X[k - 1], X[k, None, layout.p]))
        )
    return Path(h=h, x=X, u=U)


def _under_signal(system: System, path: Path, start: Array) -> Path:
    """Return the path with a node at each sample of the signal, and with the signal's p."""
    layout, period = system.layout, system.flow.sampling.period
    count = int(layout.signal_lengths(start[None])[0]) + 1
    numbers = np.unique(np.append(np.arange(count + 2), np.round(path.t / period)))
    path = resample(path, period * numbers)._replace(h=period * np.diff(numbers))
    path.x[:, layout.p] = layout.signal_at(start, numbers.astype(int))
    return path


def _best_of(
    transcription: Transcription, solved: Result | None, findings: Findings, loops: list[Loop]
) -> Result:
    """Return the solution if it has converged, and else the cheapest feasible simulation."""
    feasible = [own for own in loops if own.peak <= FEASIBILITY_TOLERANCE and own.cost < np.inf]
    loop = min(feasible, key=lambda own: own.cost, default=None)
    if solved is not None and solved.is_converged:
        cost = solved.cost - solved.penalty - solved.tightening_cost
        floor = transcription.least_size**2 * transcription.system.scales.typical_cost
        is_beaten = loop is not None and loop.cost + _SAME_COST * (abs(cost) + floor) < cost
        if transcription.margins is not None or not is_beaten:
            return solved
    n_iterations = findings.n_iterations if solved is None else solved.n_iterations
    is_late = n_iterations >= transcription.options.max_iterations
    if loop is not None and transcription.margins is None:
        status = Status.MAX_ITERATIONS if is_late else Status.STALLED
        return replace(
            _simulated(transcription.system, loop), status=status, n_iterations=n_iterations
        )
    if findings.has_forced_violation or (solved is not None and solved.status.is_infeasible):
        return Result(Status.LOCALLY_INFEASIBLE, n_iterations)
    return Result(Status.MAX_ITERATIONS if is_late else Status.NOT_FOUND, n_iterations)


def _simulated(system: System, loop: Loop) -> Result:
    """Return a closed-loop trajectory as a result, with LQR's derivatives as estimates."""
    path, lqr = loop.path, system.lqr.nominal
    gain = np.tile(-lqr.gain, (len(path.h), 1, 1))
    return Result(
        status=Status.STALLED,
        path=path,
        value=loop.to_go,
        costate=2 * system.set_point.offset(path.x) @ lqr.P,
        gain=gain,
        node_gain=gain,
        is_trusted=np.zeros(len(path.x), bool),
        largest_values=np.full(len(system.constraint_names), loop.peak),
    )
