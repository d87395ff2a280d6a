"""The one call from a problem to a checked controller."""

import math
import time
from contextlib import suppress
from dataclasses import replace

from numpy.typing import ArrayLike

from .._system.rows import read_initial_states
from .._utils.deadline import OutOfTime, watch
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
    """Learn the optimal feedback law, and check its closed loops.

    Each round fits a regressor to optimal trajectories, runs its law from fresh starts, and adds
    trajectories where it lost most. The result is the best law seen, which may be a model of SDRE,
    and is LQR unless it beats that. Initial states from which no feasible trajectory is found are
    left out of the costs, but the law's constraint violations from them are reported.

    Keeping the constraints comes before cost. The labels stay a margin inside each, which grows
    until it covers the law's error.

    Parameters
    ----------
    problem : ControlProblem
    estimator : regressor or gradient pipeline, optional
        A copy of it is fitted. By default ``FeedbackRegressor(problem, architecture="optimal")``,
        which begins small, and grows if the check asks for it.
    starts : array_like of shape (K, n), optional
        States that matter to you. They are trained on, and checked in every round. For a
        family, each is followed by its p.
    tolerance : float
        The law has converged when its median cost is within this share of the optimum, and 99 %
        of at least 59 fresh starts are within 25 times that.
    timeout : float, optional
        Seconds for the whole call. The report gets at least five of its own, and has fewer starts
        or rows if it must. Without it, there are at most six rounds, and one `random_state` gives
        one result.
    n_jobs : int, optional
        Workers for the optimal trajectories, as in joblib.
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
    with progress_bar(None, "Learning", "step", verbose) as bar, watch(on_tick=bar.update):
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
