"""Judge a controller by its accuracy, its local stability and its closed loops."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._loops.controllers import ControllerLike, as_feedback
from .._loops.driver import ROUGH
from .._loops.feedback import LinearFeedback, SDREFeedback
from .._loops.outcome import total_costs
from .._loops.timing import read_timing
from .._system import NOT_AFFINE, System, with_parameters
from .._utils.parallel import check_n_jobs, progress_bar
from .._utils.validation import (
    Array,
    Seed,
    as_finite,
    as_generator,
    as_rows,
    check_flag,
    check_integer,
    check_positive,
)
from ..optimal._stack import optimal_costs
from ..problems._building.plant import for_optimum, on_plant
from ..problems._problem import ControlProblem, system_of
from ..problems._reading.rate_function import Rate
from . import _findings
from ._figures import cost_ratios
from ._report import Evaluation
from ._table import Remark
from ._trial import SDRESample, Trial
from ._worst import search_worst


def evaluate(
    problem: ControlProblem,
    controller: ControllerLike,
    *,
    n_samples: int = 1000,
    n_trajectories: int = 50,
    t_final: float | None = None,
    starts: ArrayLike | None = None,
    optimum: bool = True,
    plant: ControlProblem | Rate | None = None,
    sample_time: float | None = None,
    delay: float | None = None,
    search: bool = False,
    vectorized: bool = False,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> Evaluation:
    """Compare a controller with the optimum, LQR, the least-squares linear law and SDRE.

    All meet the same states, starts and control bounds. Costs are good to about 0.01 %. They are
    good to 0.2 % without `optimum`, as is SDRE's with more than eight states.

    Parameters
    ----------
    problem : ControlProblem
    controller : callable, fitted estimator, gradient pipeline, or None
        As for :func:`simulate`.
    n_samples : int
        Uniform states of the domain for r². The linear law is fitted on as many others.
    n_trajectories : int
        Closed loops, from uniform starts in the domain.
    t_final : float, optional
        By default, 25 time constants of LQR's slowest pole, and longer for a loop that has not
        settled by then but still converges.
    starts : array_like of shape (N, n), optional
        Starts of your own, in place of the random ones. For a family each may be followed by its
        p, and otherwise one is drawn for it.
    optimum : bool
        Whether to solve for the optimal cost from each start, as :func:`solve_optimal` does.
    plant, sample_time, delay
        The true system and the controller's timing, as for :func:`simulate`, for every row. The
        optimum is neither sampled nor late. It is the plant's, if that is smooth and rests at the
        set-point, and otherwise the model's.
    search : bool
        Look for the start with the highest cost over the optimum, and give it as `worst_start`.
        That takes about 120 further optimal solves, which stay out of the statistics.
    vectorized : bool
        Whether a plain callable maps a stack (N, n) to (N, m), which is much faster.
    n_jobs : int, optional
        Workers for the optimum, as in joblib.
    random_state : int, Generator or RandomState, optional
    verbose : bool
        Show a progress bar.

    Returns
    -------
    Evaluation
    """
    system = system_of(problem)
    feedback = as_feedback(system, controller, vectorized)
    n_samples, optimum = check_integer(n_samples, "n_samples", 2), check_flag(optimum, "optimum")
    t_final = None if t_final is None else check_positive(t_final, "t_final")
    check_n_jobs(n_jobs)
    read_timing(feedback, sample_time, delay)
    if check_flag(search, "search") and not optimum:
        raise ValueError(
            "search=True looks at the cost over the optimum, so it needs optimum=True."
        )
    for_states, for_starts, for_solver = as_generator(random_state).spawn(3)
    X = _read_starts(system, starts, n_trajectories, for_starts)
    # A controller that cannot answer here is a mistake to raise, not a loop to count as lost.
    at_rest = feedback.control(system.rest_row[None])[0]
    trial = Trial(on_plant(system, plant), t_final, sample_time, delay, is_precise=optimum)
    yardstick = system if plant is None else for_optimum(trial.system)

    def solve(rows: Array) -> Array:
        return optimal_costs(
            yardstick or system, rows, laws=[feedback], rng=for_solver, n_jobs=n_jobs
        )

    with progress_bar(5 + optimum + search, "Evaluating", "stage", verbose) as bar:
        sample = SDRESample.draw(system, n_samples, for_states)
        laws = {
            "controller": feedback,
            "lqr": LinearFeedback(system),
            "linear": LinearFeedback(system, sample.linear_gain),
            "sdre": SDREFeedback(system),
        }
        bar.update()
        outcomes = {}
        for name, law in laws.items():
            outcomes[name] = trial.run(law, X)
            bar.update()
        best, feasible = np.full(len(X), np.nan), None
        if optimum:
            cheapest = np.min([total_costs(system, run) for run in outcomes.values()], axis=0)
            best = solve(X)
            if yardstick is not None:
                # The optimum is a local one, so a loop can beat it by more than its own error.
                best = np.where(cheapest < (1 - 3 * ROUGH) * best, cheapest, best)
            feasible = np.isfinite(best) | np.isfinite(cheapest)
            bar.update()
        rows = {
            name: replace(
                trial.row(law, X, outcomes[name], outcomes["sdre"], sample, best), feasible=feasible
            )
            for name, law in laws.items()
        }
        result = rows.pop("controller")
        if search:

            def ratios_of(rows: Array) -> Array:
                return cost_ratios(total_costs(system, trial.run(feedback, rows)), solve(rows)).each

            start, ratio = search_worst(
                system, ratios_of, X, result.optimal_cost_ratios, for_solver
            )
            result = replace(result, worst_start=start, worst_start_cost_ratio=ratio)
            bar.update()

    notes = [
        *_findings.about_equilibrium(system, result, at_rest, sample_time, delay),
        *_findings.about_starts(result, outcomes["controller"]),
        *_findings.about_remainders(system, result),
        *_findings.about_lqr(system, outcomes),
        *(_findings.about_search(result) if search else ()),
        *_findings.about_domain(system, X, outcomes["controller"]),
        *_findings.about_inputs(result),
        *_findings.about_gaps(result, outcomes),
        *_remarks(system, sample, is_models_optimum=optimum and yardstick is None),
    ]
    return replace(result, baselines=rows, notes=tuple(notes))


def _read_starts(
    system: System, starts: ArrayLike | None, count: int, rng: np.random.Generator
) -> Array:
    if starts is None:
        return system.row_box.uniform(check_integer(count, "n_trajectories"), rng)
    if system.parameters is not None and as_finite(starts, "starts").shape[-1:] == (
        system.n_states,
    ):
        states = as_rows(starts, system.n_states, "starts")[0]
        starts = with_parameters(states, system.parameters.uniform(len(states), rng))
    rows = system.read_rows(starts, "starts")[0].copy()
    check_integer(len(rows), "The number of starts")
    return rows


def _remarks(system: System, sample: SDRESample, is_models_optimum: bool) -> list[Remark]:
    remarks = [] if system.dynamics.is_affine else [NOT_AFFINE]
    if is_models_optimum:
        remarks.append("The optimum is the model's, not the plant's, so a cost can fall below it.")
    if sample.n_failed:
        remarks.append(
            f"The SDRE has no solution at {sample.n_failed} of {sample.n_drawn} states drawn; "
            "r² leaves them out."
        )
    return [Remark(text) for text in remarks]
