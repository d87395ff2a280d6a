"""The one call from a problem to a checked controller."""

import math
import time
from contextlib import suppress
from dataclasses import replace

from numpy.typing import ArrayLike

from .._system.rows import read_initial_states
from .._utils.deadline import OutOfTime, watch
from .._utils.kernels import compile_notice
from .._utils.parallel import check_n_jobs, progress_bar
from .._utils.validation import Seed, as_generator, check_positive
from ..closed_loop import evaluate
from ..pipeline._pipeline import Learner
from ..problems._audited import audited
from ..problems._problem import ControlProblem, system_of
from ._result import LearningResult
from ._rounds import Rounds
from ._score import LEAST_CHECKED
from ._verdict import verdict_on

# The share of a timeout that is kept for the report, and the most and the least that it gets.
_REPORT_SHARE, _MOST_REPORT_SECONDS, _LEAST_REPORT_SECONDS = 0.2, 60.0, 5.0


@audited
def learn_controller(
    problem: ControlProblem,
    *,
    estimator: Learner | None = None,
    starts: ArrayLike | None = None,
    tolerance: float = 2e-3,
    timeout: float | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> LearningResult:
    """Learn the optimal feedback law, and evaluate its closed loop.

    Each round fits a regressor to optimal trajectories, and validates its law by simulation from
    new initial states. It then adds optimal trajectories from the initial states where the law
    performed worst. The result is the best law of all rounds, or a regressor fitted to the SDRE law
    if that is better. If no learned law is better than LQR, the result is LQR.

    Satisfying the constraints has priority over cost. The training trajectories are solved with
    constraint tightening, which is increased until it covers the law's approximation error.
    Initial states from which no feasible trajectory is found are left out of the costs, but the
    law's constraint violations from them are reported.

    Parameters
    ----------
    problem : ControlProblem
    estimator : regressor or gradient pipeline, optional
        A copy of it is fitted. By default ``FeedbackRegressor(problem, architecture="optimal")``,
        whose network is small at first, and is enlarged if validation shows the need.
    starts : array_like of shape (K, n), optional
        Initial states that matter to you. They are added to the training data, and the law is
        validated from them in every round. For a family, each is followed by its parameters p.
    tolerance : float
        The allowed relative excess of the closed-loop cost over the optimal cost. Learning has
        converged when, over at least 59 validation initial states, the median excess is at most
        `tolerance` and the 99th percentile is at most 25 times `tolerance`.
    timeout : float, optional
        The time limit of the whole call, in seconds. The final evaluation always gets at least
        five seconds, and its report has fewer initial states or rows if time runs out. Without a
        timeout, there are at most six rounds, and the same `random_state` gives the same result.
    n_jobs : int, optional
        The number of workers that solve for optimal trajectories, as in joblib.
    random_state : int, Generator or RandomState, optional
    verbose : bool
        Show a progress bar, which counts the steps of solving and of training.

    Returns
    -------
    LearningResult

    Raises
    ------
    ValueError
        If no feasible trajectory is found from any initial state.
    """
    system = system_of(problem)
    tolerance = check_positive(tolerance, "tolerance")
    seconds = math.inf if timeout is None else check_positive(timeout, "timeout")
    check_n_jobs(n_jobs)
    required = read_initial_states(system, starts)
    for_learning, for_report = as_generator(random_state).spawn(2)

    ends = time.monotonic() + seconds
    with (
        progress_bar(None, "Learning", "step", verbose) as bar,
        watch(on_tick=bar.update),
        compile_notice(verbose),
    ):
        rounds = Rounds(
            problem, estimator, tolerance=tolerance, n_jobs=n_jobs, rng=for_learning, bar=bar
        )
        for_report_alone = min(_REPORT_SHARE * seconds, _MOST_REPORT_SECONDS)
        with watch(ends - for_report_alone - time.monotonic()), suppress(OutOfTime):
            rounds.run(required)
        n_tried, best = rounds.training_set.n_tried, rounds.best
        if not rounds.training_set.n_feasible and n_tried >= LEAST_CHECKED:
            raise ValueError(
                f"No feasible trajectory was found from any of {n_tried} initial states. Shrink "
                "the domain, or widen control_bounds or the constraints."
            )
        controller = best.model.to_controller(self_contained=system.source.why_untraced is None)
        left = None if timeout is None else max(ends - time.monotonic(), _LEAST_REPORT_SECONDS)
        evaluation = evaluate(
            problem, controller, timeout=left, n_jobs=n_jobs, random_state=for_report
        )
    converged, message = verdict_on(rounds, evaluation)
    if not converged:
        evaluation = replace(evaluation, notes=(message, *evaluation.notes))
    return LearningResult(
        model=best.model,
        controller=controller,
        evaluation=evaluation,
        converged=converged,
        message=message,
        history=rounds.history,
    )
