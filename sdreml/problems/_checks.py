"""Check that the parts of a problem agree with each other."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._utils.linalg import is_positive_definite, is_symmetric, matvec
from .._utils.validation import Array, brief
from ..riccati._care import solve_stack
from ._coefficient import Coefficient


def probe_states(domain: tuple[Array, Array], count: int) -> Array:
    """Return a few scattered states inside the box, the same ones every time."""
    low, high = domain
    return low + (high - low) * np.random.default_rng(0).uniform(0.02, 0.98, (count, len(low)))


def check_stacking(term: Coefficient, X: Array) -> None:
    """A function of one state can swallow a stack and give the right shape by accident."""
    if term.vectorized and term.constant is None:
        together = term(X).copy()
        apart = np.concatenate([term(x[None]).copy() for x in X])
        if (np.abs(together - apart) > 1e-5 * np.abs(np.nan_to_num(apart)).max()).any():
            raise ValueError(
                f"{term.name}(x) gives a stack of states other values than each state alone. "
                "With vectorized=True, states are rows: use X[:, i] for entry i."
            )


def check_equilibrium(state: Array, control: Array, defect: Array, rates: Array) -> None:
    """`defect` is ẋ at the point, and `rates` holds sizes of ẋ elsewhere."""
    size = np.abs(np.nan_to_num(rates, posinf=0, neginf=0)).max(axis=0)
    if (np.abs(defect) > 1e-8 * size + 1e-14 * size.max()).any():
        raise ValueError(
            f"x = {brief(state)} with u = {brief(control)} is not an equilibrium: the defect "
            f"f(x) + B(x)u is {brief(defect)}, of size {np.linalg.norm(defect):.4g}. Pass as "
            "equilibrium a state at which the system can rest; given alone, its input is found."
        )


def check_factorization(
    A: Coefficient, drift: Callable[[Array], Array], state: Array, X: Array
) -> None:
    """Compare A(x)(x − xₑ) with f(x) + B(x)uₑ."""
    matrices, offsets = A(X), X - state
    claimed, actual = matvec(matrices, offsets), drift(X) - drift(state[None])
    size = np.nan_to_num(matvec(np.abs(matrices), np.abs(offsets)) + np.abs(actual)).max(axis=0)
    wrong = np.abs(claimed - actual) > 1e-6 * size + 1e-14 * size.max()
    if wrong.any():
        sample, row = np.argwhere(wrong)[0]
        raise ValueError(
            f"A and f disagree in row {row} at x = {brief(X[sample])}: A(x)(x − xₑ) gives "
            f"{claimed[sample, row]:.8g}, but f(x) + B(x)uₑ gives {actual[sample, row]:.8g}. "
            "Mend the factorisation, or leave A out and let from_dynamics find one."
        )


def solve_linearization(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """Return LQR's Π and K from the coefficients at the equilibrium, each a stack of one."""
    if is_symmetric(R).all() and not is_positive_definite(R).all():
        raise ValueError(
            f"R must be positive definite, but its eigenvalues are "
            f"{brief(np.linalg.eigvalsh(R[0]))}. Give every input a positive cost."
        )
    P, failures = solve_stack(A, B, Q, R)
    if failures:
        raise ValueError(
            f"The linearisation at the equilibrium has no LQR law: {failures[0]}. "
            "Check A (or f), B and Q there, or choose another equilibrium."
        )
    return P[0], np.linalg.solve(R[0], B[0].T @ P[0])
