"""The stages of one evaluation, the most informative first. Each does less if time is short."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._loops.controllers import ReferenceController
from .._loops.driver import FINE, ROUGH
from .._loops.feedback import Feedback, LinearFeedback, SDREFeedback, StackedFeedback
from .._loops.outcome import Loop, Outcome, total_costs
from .._system import System
from .._system.constraints import CONSTRAINT_TOLERANCE
from .._system.gradient_control import NOT_AFFINE
from .._system.rows import violates_constraints
from .._system.stopwatch import seconds_per_row
from .._utils import Array
from .._utils.deadline import attempt, paced, seconds_left
from ..optimal._stack import ROWS_A_SOLVE, Solver, Summary
from ..problems._building.plant import for_optimum
from . import _findings
from ._experiment import Experiment, LocalFigures, SDRESample
from ._report import Evaluation
from ._statistics import cost_ratios
from ._table import LABELS, Remark
from ._violations import about_avoidable, about_constraints, about_unsolved, with_violations
from ._worst import search_worst

# The approximate number of evaluations of the model and its Jacobians per trajectory.
_ROWS_A_LOOP = 300
# The fractions of the remaining time that one law's simulations, and the solver, may take.
_SHARE_FOR_LOOPS, _SHARE_FOR_OPTIMUM = 0.4, 0.6
# If fewer initial states than this are solved in time, drop the optimum instead of the others.
_MIN_SOLVED = 10
# A trajectory beats the solver if it costs less by this many times its integration tolerance.
_CLEARLY = {FINE: 10, ROUGH: 3}


class Review:
    """An evaluation in progress: its stages, and the results that they have produced so far."""

    def __init__(
        self,
        system: System,
        trial: Experiment,
        controller: Feedback,
        starts: Array,
        *,
        n_jobs: int | None,
        rng: np.random.Generator,
    ) -> None:
        self.system, self.trial, self.starts, self.n_wanted = system, trial, starts, len(starts)
        self.yardstick = system if trial.system is system else for_optimum(trial.system)
        self.solver = Solver(self.yardstick or system, [controller], rng, n_jobs)
        self.pace = seconds_per_row(trial.system)
        self.laws = {"controller": controller}
        self.local = {"controller": trial.local_figures(controller)}
        self.outcomes: dict[str, Outcome] = {}
        self.known: list[list[Loop]] | None = None
        self.sample: SDRESample | None = None
        self.scores: dict[str, tuple[float, Array]] = {}
        self.optima: list[Summary] | None = None
        self.worst: tuple[Array, float] | None = None
        #: Each law's trajectories that are not in the statistics: those of a search, and those
        #: dropped for lack of time. Their violations still count.
        self.unlisted: dict[str, list[Outcome]] = defaultdict(list)
        #: The search's worst violation where a feasible trajectory was found, if another is worse.
        self.worst_avoidable: Outcome | None = None
        #: The parts of the report that there was no time for.
        self.left_out: list[str] = []

    def run_controller(self) -> None:
        fitting = _SHARE_FOR_LOOPS * seconds_left() / (_ROWS_A_LOOP * self.pace)
        count, outcome = int(min(max(fitting, 1), len(self.starts))), None
        trial, law = self.trial, self.laws["controller"]
        # Under nominal conditions, these trajectories are also the solver's initial guesses.
        is_ideal = trial.t_final is None and trial.sample_time is None and not trial.delay
        is_solvers_too = is_ideal and trial.system is self.system and trial.tolerance(law) == FINE
        while count and outcome is None:
            run = partial(trial.run, law, self.starts[:count], keep_paths=is_solvers_too)
            outcome, count = attempt(run, _SHARE_FOR_LOOPS if count > 1 else 0.9), count // 4
        self.outcomes["controller"] = outcome or Outcome(self.system, self.starts[:0])
        if outcome is not None and is_solvers_too:
            self.known = [[loop] for loop in outcome.loops(self.system)]
        self._keep_first(len(self.outcomes["controller"].starts))

    def run_lqr(self) -> None:
        self._add_row("lqr", LinearFeedback(self.system), _SHARE_FOR_LOOPS)

    def run_continuous_lqr(self) -> None:
        """Add the continuous-time LQR under the same hold, to show the cost of ignoring it."""
        system, model = self.system, self.system.unsampled
        if system.timing.model_sample_time is None and model.source.refusal is None:
            law = StackedFeedback(system, ReferenceController(LinearFeedback(model)))
            self._add_row("continuous_lqr", law, _SHARE_FOR_LOOPS)

    def solve(self) -> None:
        optima = paced(
            lambda rows: self.solver.summaries(self.starts[rows], self.known and self.known[rows]),
            len(self.starts),
            fraction=_SHARE_FOR_OPTIMUM,
            seconds_each=ROWS_A_SOLVE * self.pace,
        )
        if not optima or len(optima) < min(_MIN_SOLVED, len(self.starts)):
            self.left_out.append("the optimum")
            return
        self.optima = optima
        self._keep_first(len(optima))
        for name in self.outcomes:
            self._solve_again_from(name)

    def draw_sdre(self, n_samples: int, rng: np.random.Generator) -> None:
        self.sample = attempt(
            partial(SDRESample.draw, self.system, n_samples, rng), _SHARE_FOR_LOOPS
        )
        for name in self.outcomes:
            self._score(name)

    def run_linear(self) -> None:
        if self.sample is None:
            self.left_out += ["r²", f"the {LABELS['linear']} row"]
        else:
            law = LinearFeedback(self.system, self.sample.linear_gain)
            self._add_row("linear", law, _SHARE_FOR_LOOPS)

    def run_sdre(self) -> None:
        self._add_row("sdre", SDREFeedback(self.system), share=0.9)

    def search(self) -> None:
        if self.system.constraints is not None:
            self._search_violations()

        def ratios_of(starts: Array) -> Array:
            costs = total_costs(self.system, self._run_unlisted(starts))
            return cost_ratios(costs, _costs(self.solver.summaries(starts))).each

        costs = total_costs(self.system, self.outcomes["controller"])
        ratios = cost_ratios(costs, self._best).each
        climb = partial(search_worst, self.system, ratios_of, self.starts, ratios, self.solver.rng)
        self.worst = attempt(climb)
        if self.worst is None:
            self.left_out.append("the search")

    def _run_unlisted(self, starts: Array) -> Outcome:
        outcome = self.trial.run(self.laws["controller"], starts)
        self.unlisted["controller"].append(outcome)
        return outcome

    def _search_violations(self) -> None:
        """Look for the worst violation, and for the worst that is known to be avoidable."""

        def peaks_of(starts: Array) -> Array:
            peaks = self._run_unlisted(starts).peak
            return np.where(violates_constraints(self.system, starts), np.nan, peaks)

        def avoidable_peaks_of(starts: Array) -> Array:
            """Return the same, but NaN for a violation where no feasible trajectory is found."""
            peaks = peaks_of(starts)
            violating = np.flatnonzero(peaks > CONSTRAINT_TOLERANCE)
            peaks[violating[np.isnan(_costs(self.solver.summaries(starts[violating])))]] = np.nan
            return peaks

        def climb(measure: Callable[[Array], Array], counts: Array) -> tuple[Array, float]:
            known = np.where(counts, self.outcomes["controller"].peak, np.nan)
            start, peak = search_worst(self.system, measure, self.starts, known, self.solver.rng)
            return start[None], peak

        def search() -> bool:
            start, peak = climb(peaks_of, ~violates_constraints(self.system, self.starts))
            if peak > CONSTRAINT_TOLERANCE and np.isnan(avoidable_peaks_of(start)[0]):
                start, peak = climb(avoidable_peaks_of, np.isfinite(self._best))
                self.worst_avoidable = (
                    self._run_unlisted(start) if peak > CONSTRAINT_TOLERANCE else None
                )
            return True

        if not attempt(search, 0.5):
            self.left_out.append("part of the search for violations")

    def report(self, at_rest: Array) -> Evaluation:
        system, outcomes, ours = self.system, self.outcomes, self.outcomes["controller"]
        rows = {
            name: with_violations(self._row(name), system, outcome, self.unlisted[name])
            for name, outcome in outcomes.items()
        }
        result = rows.pop("controller")
        if self.worst is not None:
            result = replace(
                result, worst_start=self.worst[0], worst_start_cost_ratio=self.worst[1]
            )
        notes = [
            *about_constraints(system, result, ours),
            *about_unsolved(system, result, ours),
            *(about_avoidable(system, self.worst_avoidable) if self.worst_avoidable else ()),
            *self._about_time(),
            *_findings.about_equilibrium(system, result, at_rest, self.trial),
            *_findings.about_set_point(system, self.local["controller"].sides),
            *_findings.about_starts(result, ours),
            *_findings.about_transients(system, ours),
            *_findings.about_remainders(system, result),
            *_findings.about_lqr(system, outcomes),
            *(_findings.about_search(result) if self.worst else ()),
            *_findings.about_domain(system, self.starts, ours),
            *_findings.about_inputs(result),
            *_findings.about_gaps(result, outcomes, has_scores="controller" in self.scores),
            *map(Remark, self._remarks(result)),
        ]
        return replace(result, baselines=rows, notes=tuple(notes))

    @property
    def _best(self) -> Array:
        return np.full(len(self.starts), np.nan) if self.optima is None else _costs(self.optima)

    def _keep_first(self, count: int) -> None:
        self.starts = self.starts[:count]
        for name, outcome in self.outcomes.items():
            if len(outcome.starts) > count:
                self.unlisted[name].append(outcome)
        self.outcomes = {name: outcome.first(count) for name, outcome in self.outcomes.items()}

    def _add_row(self, name: str, law: Feedback, share: float) -> None:
        def figures() -> tuple[LocalFigures, Outcome]:
            return self.trial.local_figures(law), self.trial.run(law, self.starts)

        if (found := attempt(figures, share)) is None:
            self.left_out.append(f"the {LABELS[name]} row")
            return
        self.laws[name], (self.local[name], self.outcomes[name]) = law, found
        self._score(name)
        self._solve_again_from(name)

    def _score(self, name: str) -> None:
        if self.sample and (scores := attempt(partial(self.sample.scores, self.laws[name]), 0.5)):
            self.scores[name] = scores

    def _solve_again_from(self, name: str) -> None:
        """Restart the solver from each trajectory of a law that beats the optimum.

        The optimum is a local one, so such a trajectory may lead to a better one.
        """
        if self.optima is None or self.yardstick is None:
            return
        law, costs = self.laws[name], total_costs(self.system, self.outcomes[name])
        tolerance = self.trial.tolerance(law)
        bound = (1 - _CLEARLY[tolerance] * tolerance) * np.nan_to_num(self._best, nan=np.inf)
        rows = np.flatnonzero((costs < bound) & self.outcomes[name].kept)
        solve = partial(replace(self.solver, laws=[law]).summaries, self.starts[rows])
        again = attempt(solve, _SHARE_FOR_LOOPS) or [self.optima[row] for row in rows]
        for row, summary in zip(rows, again):
            loop = Summary(costs[row], is_converged=False, was_beaten=True)
            self.optima[row] = (
                summary._replace(was_beaten=True) if summary.cost <= loop.cost else loop
            )

    def _row(self, name: str) -> Evaluation:
        row = self.trial.row(
            self.outcomes[name], self.local[name], sdre=self.outcomes.get("sdre"), best=self._best
        )
        r2, r2_by_input = self.scores.get(name, (np.nan, np.full(self.system.n_controls, np.nan)))
        row = replace(row, control_r2=r2, control_r2_by_input=r2_by_input)
        if self.optima is None:
            return row
        is_home = np.any(
            [outcome.settled & outcome.kept for outcome in self.outcomes.values()], axis=0
        )
        n_beaten = sum(summary.was_beaten for summary in self.optima)
        return replace(row, feasible=np.isfinite(self._best) | is_home, n_beating_optimum=n_beaten)

    def _about_time(self) -> Iterator[str]:
        if (count := len(self.starts)) < self.n_wanted:
            yield (
                f"Time ran short, so this report has {count} initial states instead of "
                f"{self.n_wanted}."
            )
        if self.left_out:
            yield f"Time ran short, so this report leaves out {', '.join(self.left_out)}."

    def _remarks(self, result: Evaluation) -> Iterator[str]:
        if not self.system.dynamics.is_affine and self.system.timing.supports_sdre:
            yield NOT_AFFINE
        if self.optima is not None and self.yardstick is None:
            yield "The optimum is that of the model, not of the plant, so a cost can be below it."
        if result.n_beating_optimum:
            yield (
                f"From {result.n_beating_optimum} initial states a closed-loop trajectory was "
                "cheaper than the solver's first solution, so the solver was restarted from it."
            )
        if unsure := sum(np.isfinite(s.cost) and not s.is_converged for s in self.optima or ()):
            yield (
                f"From {unsure} initial states the solver has not converged, so the best "
                "trajectory found is used as the optimum."
            )
        if self.sample and self.sample.n_failed:
            yield (
                f"The SDRE has no solution at {self.sample.n_failed} of {self.sample.n_drawn} "
                "sampled states; r² leaves them out."
            )


def _costs(summaries: list[Summary]) -> Array:
    return np.array([summary.cost for summary in summaries])
