"""Check that the parts of a problem agree with each other."""

from collections.abc import Callable

import numpy as np

from ..._system import Box
from ..._system.coefficient import Coefficient, UserFunction
from ..._system.dynamics import Dynamics
from ..._system.factorize import Drift
from ..._system.linearization import Linearization, slowest_real_pole
from ..._utils import Array, brief, matvec, or_nan, warn
from ..._utils.differences import central_jacobian
from ...exceptions import LooksDiscreteWarning


def check_stacking(term: Coefficient, X: Array) -> None:
    """Check that a vectorised function gives the same values for a batch as for single states.

    A function that was written for one state can return the right shape for a batch by accident.
    """
    if isinstance(term, UserFunction) and term.vectorized:
        together = term(X)
        apart = np.concatenate([term(x[None]) for x in X])
        if (np.abs(together - apart) > 1e-5 * np.abs(np.nan_to_num(apart)).max()).any():
            raise ValueError(
                f"{term.name}(x) gives different values for a batch of states than for each state "
                "alone. With vectorized=True, and in a torch module, each row is a state: use "
                "X[:, i] for entry i."
            )


def check_factorization(A: Coefficient, drift: Drift, X: Array) -> None:
    """Compare A(x)(x − xₑ) with f(x) + B(x)uₑ."""
    state, steps = drift.set_point.state, drift.dynamics.steps
    matrices, offsets = A(X), X - state
    claimed, actual = matvec(matrices, offsets), drift(X) - drift(state[None])
    size = np.nan_to_num(matvec(np.abs(matrices), np.abs(offsets)) + np.abs(actual)).max(axis=0)
    wrong = np.abs(claimed - actual) > max(1e-6, 30 * steps.noise) * size + 1e-14 * size.max()
    if wrong.any():
        sample, row = np.argwhere(wrong)[0]
        raise ValueError(
            f"A and f disagree in row {row} at x = {brief(X[sample])}: A(x)(x − xₑ) gives "
            f"{claimed[sample, row]:.8g}, but f(x) + B(x)uₑ gives {actual[sample, row]:.8g}. "
            "Correct the factorisation, or leave A out and let from_dynamics compute one."
        )


def check_jacobian(jacobian: Coefficient, f: Coefficient, X: Array, drift: Drift) -> None:
    """Compare the user's Jacobian with finite differences: the factorisation would hide errors."""
    scale, steps = drift.scale, drift.dynamics.steps
    given, measured = jacobian(X), central_jacobian(f, X, steps.first)
    size = np.nan_to_num(np.abs(measured) * scale).max(axis=(0, 2))[:, None]
    allowed = max(1e-4, np.sqrt(steps.noise)) * size + 1e-12 * size.max()
    wrong = np.abs(given - measured) * scale > allowed
    # A mismatch at a single point may be due to a kink within the difference step.
    if wrong.any(axis=(1, 2)).sum() > 1:
        sample, i, j = np.argwhere(wrong)[0]
        raise ValueError(
            f"jacobian and f disagree at x = {brief(X[sample])}: entry [{i}, {j}] is "
            f"{given[sample, i, j]:.6g}, but ∂f[{i}]/∂x[{j}] is {measured[sample, i, j]:.6g}. "
            "Correct jacobian, or leave it out."
        )


def check_periodic(
    name: str, function: Callable[[Array], Array], X: Array, angles: tuple[int, ...]
) -> None:
    """Check that the function is 2π-periodic in each angle, as wrapping the angles requires."""
    for angle in angles:
        turn = 2 * np.pi * (np.arange(X.shape[1]) == angle)
        before, after = (function(rows).reshape(len(X), -1).copy() for rows in (X, X + turn))
        size = np.nan_to_num(np.abs(before)).max(axis=0)
        for row, _ in np.argwhere(np.abs(after - before) > 1e-5 * size + 1e-12 * size.max())[:1]:
            raise ValueError(
                f"periodic names x[{angle}], but {name} changes when 2π is added to that state at "
                f"x = {brief(X[row])}. Give angles in radians, and list only periodic states."
            )


def check_is_rate(dynamics: Dynamics, steady_row: Array, U: Array) -> None:
    """Warn if the function looks like a discrete-time model x⁺ = F(x, u) at the equilibrium."""
    n, scale = len(dynamics.steps.first), dynamics.steps.scale
    A = np.nan_to_num(or_nan(dynamics.state_jacobian, (n, n), steady_row, U)[0])
    B = np.nan_to_num(or_nan(dynamics.input_jacobian, (n, U.shape[1]), steady_row, U)[0])
    poles, state = np.linalg.eigvals(A), steady_row[0, :n]
    # ẋ = x + u is a textbook unstable plant. As a discrete-time model, its B would be too large.
    is_textbook = np.allclose(A, np.eye(n), atol=1e-6) and np.abs(B).max() >= 0.5
    change = np.abs(or_nan(dynamics.rates, (n,), steady_row, U)[0] - state)
    if state.any() and (change <= 1e-3 * np.abs(state) + 1e-9 * scale).all() and not is_textbook:
        evidence = "rate(xₑ, uₑ) is close to xₑ"
    elif np.abs(poles - 1).max() < 0.5 and np.abs(poles).max() < 1.25 and not is_textbook:
        evidence = "∂rate/∂x is near the identity"
    else:
        return
    warn(
        f"{evidence}, so rate looks like a step x⁺ = F(x, u) of a discrete-time model. from_ode "
        "expects ẋ. For a discrete-time model, use ControlProblem.from_map.",
        LooksDiscreteWarning,
    )


def check_input_on_limit(lqr: Linearization, control: Array, limits: Box | None) -> None:
    """Warn if uₑ is on an input limit and the closed loop is unstable on the saturated side.

    Heaters and pumps are often off in the steady state, which is fine for a stable plant.
    """
    if (
        limits is None
        or not (is_saturated := (control == limits.low) | (control == limits.high)).any()
    ):
        return
    # Only real poles matter: an oscillating mode returns to the side where u is not saturated.
    pole = slowest_real_pole(lqr.A - lqr.B[:, ~is_saturated] @ lqr.gain[~is_saturated])
    if pole > -1e-9 / lqr.time_constant:
        warn(
            f"u[{is_saturated.argmax()}] is on its limit at the equilibrium, so it can act in one "
            "direction only, and the closed loop has no unique linearisation. On the side where "
            f"the input saturates, the closed loop under LQR has a pole at {pole:+.3g}, so a state "
            "on that side may not converge, however close it is. Choose a set-point whose input is "
            "strictly inside control_bounds, unless the state cannot reach that side."
        )
