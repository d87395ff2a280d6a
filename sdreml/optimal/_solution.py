"""The public solver of the optimal control problem, and its result."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._loops.controllers import Guesses, as_feedback, check_sample_time, deployed
from .._loops.feedback import Feedback
from .._system import System
from .._system.arguments import Signals
from .._system.rows import read_rows, read_with_signals, signals_of
from .._system.sampled.delay import LongDelay
from .._utils.kernels import compile_notice
from .._utils.memory import check_fits_in_memory
from .._utils.parallel import Bar, check_n_jobs, progress_bar
from .._utils.validation import (
    Array,
    Seed,
    as_generator,
    brief,
    check_choice,
    check_integer,
    check_positive,
)
from .._utils.warnings import warn
from ..exceptions import NoOptimumError, NotConvergedWarning
from ..problems._audited import audited
from ..problems._problem import ControlProblem, system_of
from ._delays import with_delay
from ._options import SolverOptions
from ._reporting.interpolation import N_TIMES, Reported, between_nodes
from ._reporting.samples import sample_by_sample
from ._result import Result, Status
from ._stack import Solver
from ._transcription import Transcription
from ._transcription.held import Held
from ._transcription.signals import AlongSignals

_CAUSES = {
    Status.MAX_ITERATIONS: "the solver reached max_iterations first",
    Status.NOT_FOUND: "no trajectory that reaches the set-point was found",
    Status.INFEASIBLE_START: "the state violates a constraint from the outset",
    Status.LOCALLY_INFEASIBLE: "no feasible trajectory was found: those tried violate a constraint",
}
# Rounding would keep a solve from a smaller tolerance, and a larger would not be an optimum.
_MIN_TOLERANCE, _MAX_TOLERANCE = 1e-14, 0.1


@dataclass(frozen=True, eq=False)
class OptimalSolution:
    """Optimal trajectories from N initial states, each on a separate grid of T times.

    Where `found` is False, the numbers are NaN.

    Attributes
    ----------
    cost : ndarray of shape (N,)
        The cost over the infinite horizon, with the price of any soft constraints. It is the
        integral of ℓ less the problem's ``steady_cost``, so an economic cost can be negative.
    found : ndarray of bool, of shape (N,)
        Whether a feasible trajectory to the set-point was found. `cost` is then the cost of that
        trajectory, even if it is not optimal.
    converged : ndarray of bool, of shape (N,)
        Whether the solver converged: the trajectory also satisfies the first-order optimality
        conditions, and passes the check of its discretisation error. Otherwise the trajectory
        comes from a simulation, and its `costate` is an estimate.
    infeasible : ndarray of bool, of shape (N,)
        Whether the initial state violates a constraint, or every trajectory that the solver tried
        from it does. The second is local infeasibility: a feasible trajectory may still exist.
    t : ndarray of shape (N, T)
        The times, from zero until the state has settled. They are closer together where the state
        changes fast. For a sampled problem they are the sampling instants, and ``u[k]`` is the
        input that is computed at ``t[k]``.
    x : ndarray of shape (N, T, n)
        The states.
    u : ndarray of shape (N, T, m)
        The inputs, which are within the control bounds.
    costate : ndarray of shape (N, T, n)
        The gradient of the cost-to-go at `x`.
    status : ndarray of str, of shape (N,)
        Why each solve ended. With the last three, `found` is False.

        - ``"converged"``: see `converged`.
        - ``"max_iterations"``: it reached `max_iterations`, or the limit for one grid. A
          trajectory may or may not have been found by then.
        - ``"stalled"``: no step made progress, as can happen at a kink.
        - ``"inaccurate"``: even the finest grid did not pass the check of its error.
        - ``"infeasible_start"``: the initial state violates a constraint.
        - ``"locally_infeasible"``: every guess led to a trajectory that violates a constraint.
        - ``"not_found"``: no trajectory that reaches the set-point was found.
    n_iterations : ndarray of int, of shape (N,)
        The interior-point iterations that led from a guess to this trajectory, on all its grids.
        Where none was found, it is the number that a failed guess took.
    """

    cost: Array
    converged: Array
    t: Array
    x: Array
    u: Array
    costate: Array
    found: Array = field(default_factory=lambda: np.empty(0, bool))
    infeasible: Array = field(default_factory=lambda: np.empty(0, bool))
    status: Array = field(default_factory=lambda: np.empty(0, str))
    n_iterations: Array = field(default_factory=lambda: np.empty(0, int))


@audited
def solve_optimal(
    problem: ControlProblem,
    starts: ArrayLike,
    *,
    signals: Signals | None = None,
    guess: Guesses = None,
    on_failure: str = "raise",
    tolerance: float = SolverOptions.tolerance,
    max_iterations: int = SolverOptions.max_iterations,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> OptimalSolution:
    """Solve the infinite-horizon optimal control problem from each initial state.

    This minimises ``∫₀^∞ ℓ(x, u) dt`` subject to the control bounds and the constraints, by
    a primal-dual interior-point method. Each solution is the trajectory of lowest cost that is
    reached from several initial guesses, so it is a *local* optimum.

    A converged solution satisfies the first-order optimality conditions, and its cost stays the
    same when its time steps are halved. Where the solver does not converge, the trajectory comes
    from a simulation, and the call warns once. Costs are accurate to about 0.01 %.

    Parameters
    ----------
    problem : ControlProblem
    starts : array_like of shape (N, n)
        The initial states. One state (n,) gives results without the first axis. For a family,
        each state is followed by its parameters p. If the problem needs the previous input, that
        comes between the state and p, and is uₑ by default. With preview, a row of X is an
        initial state too: p then follows its window, and stays at the last value.
    signals : array_like of shape (length, k), or one for each initial state, optional
        For a sampled family, p at each sample. It stays at its last value. `starts` then has no
        p. The result is the optimum that knows the whole signal in advance.
    guess : controller or list of controllers, optional
        Controllers in any form that :func:`simulate` takes. Their closed-loop trajectories are
        added to the built-in initial guesses, and no solution costs more than they do.
    on_failure : {"raise", "nan"}
        What to do about an initial state from which no feasible trajectory was found. The search
        is local, so one may still exist.
    tolerance : float
        The solve on a grid ends when Newton's step would lower the cost by less than this fraction.
        It does not change the grids, whose own error is about 0.01 % of the cost.
    max_iterations : int
        The most iterations from one guess, on all its grids together.
    n_jobs : int, optional
        The number of workers, as in joblib. The result does not depend on it.
    random_state : int, Generator or RandomState, optional
        Seeds the random initial guesses.
    verbose : bool
        Show a progress bar, and a notice if kernels have to be compiled. For more, enable the
        logger ``"sdreml"``: it gives a line per round at INFO, and one per iteration at DEBUG.

    Returns
    -------
    OptimalSolution

    Raises
    ------
    ValueError
        If ``on_failure="raise"`` and no solution is found from some initial states. The message
        and the attribute ``indices`` give their indices.
    MemoryError
        Before solving, if the result cannot fit in memory.

    See Also
    --------
    learn_controller : A feedback law that is learned from such trajectories.
    make_dataset : Labelled states along them.

    Examples
    --------
    For ẋ = u with Q = R = 1, the least cost from x is x². A limit on the input raises it.

    >>> from sdreml import ControlProblem, solve_optimal
    >>> for limit in (5, 1):
    ...     problem = ControlProblem(0, 1, Q=1, R=1, domain=(-2, 2), control_bounds=(-limit, limit))
    ...     print(f"{solve_optimal(problem, [2.0]).cost:.2f}")
    4.00
    4.33
    """
    system = system_of(problem)
    if signals is None:
        X, single = read_rows(system, starts, "starts")
    else:
        X, single = read_with_signals(system, starts, signals_of(system, signals))
    check_choice(on_failure, "on_failure", ("raise", "nan"))
    check_n_jobs(n_jobs)
    options = _read_options(tolerance, max_iterations)
    laws, rng = read_guesses(system, guess), as_generator(random_state)
    count, n, m = len(X), system.layout.n_plant_states, system.n_controls
    period = system.timing.sample_time
    n_times = (
        N_TIMES
        if period is None
        else int(10 * system.scales.time_constant / period) + system.layout.signal(X).shape[1]
    )
    check_fits_in_memory(
        count * n_times * (2 * n + m + 1), f"{count:,} initial states", "Solve in parts."
    )

    solver = Solver(system, laws, rng, n_jobs, options=options)
    with progress_bar(count, "Solving", "trajectory", verbose) as bar, compile_notice(verbose):
        results, reported = (_solve_continuous if period is None else _solve_sampled)(
            solver, X, bar
        )
    solved = {i: own for i, own in enumerate(results) if own.is_found}
    n_times = next((len(own.t) for own in reported.values()), n_times)

    failures = {i: own.status for i, own in enumerate(results) if i not in solved}
    if on_failure == "raise" and failures:
        raise no_optimum(X, failures, 'pass on_failure="nan" to mark them')
    unconverged = [i for i, own in solved.items() if not own.is_converged]
    warn_if_unconverged(X[unconverged], count, "See `status`.")
    t, x, u, costate = (np.empty((count, n_times, *width)) for width in ((), (n,), (m,), (n,)))
    for i in range(count):
        own = reported.get(i)
        t[i], x[i], u[i], costate[i] = (
            (np.nan,) * 4 if own is None else (own.t, own.x[:, :n], own.u, own.costate[:, :n])
        )
    if system.is_economic:
        rows = np.concatenate([x, system.layout.signal_at(X, np.arange(n_times))], axis=2)
        costate += system.unsampled.storage_gradient(rows.reshape(-1, rows.shape[2])).reshape(
            x.shape
        )
    parts = dict(
        cost=np.array([own.committed_cost + own.cost - own.penalty for own in results])
        + system.storage(X),
        found=np.array([own.is_found for own in results], bool),
        infeasible=np.array([own.status.is_infeasible for own in results], bool),
        converged=np.array([own.is_converged for own in results], bool),
        status=np.array([own.status.value for own in results], str),
        n_iterations=np.array([own.n_iterations for own in results], int),
        t=t,
        x=x,
        u=u,
        costate=costate,
    )
    return OptimalSolution(**{name: part[0] if single else part for name, part in parts.items()})


def _read_options(tolerance: float, max_iterations: int) -> SolverOptions:
    if not _MIN_TOLERANCE <= check_positive(tolerance, "tolerance") <= _MAX_TOLERANCE:
        raise ValueError(
            f"tolerance must be between {_MIN_TOLERANCE:g} and {_MAX_TOLERANCE:g}; got "
            f"{tolerance!r}. It is a fraction of the cost, by default {SolverOptions.tolerance:g}."
        )
    return SolverOptions(
        tolerance=float(tolerance), max_iterations=check_integer(max_iterations, "max_iterations")
    )


def _solve_continuous(
    solver: Solver, X: Array, bar: Bar
) -> tuple[list[Result], dict[int, Reported]]:
    """Return the result from each initial state, and the trajectories of those that have one."""
    results, reported = [], dict[int, Reported]()
    for i, (result, rows) in enumerate(solver.solve(X, _interpolated)):
        results.append(result)
        reported |= {} if rows is None else {i: rows}
        bar.update()
    return results, reported


def _solve_sampled(solver: Solver, X: Array, bar: Bar) -> tuple[list[Result], dict[int, Reported]]:
    """The longest trajectory sets the number of samples, so they are followed after all solves."""
    results = []
    for result in solver.solve(X, _as_they_are):
        results.append(result)
        bar.update()
    if not (found := {i: own for i, own in enumerate(results) if own.is_found}):
        return results, {}
    delay = LongDelay.of(solver.system)
    system = solver.system if delay is None else delay.reduced
    kind = AlongSignals if solver.system.layout.has_signal(X) else Held
    with np.errstate(all="ignore"):
        checked, reported = sample_by_sample(
            kind(system, solver.options, None),
            list(found.values()),
            solver.system.timing.n_predicted,
        )
        if delay is not None:
            reported = [with_delay(delay, *pair) for pair in zip(checked, reported)]
    for i, result in zip(found, checked):
        results[i] = result
    return results, dict(zip(found, reported))


def _interpolated(
    transcription: Transcription, results: list[Result]
) -> list[tuple[Result, Reported | None]]:
    """Keep only what is reported, since the gains take much memory."""
    reported = iter(between_nodes(transcription.system, [own for own in results if own.is_found]))
    return [
        (
            Result(own.status, own.n_iterations, value=own.value[:1], penalty=own.penalty),
            next(reported) if own.is_found else None,
        )
        for own in results
    ]


def _as_they_are(transcription: Transcription, results: list[Result]) -> list[Result]:
    return results


def read_guesses(system: System, guess: Guesses) -> list[Feedback]:
    controllers = [] if guess is None else guess if isinstance(guess, Sequence) else [guess]
    try:
        controllers = [deployed(system, controller) for controller in controllers]
        laws = [as_feedback(system, controller) for controller in controllers]
        for controller in controllers:
            check_sample_time(system, controller)
        for law in laws:
            # A guess that cannot answer here is a mistake, not a closed loop that failed.
            law.control(system.equilibrium_row[None])
    except (TypeError, ValueError) as error:
        raise type(error)(f"guess must be a controller, or a list of them: {error}") from error
    return laws


def warn_if_unconverged(starts: Array, total: int, sequel: str) -> None:
    if len(starts):
        warn(
            f"From {len(starts)} of {total} initial states, such as x = {brief(starts[0])}, the "
            "solver has not converged to an optimum. The trajectory still reaches the set-point "
            "at the reported cost. This can happen where the model is not smooth, or where an "
            f"input loses its effect on the state. {sequel}",
            NotConvergedWarning,
        )


def no_optimum(starts: Array, failures: dict[int, Status], option: str) -> NoOptimumError:
    failed = list(failures)
    text = f"No optimal trajectory was found from {len(failed)} of {len(starts)} initial states"
    for cause, sentence in _CAUSES.items():
        if rows := [row for row in failed if failures[row] is cause]:
            where = f"the indices {brief(rows)}, the first being x = {brief(starts[rows[0]])}"
            text += f". At {where}, {sentence}"
    advice = "Choose initial states that satisfy the constraints, relax the constraints"
    if set(failures.values()) != {Status.INFEASIBLE_START}:
        limits = "control_bounds" if Status.NOT_FOUND in failures.values() else "the constraints"
        advice = (
            "The search is local, so a feasible trajectory may still exist. Pass as guess= a "
            f"stabilising controller that satisfies the constraints, widen {limits}, shrink the "
            "domain"
        )
    error = NoOptimumError(f"{text}. {advice}, or {option}.")
    error.indices = failed
    return error
