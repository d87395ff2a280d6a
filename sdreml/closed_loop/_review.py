"""The stages of one evaluation, the most informative first. Each does less if time is short."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._loops.controllers import ReferenceController
from .._loops.driver import FINE, ROUGH
from .._loops.feedback import (
    Feedback,
    LinearFeedback,
    SDREFeedback,
    StackedFeedback,
    WithoutPreview,
)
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
from ._experiment import Experiment, LocalResults, SDRESample
from ._preview import about_preview, short_window_cost
from ._report import Evaluation
from ._statistics import cost_differences, cost_ratios, filtered_fraction, soft_violations
from ._table import LABELS, Remark
from ._violations import about_avoidable, about_constraints, about_unsolved, with_violations
from ._worst import search_worst

# The approximate number of evaluations of the model and its Jacobians per trajectory.
_ROWS_PER_TRAJECTORY = 300
# The fractions of the remaining time that one law's simulations, and the solver, may take.
_SIMULATION_FRACTION, _SOLVER_FRACTION = 0.4, 0.6
# If fewer initial states than this are solved in time, drop the optimum instead of the others.
_MIN_SOLVED = 10
# A trajectory beats the solver if it costs less by this many times its integration tolerance.
_TOLERANCE_FACTOR = {FINE: 10, ROUGH: 3}


class Review:
    """An evaluation in progress: its stages, and the results that they have produced so far."""

    def __init__(
        self,
        system: System,
        experiment: Experiment,
        controller: Feedback,
        initial_states: Array,
        *,
        n_jobs: int | None,
        rng: np.random.Generator,
    ) -> None:
        self.system, self.experiment = system, experiment
        self.initial_states, self.n_wanted = initial_states, len(initial_states)
        self.reference_system = (
            system if experiment.system is system else for_optimum(experiment.system)
        )
        self.solver = Solver(self.reference_system or system, [controller], rng, n_jobs)
        self.seconds_per_row = seconds_per_row(experiment.system)
        self.laws = {"controller": controller}
        self.local = {"controller": experiment.local_results(controller)}
        self.outcomes: dict[str, Outcome] = {}
        self.known: list[list[Loop]] | None = None
        self.filtered_fraction, self.short_window_cost = 0.0, np.nan
        self.soft_violations: dict[str, Array] = {}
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
        n_affordable = (
            _SIMULATION_FRACTION * seconds_left() / (_ROWS_PER_TRAJECTORY * self.seconds_per_row)
        )
        count, outcome = int(min(max(n_affordable, 1), len(self.initial_states))), None
        experiment, law = self.experiment, self.laws["controller"]
        # Under nominal conditions, these trajectories are also the solver's initial guesses.
        is_nominal = (
            experiment.t_final is None and experiment.sample_time is None and not experiment.delay
        )
        is_initial_guess = (
            is_nominal and experiment.system is self.system and experiment.tolerance(law) == FINE
        )
        keeps_paths = is_initial_guess or law.unfiltered is not law
        while count and outcome is None:
            run = partial(experiment.run, law, self.initial_states[:count], keep_paths=keeps_paths)
            outcome, count = attempt(run, _SIMULATION_FRACTION if count > 1 else 0.9), count // 4
        self.outcomes["controller"] = outcome or Outcome(self.system, self.initial_states[:0])
        self.soft_violations["controller"] = soft_violations(
            self.system, self.outcomes["controller"]
        )
        if outcome is not None and keeps_paths:
            trajectories = outcome.loops(self.system)
            self.known = [[own] for own in trajectories] if is_initial_guess else None
            self.filtered_fraction = filtered_fraction(law, trajectories)
        self._keep_first(len(self.outcomes["controller"].starts))

    def run_lqr(self) -> None:
        self._add_row("lqr", LinearFeedback(self.system), _SIMULATION_FRACTION)

    def run_continuous_lqr(self) -> None:
        """Add the continuous-time LQR under the same hold, to show the cost of ignoring it."""
        system, model = self.system, self.system.unsampled
        if system.timing.model_sample_time is None and model.source.refusal is None:
            law = StackedFeedback(system, ReferenceController(LinearFeedback(model)), model.layout)
            self._add_row("continuous_lqr", law, _SIMULATION_FRACTION)

    def run_without_preview(self) -> None:
        self._add_row("no_preview", WithoutPreview(self.laws["controller"]), _SIMULATION_FRACTION)

    def check_window(self) -> None:
        if self.optima is not None:
            estimate = partial(
                short_window_cost,
                self.solver,
                self.laws["controller"],
                self.initial_states,
                self._best,
            )
            found = attempt(estimate, _SOLVER_FRACTION)
            self.short_window_cost = np.nan if found is None else found
            self.left_out += ["the check of the window"] * (found is None)

    def solve(self) -> None:
        optima = paced(
            lambda rows: self.solver.summaries(
                self.initial_states[rows], self.known and self.known[rows]
            ),
            len(self.initial_states),
            fraction=_SOLVER_FRACTION,
            seconds_each=ROWS_A_SOLVE * self.seconds_per_row,
        )
        if not optima or len(optima) < min(_MIN_SOLVED, len(self.initial_states)):
            self.left_out.append("the optimum")
            return
        self.optima = optima
        self._keep_first(len(optima))
        for name in self.outcomes:
            self._solve_again_from(name)

    def draw_sdre(self, n_samples: int, rng: np.random.Generator) -> None:
        self.sample = attempt(
            partial(SDRESample.draw, self.system, n_samples, rng), _SIMULATION_FRACTION
        )
        for name in self.outcomes:
            self._score(name)

    def run_linear(self) -> None:
        if self.sample is None:
            self.left_out += ["r²", f"the {LABELS['linear']} row"]
        else:
            law = LinearFeedback(self.system, self.sample.linear_gain)
            self._add_row("linear", law, _SIMULATION_FRACTION)

    def run_sdre(self) -> None:
        self._add_row("sdre", SDREFeedback(self.system), time_fraction=0.9)

    def search(self) -> None:
        if self.system.constraints is not None:
            self._search_violations()

        compare = cost_differences if self.system.is_economic else cost_ratios

        def ratios_of(initial_states: Array) -> Array:
            costs = total_costs(self.system, self._run_unlisted(initial_states))
            return compare(costs, _costs(self.solver.summaries(initial_states))).each

        costs = total_costs(self.system, self.outcomes["controller"])
        ratios = compare(costs, self._best).each
        maximize = partial(
            search_worst, self.system, ratios_of, self.initial_states, ratios, self.solver.rng
        )
        self.worst = attempt(maximize)
        if self.worst is None:
            self.left_out.append("the search")

    def _run_unlisted(self, initial_states: Array) -> Outcome:
        outcome = self.experiment.run(self.laws["controller"], initial_states)
        self.unlisted["controller"].append(outcome)
        return outcome

    def _search_violations(self) -> None:
        """Look for the worst violation, and for the worst that is known to be avoidable."""

        def largest_values_of(initial_states: Array) -> Array:
            values = self._run_unlisted(initial_states).peak
            return np.where(violates_constraints(self.system, initial_states), np.nan, values)

        def avoidable_values_of(initial_states: Array) -> Array:
            """Return the same, but NaN for a violation where no feasible trajectory is found."""
            values = largest_values_of(initial_states)
            violating = np.flatnonzero(values > CONSTRAINT_TOLERANCE)
            costs = _costs(self.solver.summaries(initial_states[violating]))
            values[violating[np.isnan(costs)]] = np.nan
            return values

        def maximize(measure: Callable[[Array], Array], counts: Array) -> tuple[Array, float]:
            known = np.where(counts, self.outcomes["controller"].peak, np.nan)
            initial_state, value = search_worst(
                self.system, measure, self.initial_states, known, self.solver.rng
            )
            return initial_state[None], value

        def search() -> bool:
            initial_state, value = maximize(
                largest_values_of, ~violates_constraints(self.system, self.initial_states)
            )
            if value > CONSTRAINT_TOLERANCE and np.isnan(avoidable_values_of(initial_state)[0]):
                initial_state, value = maximize(avoidable_values_of, np.isfinite(self._best))
                self.worst_avoidable = (
                    self._run_unlisted(initial_state) if value > CONSTRAINT_TOLERANCE else None
                )
            return True

        if not attempt(search, 0.5):
            self.left_out.append("part of the search for violations")

    def report(self, equilibrium_input: Array) -> Evaluation:
        system, outcomes, of_controller = self.system, self.outcomes, self.outcomes["controller"]
        rows = {
            name: with_violations(self._row(name), system, outcome, self.unlisted[name])
            for name, outcome in outcomes.items()
        }
        result = replace(
            rows.pop("controller"),
            filtered_fraction=self.filtered_fraction,
            short_window_cost=self.short_window_cost,
        )
        if self.worst is not None:
            ratio = np.nan if system.is_economic else self.worst[1]
            result = replace(result, worst_start=self.worst[0], worst_start_cost_ratio=ratio)
        notes = [
            *about_constraints(system, result, of_controller),
            *about_unsolved(system, result, of_controller),
            *(about_avoidable(system, self.worst_avoidable) if self.worst_avoidable else ()),
            *self._about_time(),
            *_findings.about_equilibrium(system, result, equilibrium_input, self.experiment),
            *_findings.about_set_point(system, self.local["controller"].sides),
            *_findings.about_convergence(result, of_controller),
            *_findings.about_transients(system, of_controller),
            *_findings.about_offset_and_chatter(system, result),
            *about_preview(system, result, rows.get("no_preview")),
            *_findings.about_lqr(system, outcomes),
            *(_findings.about_search(result, self.worst[1]) if self.worst else ()),
            *_findings.about_domain(system, self.initial_states, of_controller),
            *_findings.about_inputs(result),
            *_findings.about_gaps(result, outcomes, has_scores="controller" in self.scores),
            *map(Remark, self._remarks(result)),
        ]
        return replace(result, baselines=rows, notes=tuple(notes))

    @property
    def _best(self) -> Array:
        if self.optima is None:
            return np.full(len(self.initial_states), np.nan)
        return _costs(self.optima)

    def _keep_first(self, count: int) -> None:
        self.initial_states = self.initial_states[:count]
        for name, outcome in self.outcomes.items():
            if len(outcome.starts) > count:
                self.unlisted[name].append(outcome)
        self.outcomes = {name: outcome.first(count) for name, outcome in self.outcomes.items()}

    def _add_row(self, name: str, law: Feedback, time_fraction: float) -> None:
        def results() -> tuple[LocalResults, Outcome]:
            return self.experiment.local_results(law), self.experiment.run(law, self.initial_states)

        if (found := attempt(results, time_fraction)) is None:
            self.left_out.append(f"the {LABELS[name]} row")
            return
        self.laws[name], (self.local[name], self.outcomes[name]) = law, found
        self.soft_violations[name] = soft_violations(self.system, self.outcomes[name])
        self._score(name)
        self._solve_again_from(name)

    def _score(self, name: str) -> None:
        if self.sample and (scores := attempt(partial(self.sample.scores, self.laws[name]), 0.5)):
            self.scores[name] = scores

    def _solve_again_from(self, name: str) -> None:
        """Restart the solver from each trajectory of a law that beats the optimum.

        The optimum is a local one, so such a trajectory may lead to a better one.
        """
        if self.optima is None or self.reference_system is None:
            return
        law, costs = self.laws[name], total_costs(self.system, self.outcomes[name])
        tolerance = self.experiment.tolerance(law)
        best = np.nan_to_num(self._best, nan=np.inf)
        bound = (1 - np.sign(best) * _TOLERANCE_FACTOR[tolerance] * tolerance) * best
        rows = np.flatnonzero((costs < bound) & self.outcomes[name].kept)
        solve = partial(replace(self.solver, laws=[law]).summaries, self.initial_states[rows])
        again = attempt(solve, _SIMULATION_FRACTION) or [self.optima[row] for row in rows]
        for row, summary in zip(rows, again):
            simulated = Summary(costs[row], is_converged=False, was_beaten=True)
            self.optima[row] = (
                summary._replace(was_beaten=True) if summary.cost <= simulated.cost else simulated
            )

    def _row(self, name: str) -> Evaluation:
        row = self.experiment.row(
            self.outcomes[name], self.local[name], sdre=self.outcomes.get("sdre"), best=self._best
        )
        r2, r2_by_input = self.scores.get(name, (np.nan, np.full(self.system.n_controls, np.nan)))
        row = replace(
            row,
            control_r2=r2,
            control_r2_by_input=r2_by_input,
            soft_constraint_names=self.system.soft.rows.names if self.system.soft else (),
            soft_violations=self.soft_violations[name][: len(row.starts)],
        )
        if self.optima is None:
            return row
        has_feasible_run = np.any(
            [outcome.settled & outcome.kept for outcome in self.outcomes.values()], axis=0
        )
        n_beaten = sum(summary.was_beaten for summary in self.optima)
        return replace(
            row, feasible=np.isfinite(self._best) | has_feasible_run, n_beating_optimum=n_beaten
        )

    def _about_time(self) -> Iterator[str]:
        if (count := len(self.initial_states)) < self.n_wanted:
            yield (
                f"Time ran short, so this report has {count} initial states instead of "
                f"{self.n_wanted}."
            )
        if self.left_out:
            yield f"Time ran short, so this report leaves out {', '.join(self.left_out)}."

    def _remarks(self, result: Evaluation) -> Iterator[str]:
        if (law := self.laws["controller"]).unfiltered is not law:
            fraction = result.filtered_fraction
            yield f"The safety filter changes the input for {fraction:.1%} of the time."
        yield from _findings.about_economics(self.system)
        yield from _findings.about_soft_constraints(result)
        if not self.system.dynamics.is_affine and self.system.supports_sdre:
            yield NOT_AFFINE
        if self.optima is not None and self.reference_system is None:
            yield "The optimum is that of the model, not of the plant, so a cost can be below it."
        if result.n_beating_optimum:
            yield (
                f"From {result.n_beating_optimum} initial states a closed-loop trajectory was "
                "cheaper than the solver's first solution, so the solver was restarted from it."
            )
        optima = self.optima or ()
        if n_unconverged := sum(np.isfinite(s.cost) and not s.is_converged for s in optima):
            yield (
                f"From {n_unconverged} initial states the solver has not converged, so the best "
                "trajectory found is used as the optimum."
            )
        if self.sample and self.sample.n_failed:
            yield (
                f"The SDRE has no solution at {self.sample.n_failed} of {self.sample.n_drawn} "
                "sampled states; r² leaves them out."
            )


def _costs(summaries: list[Summary]) -> Array:
    return np.array([summary.cost for summary in summaries])
