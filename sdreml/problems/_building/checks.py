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
    """A function of one state can swallow a stack and give the right shape by accident."""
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
    """The factorisation would hide a wrong Jacobian, so compare it with differences."""
    scale, steps = drift.scale, drift.dynamics.steps
    given, measured = jacobian(X), central_jacobian(f, X, steps.first)
    size = np.nan_to_num(np.abs(measured) * scale).max(axis=(0, 2))[:, None]
    allowed = max(1e-4, np.sqrt(steps.noise)) * size + 1e-12 * size.max()
    wrong = np.abs(given - measured) * scale > allowed
    # One miss can be a kink within the step.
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
    """Angles are wrapped, which is right only if a full turn changes nothing."""
    for angle in angles:
        turn = 2 * np.pi * (np.arange(X.shape[1]) == angle)
        before, after = (function(rows).reshape(len(X), -1).copy() for rows in (X, X + turn))
        size = np.nan_to_num(np.abs(before)).max(axis=0)
        for row, _ in np.argwhere(np.abs(after - before) > 1e-5 * size + 1e-12 * size.max())[:1]:
            raise ValueError(
                f"periodic names x[{angle}], but {name} changes when 2π is added to that state at "
                f"x = {brief(X[row])}. Give angles in radians, and list only periodic states."
            )


def check_is_rate(dynamics: Dynamics, rest: Array, U: Array) -> None:
    """Warn of a function that looks like a step x⁺ = F(x, u), at the given equilibrium."""
    n, scale = len(dynamics.steps.first), dynamics.steps.scale
    A = np.nan_to_num(or_nan(dynamics.state_jacobian, (n, n), rest, U)[0])
    B = np.nan_to_num(or_nan(dynamics.input_jacobian, (n, U.shape[1]), rest, U)[0])
    poles, state = np.linalg.eigvals(A), rest[0, :n]
    # ẋ = x + u is the textbook's unstable plant, and no step is as long as that.
    is_textbook = np.allclose(A, np.eye(n), atol=1e-6) and np.abs(B).max() >= 0.5
    moved = np.abs(or_nan(dynamics.rates, (n,), rest, U)[0] - state)
    if state.any() and (moved <= 1e-3 * np.abs(state) + 1e-9 * scale).all() and not is_textbook:
        sign = "rate(xₑ, uₑ) is close to xₑ"
    elif np.abs(poles - 1).max() < 0.5 and np.abs(poles).max() < 1.25 and not is_textbook:
        sign = "∂rate/∂x is near the identity"
    else:
        return
    warn(
        f"{sign}, so rate looks like a step x⁺ = F(x, u) of a discrete-time model. from_ode "
        "expects ẋ. For a discrete-time model, use ControlProblem.from_map.",
        LooksDiscreteWarning,
    )


def check_rest_on_limit(lqr: Linearization, control: Array, limits: Box | None) -> None:
    """Heaters and pumps are off at rest, which is fine if the plant returns by itself."""
    if limits is None or not (is_held := (control == limits.low) | (control == limits.high)).any():
        return
    # A mode that oscillates comes back to the side where the input is free.
    pole = slowest_real_pole(lqr.A - lqr.B[:, ~is_held] @ lqr.gain[~is_held])
    if pole > -1e-9 / lqr.time_constant:
        warn(
            f"u[{is_held.argmax()}] is on its limit at the equilibrium, so it can act in one "
            "direction only, and the closed loop has no unique linearisation. On the side where "
            f"the input saturates, the closed loop under LQR has a pole at {pole:+.3g}, so a state "
            "on that side may not converge, however close it is. Choose a set-point whose input is "
            "strictly inside control_bounds, unless the state cannot reach that side."
        )
