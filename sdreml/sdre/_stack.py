"""Solve the SDRE on a stack of states, for the quantities that are asked for by name."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._system import System
from .._utils import Array, brief, or_nan, row_slices
from .._utils.deadline import tick
from .._utils.linalg import EPS, diagonal, matvec
from .._utils.memory import check_fits_in_memory
from .._utils.parallel import map_in_order, progress_bar
from ..exceptions import RiccatiError
from ..riccati._care import solve_stack
from ..riccati._cross import gain_of
from ..riccati._diagnosis import unreachable
from ..riccati._errors import Cause, failure_report
from ._sensitivity import control_jacobian, value_gradient


class SolvedStates(NamedTuple):
    """The named quantities, NaN where a solve failed, and the cause for each such row."""

    parts: dict[str, Array]
    failures: dict[int, Cause]


def _shapes(system: System) -> dict[str, tuple[int, ...]]:
    """Return the shape of one row of each quantity. A frozen derivative treats Π as constant."""
    n, m = system.n_states, system.n_controls
    return {
        "state": (system.layout.n_columns,),
        "P": (n, n),
        "gain": (m, n),
        "value": (),
        "frozen_gradient": (n,),
        "exact_gradient": (n,),
        "control": (m,),
        "frozen_jacobian": (m, n),
        "exact_jacobian": (m, n),
        # The trace of Π, in units of the domain.
        "size": (),
    }


def check_size(system: System, count: int, names: Sequence[str], remedy: str) -> None:
    """Raise MemoryError if `count` rows of the named quantities cannot fit in memory."""
    shapes = _shapes(system)
    floats = count * sum(math.prod(shapes[name]) for name in names)
    check_fits_in_memory(floats, f"{count:,} states", remedy)


def solve_states(
    system: System,
    X: Array,
    names: Sequence[str],
    *,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> SolvedStates:
    system.require_sdre()
    results = {name: np.empty((len(X), *_shapes(system)[name])) for name in names}
    failures: dict[int, Cause] = {}
    # The batches do not depend on n_jobs, so the results do not either.
    width = system.n_states**2 * (system.n_controls if "exact_jacobian" in names else 1)
    runs = row_slices(len(X), max(width, 1024), 2**19)
    work = partial(_solve_run, system, names=names)
    with progress_bar(len(X), "Solving", "state", verbose) as bar:
        outcomes = map_in_order(work, (X[run] for run in runs), n_jobs if len(runs) > 1 else 1)
        for run, (parts, failed) in zip(runs, outcomes, strict=True):
            for name in names:
                results[name][run] = parts[name]
            failures |= {run.start + i: cause for i, cause in failed.items()}
            bar.update(run.stop - run.start)
    return SolvedStates(results, failures)


def _solve_run(system: System, X: Array, names: Sequence[str]) -> SolvedStates:
    tick()
    X = system.set_point.canonical(X)
    A, B, Q, R, *N = (or_nan(term, term.shape, X) for term in system.coefficients)
    P, failures = solve_stack(A, B, Q, R, *N)
    # A Π this much larger than LQR's comes from a rounding error, such as cos(π/2) = 6e-17.
    size = np.abs(diagonal(P)) @ system.domain.scale**2
    typical = system.scales.typical_cost
    if typical > 0:
        outsized = np.flatnonzero(size * EPS > 1e3 * typical).tolist()
        failures |= dict.fromkeys(outsized, Cause.NOT_STABILIZABLE)
    solved = np.ones(len(X), bool)
    if failures:
        solved[list(failures)] = False
        X, P, B, R, size, *N = (M[solved] for M in (X, P, B, R, size, *N))

    offset = system.set_point.offset(X)
    K = gain_of(P, B, R, *N)
    slope = 2 * matvec(P, offset)
    found = {
        "P": P,
        "gain": K,
        "value": (slope * offset).sum(axis=1) / 2,
        "frozen_gradient": slope,
        "control": system.set_point.control_at(X) - matvec(K, offset),
        "frozen_jacobian": -K,
        "size": size,
    }
    for name, exact in (("exact_gradient", value_gradient), ("exact_jacobian", control_jacobian)):
        if name in names and len(X):
            found[name] = exact(system, X, P, K)

    parts = {name: np.full((len(solved), *_shapes(system)[name]), np.nan) for name in names}
    for name in names if len(X) else ():
        parts[name][solved] = found[name]
    return SolvedStates(parts, failures)


def state_report(
    system: System, failures: Mapping[int, str], X: Array, option: str
) -> RiccatiError:
    first = min(failures)
    advice = (
        f"State {first} is x = {brief(X[first])}. {_detail(system, X[first], failures[first])}"
        f"Shrink the domain to leave such states out, try another factorisation A(x), or {option}."
    )
    return failure_report(failures, len(X), "states", advice)


def _detail(system: System, x: Array, cause: str) -> str:
    try:
        A, B, _, _ = system.coefficients.at(x[None])
    except (ArithmeticError, LookupError, ValueError) as error:
        return f"{error} " if isinstance(error, ValueError) else f"The model raised {error!r}. "
    return (
        f"{unreachable(A[0], B[0], system.domain.scale)} "
        if cause is Cause.NOT_STABILIZABLE
        else ""
    )
