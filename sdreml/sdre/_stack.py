"""The state-dependent Riccati equation at given states."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._utils.linalg import EPS, diagonal, distinct, matvec, transpose
from .._utils.parallel import check_n_jobs, map_in_order, progress_bar
from .._utils.resources import check_fits_in_memory, row_slices
from .._utils.validation import Array, as_rows, brief, check_choice
from ..problems._problem import ControlProblem, check_problem
from ..riccati._care import solve_stack
from ..riccati._errors import NOT_STABILIZABLE, RiccatiError, failure_report
from ._sensitivity import control_jacobian, value_gradient

__all__ = ["SDRESolution", "solve_sdre"]


@dataclass(frozen=True, eq=False)
class SDRESolution:
    """The SDRE law at N states, with ``e = x − xₑ``.

    Attributes
    ----------
    P : ndarray of shape (N, n, n)
        Π(x).
    gain : ndarray of shape (N, m, n)
        ``K = R⁻¹BᵀΠ``.
    value : ndarray of shape (N,)
        ``V = eᵀΠe``.
    gradient : ndarray of shape (N, n)
        ``2Πe``, or the true gradient of V if that was asked for.
    control : ndarray of shape (N, m)
        ``u = uₑ − Ke``, not clipped to the control bounds.
    """

    P: Array
    gain: Array
    value: Array
    gradient: Array
    control: Array


def solve_sdre(
    problem: ControlProblem,
    X: ArrayLike,
    *,
    gradient: str = "frozen",
    on_failure: str = "raise",
    n_jobs: int | None = None,
    verbose: bool = False,
) -> SDRESolution:
    """Solve ``AᵀΠ + ΠA − ΠBR⁻¹BᵀΠ + Q = 0`` with the coefficients frozen at each state.

    Parameters
    ----------
    problem : ControlProblem
    X : array_like of shape (N, n)
        One state (n,) gives results without the first axis.
    gradient : {"frozen", "exact"}
        ``"frozen"`` is ``2Πe``, which gives the SDRE control. ``"exact"`` is the true gradient
        of ``eᵀΠ(x)e``, at one Lyapunov solve a state.
    on_failure : {"raise", "nan"}
        With ``"nan"``, every result is NaN at a state that has no stabilising solution.
    n_jobs : int, optional
        Workers, as in joblib. The result does not depend on it.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    SDRESolution

    Raises
    ------
    RiccatiError
        With every failing index, the cause, and a failing state.
    MemoryError
        At once, if the result cannot fit in memory.
    """
    check_problem(problem)
    check_choice(gradient, "gradient", ("frozen", "exact"))
    check_choice(on_failure, "on_failure", ("raise", "nan"))
    check_n_jobs(n_jobs)
    names = [field.name for field in fields(SDRESolution)]
    if isinstance(X, np.ndarray) and X.ndim == 2:
        _check_size(problem, len(X), names, "Solve in parts, or use make_dataset, which drops Π.")
    states, single = as_rows(X, problem.n_states, "X")
    parts, failures = _solve_all(problem, states, names, gradient == "exact", n_jobs, verbose)
    if failures and on_failure == "raise":
        raise _state_report(failures, states, 'pass on_failure="nan" to mark such states')
    return SDRESolution(**{name: part[0] if single else part for name, part in parts.items()})


def _shapes(problem: ControlProblem) -> dict[str, tuple[int, ...]]:
    n, m = problem.n_states, problem.n_controls
    return {
        **{"P": (n, n), "gain": (m, n), "jacobian": (m, n)},
        **{"state": (n,), "gradient": (n,), "control": (m,), "value": (), "size": ()},
    }


def _check_size(problem: ControlProblem, count: int, names: Sequence[str], remedy: str) -> None:
    shapes = _shapes(problem)
    floats = count * sum(math.prod(shapes[name]) for name in names)
    check_fits_in_memory(floats, f"{count:,} states", remedy)


def _solve_all(
    problem: ControlProblem,
    X: Array,
    names: Sequence[str],
    exact: bool = False,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> tuple[dict[str, Array], dict[int, str]]:
    """Return the named results, NaN where a solve failed, and the causes."""
    results = {name: np.empty((len(X), *_shapes(problem)[name])) for name in names}
    failures: dict[int, str] = {}
    # The runs depend on the problem alone, so every n_jobs does the same arithmetic.
    width = problem.n_states**2 * (problem.n_controls if exact and "jacobian" in names else 1)
    runs = row_slices(len(X), max(width, 1024), 2**19)
    work = partial(_solve_run, problem, names=names, exact=exact)
    with progress_bar(len(X), "Solving", "state", verbose) as bar:
        outcomes = map_in_order(work, (X[run] for run in runs), n_jobs if len(runs) > 1 else 1)
        for run, (parts, failed) in zip(runs, outcomes, strict=True):
            for name in names:
                results[name][run] = parts[name]
            failures |= {run.start + i: cause for i, cause in failed.items()}
            bar.update(run.stop - run.start)
    return results, failures


def _solve_run(
    problem: ControlProblem, X: Array, names: Sequence[str], exact: bool = False
) -> tuple[dict[str, Array], dict[int, str]]:
    A, B, Q, R = problem._matrices(X)
    P, failures = solve_stack(A, B, Q, R)
    # A Π this far beyond LQR's rests on a rounding error, such as cos(π/2) = 6e-17.
    size = np.abs(diagonal(P)) @ problem._scale**2
    typical = problem._typical_cost
    if typical > 0:
        failures |= {int(i): NOT_STABILIZABLE for i in np.flatnonzero(size * EPS > 1e3 * typical)}
    solved = np.ones(len(X), bool)
    if failures:
        solved[list(failures)] = False
        X, P, B, R, size = (M[solved] for M in (X, P, B, R, size))

    offset = X - problem._state
    K = (np.linalg.inv(distinct(R)) @ transpose(distinct(B))) @ P
    slope = 2 * matvec(P, offset)
    found = {"P": P, "gain": K, "jacobian": -K, "gradient": slope, "size": size}
    found["value"] = (slope * offset).sum(axis=1) / 2
    found["control"] = problem._control - matvec(K, offset)
    for name, derivative in (("gradient", value_gradient), ("jacobian", control_jacobian)):
        if exact and name in names and len(X):
            found[name] = derivative(problem, X, P, K)

    parts = {name: np.full((len(solved), *found[name].shape[1:]), np.nan) for name in names}
    for name in names:
        parts[name][solved] = found[name]
    return parts, failures


def _state_report(failures: dict[int, str], X: Array, option: str) -> RiccatiError:
    first = min(failures)
    advice = (
        f"State {first} is x = {brief(X[first])}. Shrink the domain to leave such states out, "
        f"try another factorisation A(x), or {option}."
    )
    return failure_report(failures, len(X), "states", advice)
