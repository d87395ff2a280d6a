"""Evaluate a controller's accuracy, local stability and closed-loop performance."""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._loops.controllers import ControllerLike
from .._loops.timing import read_timing
from .._system import System, with_parameters
from .._system.arguments import Signals
from .._system.rows import read_rows, read_with_signals, signals_of, with_steady_previous
from .._utils.deadline import watch
from .._utils.kernels import compile_notice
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
from ..datasets._sampling import draw_allowed
from ..datasets._signals import draw_signals, trial_length, with_random_states
from ..problems._audited import audited
from ..problems._building.plant import on_plant
from ..problems._problem import ControlProblem, system_of
from ..problems._reading.rate_function import Rate
from ._conditions import conditions_for
from ._experiment import Experiment
from ._report import Evaluation
from ._review import Review


@audited
def evaluate(
    problem: ControlProblem,
    controller: ControllerLike,
    *,
    n_samples: int = 1000,
    n_trajectories: int = 50,
    t_final: float | None = None,
    starts: ArrayLike | None = None,
    signals: Signals | None = None,
    optimum: bool = True,
    plant: ControlProblem | Rate | None = None,
    sample_time: float | None = None,
    delay: float | None = None,
    search: bool = False,
    vectorized: bool = False,
    timeout: float | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> Evaluation:
    """Compare a controller with the optimum, LQR, the least-squares linear law and SDRE.

    All are tested on the same states, initial states and input limits. Costs are accurate to about
    0.01 %. That becomes 0.2 % with ``optimum=False``, and for SDRE with more than eight states.

    Parameters
    ----------
    problem : ControlProblem
    controller : callable, fitted estimator, gradient pipeline, or None
        As for :func:`simulate`.
    n_samples : int
        The number of states, uniform in the domain, on which r² is measured. The linear law is
        fitted on as many others.
    n_trajectories : int
        The number of closed-loop trajectories. Their initial states are uniform in the domain, and
        satisfy the constraints.
    t_final : float, optional
        The simulation time. By default it is 25 time constants of LQR's slowest pole, and longer
        for a trajectory that still approaches the set-point, as under saturation or a rate limit.
    starts : array_like of shape (N, n), optional
        Initial states to use instead of the random ones. For a family, each may be followed by its
        parameters p; otherwise they are drawn at random.
    signals : sequence of array_like of shape (length, k), optional
        For a sampled family, p at each sample, with one trajectory for each signal. `starts` then
        has no p. With preview, the default is a mix of steps, ramps and waves, four windows long.
        The optimum knows each whole signal, and the controller only its window.
    optimum : bool
        Whether to solve for the optimal cost from each initial state, as :func:`solve_optimal`
        does.
    plant, sample_time, delay
        The true system and the controller's timing, as for :func:`simulate`. They apply to the
        baselines too. The optimum is sampled only if the problem is. It is that of the plant, if
        the plant is smooth and has an equilibrium at the set-point, and otherwise that of the
        model.
    search : bool
        Search for the initial state with the highest ratio of cost to optimal cost, and return it
        as `worst_start`. That takes about 120 further optimal solves, which are left out of the
        statistics. With constraints, also search for the worst constraint violation.
    vectorized : bool
        Whether a plain callable maps a stack (N, n) to (N, m), which is much faster.
    timeout : float, optional
        A time limit in seconds. To meet it, the report uses fewer initial states or baselines, and
        says so.
    n_jobs : int, optional
        The number of workers that solve for the optimum, as in joblib.
    random_state : int, Generator or RandomState, optional
    verbose : bool
        Show a progress bar.

    Returns
    -------
    Evaluation

    See Also
    --------
    simulate : One closed-loop trajectory.
    certify : A proof, in place of samples.

    Examples
    --------
    >>> from sdreml import evaluate, lqr_controller
    >>> from sdreml.problems import van_der_pol
    >>> problem = van_der_pol()
    >>> report = evaluate(problem, lqr_controller(problem), n_trajectories=5, random_state=0)
    >>> print(report.stabilized_fraction, report.worst_optimal_cost_ratio > 1.1)
    1.0 True
    """
    system, feedback, sample_time, delay = conditions_for(
        system_of(problem), controller, sample_time, delay, vectorized
    )
    n_samples, optimum = check_integer(n_samples, "n_samples", 2), check_flag(optimum, "optimum")
    t_final = None if t_final is None else check_positive(t_final, "t_final")
    check_n_jobs(n_jobs)
    read_timing(feedback, sample_time, delay)
    if check_flag(search, "search") and not optimum:
        raise ValueError(
            "search=True maximises the ratio to the optimal cost, so it needs optimum=True."
        )
    for_states, for_initial_states, for_solver = as_generator(random_state).spawn(3)
    X = _read_initial_states(system, starts, signals, n_trajectories, for_initial_states)
    has_signals = system.layout.has_signal(X)
    if search and has_signals:
        raise ValueError(
            "search=True varies the initial state at a constant p, and cannot follow signals. "
            "Pass starts with a p for each, or raise n_trajectories instead."
        )
    seconds = math.inf if timeout is None else check_positive(timeout, "timeout")
    # A failure at the equilibrium is the caller's mistake, so raise it before any simulation.
    equilibrium_input = feedback.control(system.equilibrium_row[None])[0]
    experiment = Experiment(
        on_plant(system, plant), t_final, sample_time, delay, is_precise=optimum
    )
    review = Review(system, experiment, feedback, X, n_jobs=n_jobs, rng=for_solver)
    stages = [review.run_controller, review.run_lqr, *[review.solve] * optimum]
    if has_signals and system.layout.n_preview:
        stages += [review.run_without_preview, *[review.check_window] * optimum]
    elif system.supports_sdre:
        stages += [
            partial(review.draw_sdre, n_samples, for_states),
            review.run_linear,
            review.run_sdre,
        ]
    elif system.plant is not None:
        stages += [review.run_continuous_lqr]
    stages += [review.search] * search
    with (
        progress_bar(len(stages), "Evaluating", "stage", verbose) as bar,
        watch(seconds),
        compile_notice(verbose),
    ):
        for stage in stages:
            stage()
            bar.update()
    return review.report(equilibrium_input)


def _read_initial_states(
    system: System,
    starts: ArrayLike | None,
    signals: Signals | None,
    count: int,
    rng: np.random.Generator,
) -> Array:
    layout = system.layout
    lacks_p = starts is None or as_finite(starts, "starts").shape[-1:] == (layout.n_plant_states,)
    if signals is None and not (layout.n_preview and lacks_p):
        return _at_constant_p(system, starts, count, rng)
    given = None if signals is None else signals_of(system, signals)
    if starts is not None:
        n_starts = len(as_rows(starts, layout.n_plant_states, "starts")[0]) if lacks_p else 1
        drawn = given or list(draw_signals(system, None, n_starts, trial_length(system), rng))
        return read_with_signals(system, starts, drawn)[0]
    if given is None:
        count = check_integer(count, "n_trajectories")
        given = list(draw_signals(system, None, count, trial_length(system), rng))
    return with_random_states(system, given, rng)


def _at_constant_p(
    system: System, starts: ArrayLike | None, count: int, rng: np.random.Generator
) -> Array:
    if starts is None:
        draw = partial(system.row_box.uniform, rng=rng)
        return with_steady_previous(
            system, draw_allowed(system, draw, check_integer(count, "n_trajectories"))
        )
    n = system.layout.n_plant_states
    if system.parameters is not None and as_finite(starts, "starts").shape[-1:] == (n,):
        states = as_rows(starts, n, "starts")[0]
        starts = with_parameters(states, system.parameters.uniform(len(states), rng))
    rows = read_rows(system, starts, "starts")[0].copy()
    check_integer(len(rows), "The number of starts")
    return rows
