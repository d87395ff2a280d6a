"""Sample a problem and label the states."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._loops.controllers import Guesses
from .._system import System
from .._system.arguments import Signals
from .._system.gradient_control import warn_if_not_affine
from .._system.rows import read_initial_states, violates_constraints
from .._utils.kernels import compile_notice
from .._utils.parallel import check_n_jobs, progress_bar
from .._utils.validation import Array, Seed, as_generator, as_vector, check_choice, check_integer
from .._utils.warnings import warn
from ..exceptions import ApproximationWarning
from ..optimal._options import DEFAULT_TIGHTENING
from ..optimal._result import Status
from ..optimal._solution import no_optimum, read_guesses
from ..optimal._stack import Solver
from ..problems import allen_cahn, cucker_smale
from ..problems._audited import audited
from ..problems._problem import ControlProblem, system_of
from ..sdre._stack import check_size
from ._optimal import (
    InitialStateSampler,
    Sampler,
    count_trajectories,
    fill_trajectories,
    join,
    label_initial_states,
)
from ._sampling import SAMPLINGS
from ._sdre import DERIVATIVES, sdre_dataset
from ._signals import SignalSampler, read_typical_signals


@audited
def make_dataset(
    problem: ControlProblem,
    n_samples: int = 1000,
    *,
    labels: str = "sdre",
    target: str = "value",
    starts: ArrayLike | None = None,
    signals: Signals | None = None,
    guess: Guesses = None,
    margin: ArrayLike = DEFAULT_TIGHTENING,
    sampling: str = "radial",
    gradient: str = "frozen",
    on_failure: str = "raise",
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> tuple[Array, Array, Array]:
    """Sample states and label them with the SDRE solution, or with the optimal solution.

    SDRE labels ignore all bounds and constraints. Their first k rows, for any k, are a
    representative sample.

    Optimal labels come from :func:`solve_optimal`, with 20 consecutive rows per trajectory. Those
    rows are strongly correlated, so split the data without shuffling, or by
    ``groups=np.arange(N) // 20``.

    Parameters
    ----------
    problem : ControlProblem
    n_samples : int
    labels : {"sdre", "optimal"}
    target : {"value", "control"}
        What `y` and `grad_y` are. For SDRE, with ``e = x − xₑ``: ``V = eᵀΠe`` and ``2Πe``, or
        ``u = uₑ − Ke`` and ``−K``. For optimal labels: the cost-to-go and the costate, or the
        input within its limits and ``∂u/∂x``, which is zero for a saturated input.
    starts : array_like of shape (K, n), optional
        Initial states that the optimal trajectories must include; for SDRE, states that the rows
        must include. They come first. If there are more than ``n_samples / 20``, each trajectory
        gives fewer rows.
    signals : sequence of array_like of shape (length, k), optional
        For a problem with preview, typical signals of p, from which the windows are cut. By default
        they are a mix of steps, ramps and waves within the box of p. Each label is optimal for its
        row's window, with p constant after it.
    guess : controller or list of controllers, optional
        Initial guesses for the solver of optimal labels, as in :func:`solve_optimal`.
    margin : float, or array_like with one for each constraint
        The constraint tightening, as a fraction of each constraint's range. Optimal labels keep
        this far inside each limit, which leaves room for the error of a learned law. From nearer
        states they lead back. A sampled initial state is replaced if every trajectory found from
        it violates a constraint.
    sampling : {"radial", "halton", "sobol", "uniform", "trajectory"}
        ``"radial"`` is scrambled Halton with half of the points shrunk toward the equilibrium.
        ``"trajectory"`` takes states along closed-loop trajectories under SDRE, which may leave
        the domain. For optimal labels, `sampling` draws the initial states. There ``"radial"``
        and ``"trajectory"`` both give Halton points, mixed with points along the directions in
        which LQR's cost-to-go grows fastest.
    gradient : {"frozen", "exact"}
        Whether SDRE's `grad_y` treats Π as constant, or is the true derivative of `y`. Exact
        labels suit ``architecture="mlp"``. Optimal labels always have the true derivative.
    on_failure : {"raise", "resample"}
        ``"resample"`` replaces the states for which no solution is found, and warns with their
        number. It still raises an error if most states fail.
    random_state : int, Generator or RandomState, optional
    n_jobs : int, optional
        The number of workers, as in joblib. The result does not depend on it.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    X : ndarray of shape (N, n + k)
        The states, followed by the parameters for a family of problems, and with preview by the
        rest of their window. `grad_y` is the
        derivative with respect to the state only.
    y : ndarray of shape (N,) for the value, (N, m) for the control
    grad_y : ndarray of shape (N, n) for the value, (N, m, n) for the control
        It may be a masked array, if the solver has not converged for some trajectory. The masked
        rows hold estimates, which the regressors ignore.

    Raises
    ------
    RiccatiError
        If the SDRE cannot be solved at some states. It gives their indices, the cause, and one of
        the states.
    ValueError
        If no feasible trajectory is found from some initial state.
    MemoryError
        Before any solve, if the result cannot fit in memory.

    See Also
    --------
    ValueFunctionRegressor : Learns ``target="value"``.
    FeedbackRegressor : Learns ``target="control"``.

    References
    ----------
    G. Albi, S. Bicego and D. Kalise, "Gradient-augmented Supervised Learning of Optimal Feedback
    Laws Using State-dependent Riccati Equations". See :doc:`/method`.

    Examples
    --------
    >>> from sdreml import make_dataset
    >>> from sdreml.problems import van_der_pol
    >>> X, u, grad_u = make_dataset(van_der_pol(), 100, target="control", random_state=0)
    >>> X.shape, u.shape, grad_u.shape
    ((100, 2), (100, 1), (100, 1, 2))
    """
    system = system_of(problem)
    n_samples = check_integer(n_samples, "n_samples")
    check_choice(target, "target", DERIVATIVES)
    check_choice(sampling, "sampling", SAMPLINGS)
    check_choice(gradient, "gradient", ("frozen", "exact"))
    check_choice(on_failure, "on_failure", ("raise", "resample"))
    check_n_jobs(n_jobs)
    check_choice(labels, "labels", ("sdre", "optimal"))
    required = system.layout.with_window(read_initial_states(system, starts))
    recorded = read_typical_signals(system, signals)
    count, n_rows = count_trajectories(n_samples, len(required))
    names = ["state", target, f"frozen_{DERIVATIVES[target]}", "size"]
    check_size(system, n_samples, names, "Lower n_samples.")
    rng = as_generator(random_state)
    if labels == "sdre":
        system.require_sdre()
        if guess is not None:
            raise ValueError(
                'guess serves only to initialise the solver for labels="optimal"; got '
                'labels="sdre". Remove guess, or change labels.'
            )
        warn_if_not_affine(system)
        if system.constraints is not None or system.soft is not None:
            warn(
                'SDRE ignores the constraints. Use labels="optimal" to take them into account.',
                ApproximationWarning,
            )
        return sdre_dataset(
            system,
            n_samples,
            target=target,
            sampling=sampling,
            gradient=gradient,
            required=required,
            on_failure=on_failure,
            rng=rng,
            n_jobs=n_jobs,
            verbose=verbose,
        )

    if (
        violating := np.flatnonzero(violates_constraints(system, required))
    ).size and on_failure == "raise":
        raise no_optimum(
            required, dict.fromkeys(violating.tolist(), Status.INFEASIBLE_START), "leave them out"
        )
    solver = Solver(
        system, read_guesses(system, guess), rng, n_jobs, margins=_read_margin(margin, system)
    )
    sampler: Sampler = InitialStateSampler(system, sampling, rng)
    if system.layout.n_preview:
        sampler = SignalSampler(system, sampler, recorded, rng, length=system.layout.n_preview + 1)
    with progress_bar(count, "Solving", "trajectory", verbose) as bar, compile_notice(verbose):
        label = partial(label_initial_states, solver, target=target, n_rows=n_rows, bar=bar)
        X, y, grad_y = join(fill_trajectories(required, count, sampler, label, on_failure))
    return X[:n_samples], y[:n_samples], grad_y[:n_samples]


def _read_margin(margin: ArrayLike, system: System) -> Array:
    margins = as_vector(margin, len(system.constraint_names) or np.size(margin), "margin")
    if not ((margins > 0) & (margins < 1)).all():
        raise ValueError(
            f"margin must be a fraction of the constraint's range, between 0 and 1; got {margin!r}."
        )
    return margins


def make_cucker_smale(
    n_samples: int = 1000,
    *,
    n_agents: int = 20,
    control_weight: float | None = None,
    labels: str = "sdre",
    target: str = "value",
    sampling: str = "radial",
    gradient: str = "frozen",
    on_failure: str = "raise",
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> tuple[Array, Array, Array]:
    """Return :func:`make_dataset` of ``cucker_smale(n_agents, control_weight=control_weight)``."""
    problem = cucker_smale(n_agents, control_weight=control_weight)
    return make_dataset(
        problem,
        n_samples,
        labels=labels,
        target=target,
        sampling=sampling,
        gradient=gradient,
        on_failure=on_failure,
        random_state=random_state,
        n_jobs=n_jobs,
        verbose=verbose,
    )


def make_allen_cahn(
    n_samples: int = 1000,
    *,
    n_nodes: int = 51,
    labels: str = "sdre",
    target: str = "value",
    sampling: str = "radial",
    gradient: str = "frozen",
    on_failure: str = "raise",
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> tuple[Array, Array, Array]:
    """Return :func:`make_dataset` of ``allen_cahn(n_nodes)``."""
    return make_dataset(
        allen_cahn(n_nodes),
        n_samples,
        labels=labels,
        target=target,
        sampling=sampling,
        gradient=gradient,
        on_failure=on_failure,
        random_state=random_state,
        n_jobs=n_jobs,
        verbose=verbose,
    )
