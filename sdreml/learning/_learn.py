"""The one call from a problem to a checked controller."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._system import System
from .._utils.parallel import check_n_jobs, progress_bar
from .._utils.validation import Array, Seed, as_generator, check_positive
from ..closed_loop import evaluate
from ..pipeline._pipeline import Learner
from ..problems._problem import ControlProblem, system_of
from ._result import LearningResult
from ._rounds import ROUNDS, Rounds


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
    trajectories where it lost most. The result is the best law seen, which may be LQR or a model
    of SDRE. Starts from which no way back is found are left out.

    Parameters
    ----------
    problem : ControlProblem
    estimator : regressor or gradient pipeline, optional
        A copy of it is fitted. By default ``FeedbackRegressor(problem, architecture="optimal")``,
        which each round trains further.
    starts : array_like of shape (K, n), optional
        States that matter to you. They are trained on, and checked in every round. For a
        family, each is followed by its p.
    tolerance : float
        The law has converged when its median cost is within this share of the optimum, and 99 %
        of the starts are within 25 times that.
    timeout : float, optional
        Seconds after which learning stops; the report is made after that. Without it, there are
        at most four rounds, and one `random_state` gives one result.
    n_jobs : int, optional
        Workers for the optimal trajectories, as in joblib.
    random_state : int, Generator or RandomState, optional
    verbose : bool
        Show a progress bar.

    Returns
    -------
    LearningResult

    Raises
    ------
    ValueError
        If no way back is found from any start.
    """
    system = system_of(problem)
    tolerance = check_positive(tolerance, "tolerance")
    seconds = math.inf if timeout is None else check_positive(timeout, "timeout")
    check_n_jobs(n_jobs)
    required = system.read_starts(starts)
    for_learning, for_report = as_generator(random_state).spawn(2)

    rounds = Rounds(problem, estimator, tolerance, seconds, n_jobs, for_learning)
    with progress_bar(ROUNDS + 1 if timeout is None else None, "Learning", "round", verbose) as bar:
        best = rounds.run(np.vstack([required, _opposites(system)]), bar)
    if estimator is None:
        best.model.set_params(warm_start=False)
    controller = best.model.to_controller(self_contained=system.why_untraced is None)
    evaluation = evaluate(problem, controller, n_jobs=n_jobs, random_state=for_report)

    converged, message = best.score.meets(tolerance), rounds.verdict(best)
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


def _opposites(system: System) -> Array:
    """Return the states with an angle half a turn away, where a smooth law is apt to stay."""
    rows, n = [], system.n_columns
    for angle in system.set_point.periodic:
        if system.domain.scale[angle] > 0.99 * np.pi:
            turn = np.pi * np.eye(n)[angle]
            rows += [system.rest_row + share * turn for share in (-1, -0.99, 0.99)]
    return np.reshape(rows, (-1, n))
