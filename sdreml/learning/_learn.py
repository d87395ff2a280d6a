"""The one call from a problem to a checked controller."""

import math
import time
from contextlib import suppress
from dataclasses import replace

from numpy.typing import ArrayLike

from .._system.arguments import Signals
from .._system.rows import read_initial_states
from .._utils.deadline import OutOfTime, watch
from .._utils.kernels import compile_notice
from .._utils.parallel import check_n_jobs, progress_bar
from .._utils.validation import Seed, as_generator, check_flag, check_positive
from .._utils.warnings import warn
from ..closed_loop import evaluate
from ..datasets._signals import draw_signals, read_typical_signals, trial_length
from ..exceptions import OnlyLQRWarning
from ..pipeline._pipeline import Learner
from ..problems._audited import audited
from ..problems._problem import ControlProblem, system_of
from ._dagger import Dagger
from ._options import LearnerOptions
from ._result import LearningResult
from ._score import MIN_VALIDATED
from ._trainer import trainer_for
from ._verdict import Circumstances, verdict_on

#: Benchmarks replace these, to show what each rule gains.
OPTIONS = LearnerOptions()
# The fraction of a timeout that is kept for the report, and the most and the least that it gets.
_REPORT_FRACTION, _MAX_REPORT_SECONDS, _MIN_REPORT_SECONDS = 0.2, 60.0, 5.0
_N_REPORTED = 50


@audited
def learn_controller(
    problem: ControlProblem,
    *,
    estimator: Learner | None = None,
    starts: ArrayLike | None = None,
    signals: Signals | None = None,
    safety_filter: bool = True,
    tolerance: float = 3e-3,
    timeout: float | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> LearningResult:
    """Learn the optimal feedback law, and evaluate its closed loop.

    The method is DAgger, with constraint tightening. Each round fits a regressor to optimal
    trajectories, and simulates its law. It then adds optimal trajectories from the states where
    the law performs worst. The result is the best law of all rounds. If that is LQR, the
    call warns.

    Satisfying the constraints has priority over cost. Initial states from which no feasible
    trajectory is found are left out of the costs, but the law's constraint violations from them are
    reported.

    Parameters
    ----------
    problem : ControlProblem
    estimator : regressor or gradient pipeline, optional
        A copy of it is fitted. By default ``FeedbackRegressor(problem, architecture="optimal")``,
        whose network is small at first, and is enlarged if validation shows the need.
    starts : array_like of shape (K, n), optional
        Initial states that matter to you. They are added to the training data, and the law is
        validated from them in every round. For a family, each is followed by its parameters p.
    signals : sequence of array_like of shape (length, k), optional
        For a problem with preview, typical signals of p. The law is trained, validated and
        reported on pieces of them. By default they are a mix of steps, ramps and waves.
    safety_filter : bool
        Whether the controller ends with a filter that enforces the constraints over a short
        look-ahead. Without it, the constraints are tightened more, which raises the cost.
    tolerance : float
        The allowed relative excess of the closed-loop cost over the optimal cost: in the median,
        and ten times that at the 95th percentile. See ``LearningResult.converged``.
    timeout : float, optional
        The time limit of the whole call, in seconds. It only ends learning sooner. The final
        evaluation always gets at least five seconds, and its report has fewer initial states or
        rows if time runs out. Without a timeout, the same `random_state` gives the same result.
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

    Warns
    -----
    sdreml.exceptions.OnlyLQRWarning
        If the result is LQR.

    See Also
    --------
    solve_optimal : One optimal trajectory from each initial state, and no law.
    evaluate : The closed-loop report, also on another plant.
    certify : A proved region of attraction.

    References
    ----------
    G. Albi, S. Bicego and D. Kalise, "Gradient-augmented Supervised Learning of Optimal Feedback
    Laws Using State-dependent Riccati Equations". See :doc:`/method`.

    Examples
    --------
    >>> from sdreml import learn_controller
    >>> from sdreml.problems import cubic_oscillator
    >>> result = learn_controller(cubic_oscillator(), random_state=0)
    >>> result.converged
    True
    >>> result.controller([1.0, 0.5]).shape
    (1,)
    """
    system = system_of(problem)
    tolerance = check_positive(tolerance, "tolerance")
    seconds = math.inf if timeout is None else check_positive(timeout, "timeout")
    check_n_jobs(n_jobs)
    safety_filter = check_flag(safety_filter, "safety_filter")
    required, recorded = read_initial_states(system, starts), read_typical_signals(system, signals)
    for_learning, for_report = as_generator(random_state).spawn(2)

    seed, ends = int(for_learning.integers(2**31)), time.monotonic() + seconds
    with (
        progress_bar(None, "Learning", "step", verbose) as bar,
        watch(on_tick=bar.update),
        compile_notice(verbose),
    ):
        dagger = Dagger(
            problem,
            trainer_for(problem, estimator, OPTIONS, seed),
            OPTIONS,
            tolerance=tolerance,
            has_filter=safety_filter,
            signals=recorded,
            n_jobs=n_jobs,
            rng=for_learning,
            bar=bar,
        )
        for_report_alone = min(_REPORT_FRACTION * seconds, _MAX_REPORT_SECONDS)
        with watch(ends - for_report_alone - time.monotonic()), suppress(OutOfTime):
            dagger.run(required)
        if (
            not dagger.validation.n_feasible
            and (n_tried := len(dagger.validation.starts)) >= MIN_VALIDATED
        ):
            raise ValueError(
                f"No feasible trajectory was found from any of {n_tried} initial states. Shrink "
                "the domain, or widen control_bounds or the constraints."
            )
        model = dagger.best.model
        controller = dagger.controller(model, self_contained=system.source.why_untraced is None)
        left = None if timeout is None else max(ends - time.monotonic(), _MIN_REPORT_SECONDS)
        pieces = recorded and draw_signals(
            system, recorded, _N_REPORTED, trial_length(system), for_report
        )
        evaluation = evaluate(
            problem,
            controller,
            signals=pieces,
            timeout=left,
            n_jobs=n_jobs,
            random_state=for_report,
        )
    circumstances = Circumstances(required, safety_filter, had_timeout=timeout is not None)
    converged, message, only_lqr = verdict_on(dagger, evaluation, circumstances)
    if only_lqr is not None:
        warn(f"{only_lqr} See the result's message.", OnlyLQRWarning)
    if not converged:
        evaluation = replace(evaluation, notes=(message, *evaluation.notes))
    return LearningResult(
        model=model,
        controller=controller,
        evaluation=evaluation,
        converged=converged,
        message=message,
        history=dagger.history,
    )
