"""One answer for each initial state, which never costs more than a simulated trajectory."""

from dataclasses import dataclass, replace

import numpy as np

from ..._loops.feedback import Feedback, LinearFeedback
from ..._loops.outcome import Loop
from ..._utils import Array
from .._result import FEASIBILITY_TOLERANCE, Result, Status
from .._transcription import Transcription
from .._transcription.mesh import interpolate
from .._transcription.program import FirstIterate
from .coarse import Findings
from .guesses import Guess
from .refinement import refine, warm_start
from .search import GuessSearch
from .simulation import follow_exactly, shortened, track

# Costs closer than this fraction are the same, to the accuracy of the solver and of a simulation.
_SAME_COST = 2e-4
# A coarse solution, or a rough simulation, is worth a closer look this much below the best answer.
_CLEARLY_CHEAPER = 0.995
# The fraction by which the cost on a model with rounded kinks may differ from the true one.
_ROUNDING_ERROR = 3e-3
# No more than so many of an initial state's solutions are refined.
_MAX_REFINED = 3
# A solution that is to be tracked keeps this fraction of each range inside the constraints.
_TRACKING_MARGIN = 1.2e-3
# A simulation's derivatives count where its cost-to-go is within this fraction of the optimum's.
# Their relative error is about the root of that.
_TRUSTED_EXCESS = 1e-3
# The mesh monitor in a step of `answer_on_one_grid`.
_SPACING_OF_ONE_GRID = 0.16


@dataclass(eq=False)
class _Best:
    """The cheapest converged optimum from one initial state, and the cheapest simulation."""

    findings: Findings
    optimum: Result | None = None
    loop: Loop | None = None
    #: The last refinement that did not give an optimum.
    failure: Result | None = None
    was_beaten: bool = False

    @property
    def optimal_cost(self) -> float:
        """That of the problem as it was posed, with no tightening."""
        optimum = self.optimum
        return (
            np.inf if optimum is None else optimum.cost - optimum.penalty - optimum.tightening_cost
        )

    @property
    def cost(self) -> float:
        return min(self.optimal_cost, np.inf if self.loop is None else self.loop.cost)

    @property
    def is_converged(self) -> bool:
        return self.optimum is not None and self.optimal_cost <= self.cost + _SAME_COST * abs(
            self.cost
        )

    @property
    def is_infeasible(self) -> bool:
        return self.findings.has_forced_violation and self.cost == np.inf

    def offer(self, loop: Loop) -> None:
        is_feasible = loop.peak <= FEASIBILITY_TOLERANCE
        if is_feasible and loop.cost < (np.inf if self.loop is None else self.loop.cost):
            self.loop = loop


def answer(
    transcription: Transcription,
    starts: Array,
    *,
    known: list[list[Loop]],
    laws: list[Feedback],
    rng: np.random.Generator,
) -> list[Result]:
    """Return the best trajectory from each initial state, or why there is none.

    `known` has accurate closed-loop trajectories from each. `laws` only help to make guesses.
    """
    known = [[shortened(transcription.settling, loop) for loop in own] for own in known]
    best = [
        _Best(own)
        for own in GuessSearch(transcription, starts, known=known, laws=laws, rng=rng).run()
    ]
    ranked = [own.findings.ranked() for own in best]
    for rank in range(_MAX_REFINED):
        # A solution that converges is preferred to one of the same cost that did not.
        bounds = [own.cost * (_CLEARLY_CHEAPER if own.is_converged else 1.0) for own in best]
        chosen = [i for i, own in enumerate(ranked) if own[rank:] and own[rank].cost < bounds[i]]
        _improve(transcription, {best[i]: ranked[i][rank] for i in chosen})

    for i, loop in _simulate_guesses(transcription, starts, best):
        known[i].append(loop)
    beaten = {}
    for own, loops in zip(best, known):
        for loop in loops:
            if (
                loop.peak <= FEASIBILITY_TOLERANCE
                and loop.cost + _SAME_COST * abs(loop.cost) < own.cost
            ):
                own.offer(loop)
                beaten[own], own.was_beaten = Result(Status.STALLED, path=loop.path), True
    _improve(transcription, beaten)
    simulated = [own for own in best if own.loop and not own.is_converged]
    results = dict(zip(simulated, _as_results(transcription, simulated)))
    return [
        results.get(own) or _optimum_or_failure(own, transcription.options.max_iterations)
        for own in best
    ]


def answer_on_one_grid(
    transcription: Transcription,
    starts: Array,
    *,
    known: list[list[Loop]],
    laws: list[Feedback],
    rng: np.random.Generator,
) -> list[Result]:
    """Solve to about 0.2 %, with no check of the error, and give up on the few hard initial states.

    `known` only gives guesses. If most initial states are hard, `answer` takes those over.
    """
    guesses = [[shortened(transcription.settling, loop) for loop in own] for own in known]
    found = GuessSearch(transcription, starts, known=guesses, laws=laws, rng=rng).run()
    coarse = {i: ranked[0] for i, own in enumerate(found) if (ranked := own.ranked())}
    grids = transcription.remesh([own.path for own in coarse.values()], _SPACING_OF_ONE_GRID)
    solved = transcription.program(level=1).solve(list(map(warm_start, coarse.values(), grids)))
    results = {i: result for i, result in zip(coarse, solved) if result.is_converged}
    hard = [i for i, own in enumerate(found) if not (i in results or own.has_forced_violation)]
    if len(hard) > len(results):
        others = answer(transcription, starts[hard], known=[[] for _ in hard], laws=laws, rng=rng)
        results |= dict(zip(hard, others))
    return [results.get(i, Result(Status.NOT_FOUND)) for i in range(len(starts))]


def _improve(transcription: Transcription, coarse: dict[_Best, Result]) -> None:
    """Refine a solution for some initial states. One that fails counts as what it really costs."""
    results = dict(zip(coarse, refine(transcription, list(coarse.values()))))
    is_rounded = transcription.system.unsampled.kinks is not None
    unsure = [
        own
        for own, result in results.items()
        if (is_rounded or not result.is_converged) and result.is_found
    ]
    for own, loop in zip(unsure, _track(transcription, [results[own] for own in unsure])):
        own.offer(loop)
        # On the true kinks, the simulated cost is the surer one.
        result = results[own]
        if result.is_converged and transcription.system.constraints is None:
            ratio = loop.cost / result.cost
            status = Status.CONVERGED if abs(ratio - 1) < _ROUNDING_ERROR else Status.INACCURATE
            results[own] = replace(result, value=ratio * result.value, status=status)
    for own, result in results.items():
        own.findings.has_forced_violation |= result.status.is_infeasible
        if not result.is_converged:
            own.failure = result
        elif own.optimum is None or result.cost < own.optimum.cost:
            own.optimum = result


def _track(transcription: Transcription, results: list[Result]) -> list[Loop]:
    """A solution that rides its limits would be followed across them, so it is moved inside."""
    if results and transcription.margins is None and transcription.system.constraints is not None:
        margins = np.full(len(transcription.system.constraints), _TRACKING_MARGIN)
        program = replace(transcription, margins=margins).program(level=1)
        results = program.solve([FirstIterate(own.path) for own in results])
    return track(transcription, results)


def _simulate_guesses(
    transcription: Transcription, starts: Array, best: list[_Best]
) -> list[tuple[int, Loop]]:
    """Simulate accurately the guesses that may be better than the answer so far."""
    lqr, guesses = LinearFeedback(transcription.system), []
    for i, own in enumerate(best):
        margin = _CLEARLY_CHEAPER if own.is_converged else 1 / _CLEARLY_CHEAPER
        if own.findings.guess is not None and own.findings.guess_cost < margin * own.cost:
            guesses.append((i, own.findings.guess))
        if not (own.is_converged or own.is_infeasible):
            # As a guess it had few steps, and may have been cut short.
            guesses.append((i, Guess(starts[i], lqr)))
    loops = follow_exactly(transcription.settling, [guess for _, guess in guesses])
    return [(i, loop) for (i, _), loop in zip(guesses, loops)]


def _optimum_or_failure(best: _Best, max_iterations: int) -> Result:
    if best.optimum is not None:
        return replace(best.optimum, was_beaten=best.was_beaten)
    status = Status.LOCALLY_INFEASIBLE if best.is_infeasible else Status.NOT_FOUND
    n_iterations = best.findings.n_iterations if best.failure is None else best.failure.n_iterations
    if status is Status.NOT_FOUND and n_iterations >= max_iterations:
        status = Status.MAX_ITERATIONS
    return Result(status, n_iterations)


def _as_results(transcription: Transcription, best: list[_Best]) -> list[Result]:
    """Return the simulations, with the derivatives of a solve that begins at each."""
    system, loops, paths = transcription.system, [own.loop for own in best if own.loop], []
    for loop in loops:
        path = transcription.on_grid(loop.path, loop.path.t)
        times = path.t[:-1] + transcription.theta(path.h) * path.h
        paths.append(path._replace(u=interpolate(times, loop.path.t, loop.inputs)))
    nearby = (
        transcription.program(level=1).solve([FirstIterate(path) for path in paths]) if best else []
    )
    results = []
    for own, loop, path, optimum in zip(best, loops, paths, nearby):
        value, largest_values = np.interp(path.t, loop.path.t, loop.to_go), np.empty(0)
        if system.constraints is not None:
            largest_values = system.constraints.normalized(loop.path.x, loop.inputs).max(axis=0)
        is_late = own.findings.n_iterations >= transcription.options.max_iterations
        failure = own.failure or Result(
            Status.MAX_ITERATIONS if is_late else Status.STALLED, own.findings.n_iterations
        )
        results.append(
            Result(
                status=failure.status if not failure.status.is_infeasible else Status.STALLED,
                n_iterations=failure.n_iterations,
                path=path,
                value=value,
                costate=np.nan_to_num(optimum.costate),
                gain=optimum.gain,
                node_gain=optimum.node_gain,
                is_trusted=np.abs(optimum.value - value) <= _TRUSTED_EXCESS * np.abs(value),
                largest_values=largest_values,
                was_beaten=own.was_beaten,
            )
        )
    return results
