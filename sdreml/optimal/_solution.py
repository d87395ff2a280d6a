"""The public solver of the optimal control problem, and its result."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._loops.controllers import Guesses, as_feedback, check_sample_time, deployed
from .._loops.feedback import Feedback
from .._system import System
from .._system.rows import read_rows
from .._utils.memory import check_fits_in_memory
from .._utils.parallel import check_n_jobs, progress_bar
from .._utils.validation import Array, Seed, as_generator, brief, check_choice
from .._utils.warnings import warn
from ..exceptions import NoOptimumError, NotConvergedWarning
from ..problems._audited import audited
from ..problems._problem import ControlProblem, system_of
from ._feasibility import NoAnswer
from ._path import Nodes
from ._reported import N_TIMES, equally_long, reported
from ._stack import Solver


@dataclass(frozen=True, eq=False)
class OptimalSolution:
    """Optimal trajectories from N initial states, each on a separate grid of T times.

    Where `found` is False, the numbers are NaN.

    Attributes
    ----------
    cost : ndarray of shape (N,)
        The cost over the infinite horizon.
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
    """

    cost: Array
    converged: Array
    t: Array
    x: Array
    u: Array
    costate: Array
    found: Array = field(default_factory=lambda: np.empty(0, bool))
    infeasible: Array = field(default_factory=lambda: np.empty(0, bool))


@audited
def solve_optimal(
    problem: ControlProblem,
    starts: ArrayLike,
    *,
    guess: Guesses = None,
    on_failure: str = "raise",
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> OptimalSolution:
    """Solve the infinite-horizon optimal control problem from each initial state.

    This minimises ``∫₀^∞ ℓ(x, u) dt`` subject to the control bounds and the constraints, by
    sequential quadratic programming (SQP). Each solution is the trajectory of lowest cost that is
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
        comes between the state and p, and is uₑ by default.
    guess : controller or list of controllers, optional
        Controllers in any form that :func:`simulate` takes. Their closed-loop trajectories are
        added to the built-in initial guesses, and no solution costs more than they do.
    on_failure : {"raise", "nan"}
        What to do about an initial state from which no feasible trajectory was found. The search
        is local, so one may still exist.
    n_jobs : int, optional
        The number of workers, as in joblib. The result does not depend on it.
    random_state : int, Generator or RandomState, optional
        Seeds the random initial guesses.
    verbose : bool
        Show a progress bar.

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
    """
    system = system_of(problem)
    X, single = read_rows(system, starts, "starts")
    check_choice(on_failure, "on_failure", ("raise", "nan"))
    check_n_jobs(n_jobs)
    laws, rng = read_guesses(system, guess), as_generator(random_state)
    count, n, m = len(X), system.layout.n_plant_states, system.n_controls
    period = system.timing.sample_time
    n_times = N_TIMES if period is None else int(10 * system.scales.time_constant / period)
    check_fits_in_memory(
        count * n_times * (2 * n + m + 1), f"{count:,} initial states", "Solve in parts."
    )

    solved, failures = dict[int, Nodes](), dict[int, NoAnswer]()
    with progress_bar(count, "Solving", "trajectory", verbose) as bar:
        for i, answer in enumerate(Solver(system, laws, rng, n_jobs).solve(X, reported)):
            if isinstance(answer, NoAnswer):
                failures[i] = answer
            else:
                solved[i] = answer
            bar.update()
    if system.timing.is_sampled and solved:
        solved = dict(zip(solved, equally_long(system, list(solved.values()))))
        n_times = max(len(nodes.t) for nodes in solved.values())

    cost, t, converged = (
        np.full(count, np.nan),
        np.full((count, n_times), np.nan),
        np.zeros(count, bool),
    )
    x, u, costate = (np.full((count, n_times, width), np.nan) for width in (n, m, n))
    for i, nodes in solved.items():
        cost[i], t[i], x[i], u[i] = nodes.value[0], nodes.t, nodes.x[:, :n], nodes.u
        costate[i], converged[i] = nodes.costate[:, :n], nodes.is_converged
    found = ~np.isnan(cost)
    if on_failure == "raise" and not found.all():
        raise no_optimum(X, failures, 'pass on_failure="nan" to mark them')
    warn_if_unconverged(X[found & ~converged], count, "See `converged`.")
    infeasible = np.array(
        [i in failures and failures[i] is not NoAnswer.NO_WAY_BACK for i in range(count)], bool
    )
    parts = dict(
        cost=cost,
        found=found,
        infeasible=infeasible,
        converged=converged,
        t=t,
        x=x,
        u=u,
        costate=costate,
    )
    return OptimalSolution(**{name: part[0] if single else part for name, part in parts.items()})


def read_guesses(system: System, guess: Guesses) -> list[Feedback]:
    controllers = [] if guess is None else guess if isinstance(guess, Sequence) else [guess]
    try:
        controllers = [deployed(system, controller) for controller in controllers]
        laws = [as_feedback(system, controller) for controller in controllers]
        for controller in controllers:
            check_sample_time(system, controller)
        for law in laws:
            # A guess that cannot answer here is a mistake, not a loop that failed.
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


def no_optimum(starts: Array, failures: dict[int, NoAnswer], option: str) -> NoOptimumError:
    failed = list(failures)
    text = f"No optimal trajectory was found from {len(failed)} of {len(starts)} initial states"
    for cause in NoAnswer:
        if rows := [row for row in failed if failures[row] is cause]:
            where = f"the indices {brief(rows)}, the first being x = {brief(starts[rows[0]])}"
            text += f". At {where}, {cause.value}"
    advice = "Choose initial states that satisfy the constraints, relax the constraints"
    if set(failures.values()) != {NoAnswer.BREAKS_AT_ONCE}:
        limits = (
            "control_bounds" if NoAnswer.NO_WAY_BACK in failures.values() else "the constraints"
        )
        advice = (
            "The search is local, so a feasible trajectory may still exist. Pass as guess= a "
            f"stabilising controller that satisfies the constraints, widen {limits}, shrink the "
            "domain"
        )
    error = NoOptimumError(f"{text}. {advice}, or {option}.")
    error.indices = failed
    return error
