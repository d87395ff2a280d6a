"""The public solver of the SDRE, and its result."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._system.gradient_control import warn_if_not_affine
from .._system.rows import read_rows
from .._utils.parallel import check_n_jobs
from .._utils.validation import Array, check_choice
from ..problems._audited import audited
from ..problems._problem import ControlProblem, system_of
from ._stack import check_size, solve_states, state_report


@dataclass(frozen=True, eq=False)
class SDRESolution:
    """The solution of the state-dependent Riccati equation at N states, with ``e = x − xₑ``.

    Attributes
    ----------
    P : ndarray of shape (N, n, n)
        The Riccati solution Π(x).
    gain : ndarray of shape (N, m, n)
        The feedback gain ``K = R⁻¹(BᵀΠ + Nᵀ)``.
    value : ndarray of shape (N,)
        SDRE's estimate of the cost-to-go, ``V = eᵀΠe``.
    gradient : ndarray of shape (N, n)
        ``2Πe``, or the true gradient of V with ``gradient="exact"``.
    control : ndarray of shape (N, m)
        ``u = uₑ − Ke``, not clipped to the control bounds.
    """

    P: Array
    gain: Array
    value: Array
    gradient: Array
    control: Array


@audited
def solve_sdre(
    problem: ControlProblem,
    X: ArrayLike,
    *,
    gradient: str = "frozen",
    on_failure: str = "raise",
    n_jobs: int | None = None,
    verbose: bool = False,
) -> SDRESolution:
    """Solve the state-dependent Riccati equation (SDRE) at each given state.

    The equation is ``AᵀΠ + ΠA − ΠBR⁻¹BᵀΠ + Q = 0``, with the coefficients frozen at the state.

    Parameters
    ----------
    problem : ControlProblem
    X : array_like of shape (N, n)
        The states. A single state of shape (n,) gives results without the first axis. For a family
        of problems, each state is followed by its parameters p.
    gradient : {"frozen", "exact"}
        ``"frozen"`` is ``2Πe``, which gives the SDRE control. ``"exact"`` is the true gradient
        of ``eᵀΠ(x)e``, and costs one Lyapunov equation per state.
    on_failure : {"raise", "nan"}
        With ``"nan"``, every result is NaN at a state that has no stabilising solution.
    n_jobs : int, optional
        The number of workers, as in joblib. The result does not depend on it.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    SDRESolution

    Raises
    ------
    RiccatiError
        If a state has no stabilising solution. It gives every failed index and its cause, and shows
        the first such state.
    MemoryError
        Before any equation is solved, if the result cannot fit in memory.
    """
    system = system_of(problem)
    check_choice(gradient, "gradient", ("frozen", "exact"))
    check_choice(on_failure, "on_failure", ("raise", "nan"))
    check_n_jobs(n_jobs)
    names = ["P", "gain", "value", f"{gradient}_gradient", "control"]
    if isinstance(X, np.ndarray) and X.ndim == 2:
        check_size(system, len(X), names, "Solve in parts, or use make_dataset, which omits Π.")
    warn_if_not_affine(system)
    states, single = read_rows(system, X, "X")
    system.source.audit.check(states, system.set_point.control_rows(states))
    parts, failures = solve_states(system, states, names, n_jobs=n_jobs, verbose=verbose)
    if failures and on_failure == "raise":
        raise state_report(system, failures, states, 'pass on_failure="nan" to mark such states')
    P, gain, value, slope, control = (parts[name][0] if single else parts[name] for name in names)
    return SDRESolution(P=P, gain=gain, value=value, gradient=slope, control=control)
