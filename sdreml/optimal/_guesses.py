"""First guesses: rough closed loops under simple laws, all advanced together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._loops.ensemble import SETTLED
from .._loops.feedback import Feedback
from .._system.system import System
from .._utils.guard import or_nan
from .._utils.linalg import invert_in_place, small_matvec
from .._utils.validation import Array
from ._path import Path

# A path has settled when LQR's cost-to-go at its end is this share of its cost.
FINAL_SHARE = 1e-4
_MOST_STEPS = 80
# A step may err by this share of the state, and be this much longer than the one before.
_TOLERANCE, _GROWTH = 0.02, 1.5
# A loop is given up this many half-widths beyond its start.
_LOST = 10.0
# A loop that does not settle is cut where it came closest, but not within these first steps.
_LEAST_STEPS = 12


class Guess(NamedTuple):
    """Hold the input `kick` (m,) for `delay` seconds, and then follow `law`."""

    start: Array
    law: Feedback
    kick: Array | None = None
    delay: float = 0.0


class Pump(Feedback):
    """Pushes each angle the way that it is going, which builds up a swing."""

    def __init__(self, system: System, strength: Array) -> None:
        super().__init__(system)
        self.strength = strength

    def control(self, X: Array) -> Array:
        system, angles = self.system, list(self.system.set_point.periodic)
        held = system.set_point.control_rows(X)
        turning = system.dynamics.rates(X, held)[:, angles]
        # How each input changes the rate of each angle, through the other states.
        leverage = system.lqr.A[angles] @ system.dynamics.input_jacobian(X, held)
        return system.clip(
            held + self.strength * np.sign(np.einsum("ka,kam->km", turning, leverage))
        )

    def linearize(self, X: Array) -> tuple[Array, Array]:
        return self.control_or_nan(X), np.zeros(
            (len(X), self.system.n_controls, self.system.n_states)
        )


def has_settled(system: System, X: Array, cost: Array, margin: float = 1.0) -> Array:
    """Test whether paths that end at X, at a total `cost`, need no more time."""
    is_cheap = np.abs(system.lqr_cost(X)) <= FINAL_SHARE / margin**2 * np.abs(cost)
    distance = system.distance(X)
    return (distance <= SETTLED / 2 / margin) & (is_cheap | (distance <= 1e-9))


def follow(
    system: System, guesses: list[Guess], spent: Array | None = None
) -> list[tuple[Path, float]]:
    """Return each loop with its cost, which is infinite if it has not settled.

    `spent` is the cost of what came before each start. The method is the linearly implicit
    midpoint rule. It needs the law once a step, which matters for a law that solves an SDRE.
    """
    count, n, m = len(guesses), system.n_states, system.n_controls
    laws = list({id(guess.law): guess.law for guess in guesses}.values())
    which = np.array([laws.index(guess.law) for guess in guesses])
    kick = np.array([np.zeros(m) if guess.kick is None else guess.kick for guess in guesses])
    delay = np.array([guess.delay for guess in guesses])

    X = np.array([guess.start for guess in guesses])
    reach = _LOST + system.distance(X)
    cost = np.zeros(count) if spent is None else spent.copy()
    t, h = np.zeros(count), np.full(count, 0.5 / np.abs(system.lqr.poles).max())
    steps, states = np.zeros((_MOST_STEPS, count)), np.empty((_MOST_STEPS + 1, *X.shape))
    inputs, lengths = np.empty((_MOST_STEPS, count, m)), np.zeros(count, int)
    states[0], is_settled, active = X, np.zeros(count, bool), np.arange(count)
    for _ in range(_MOST_STEPS):
        U, jacobian = np.empty((len(active), m)), np.empty((len(active), m, n))
        for number in np.unique(which[active]):
            rows = which[active] == number
            U[rows], jacobian[rows] = laws[number].linearize(X[active[rows]])
        is_kicked = t[active] < delay[active]
        U[is_kicked], jacobian[is_kicked] = kick[active[is_kicked]], 0.0
        is_defined = np.isfinite(U).all(axis=1)
        if not is_defined.any():
            break
        active, U, jacobian = active[is_defined], U[is_defined], np.nan_to_num(jacobian[is_defined])

        step = _step(system, X[active], U, jacobian, h[active])
        good = step.error <= 3 * _TOLERANCE
        moved = active[good]
        steps[lengths[moved], moved], inputs[lengths[moved], moved] = h[moved], step.u[good]
        lengths[moved] += 1
        states[lengths[moved], moved] = X[moved] = step.x[good]
        t[moved] += h[moved]
        cost[moved] += step.cost[good]
        h[active] *= np.clip(np.sqrt(_TOLERANCE / (step.error + 1e-300)), 0.2, _GROWTH)
        h = np.minimum(h, np.maximum(system.time_constant, t / 8))

        # The margin leaves room for the optimal path, which may arrive later.
        is_settled[moved] = has_settled(system, X[moved], cost[moved], margin=3)
        active = active[~is_settled[active] & (system.distance(X[active]) < reach[active])]
        if not active.size:
            break

    loops = []
    for i, length in enumerate(lengths):
        if not is_settled[i] and length > _LEAST_STEPS:
            length = _LEAST_STEPS + system.lqr_cost(states[_LEAST_STEPS : length + 1, i]).argmin()
        path = Path(h=steps[:length, i], x=states[: length + 1, i], u=inputs[:length, i])
        loops.append((path, cost[i] if is_settled[i] else np.inf))
    return loops


class _Step(NamedTuple):
    x: Array
    u: Array
    cost: Array
    error: Array


def _step(system: System, X: Array, U: Array, jacobian: Array, h: Array) -> _Step:
    n, dynamics, half = system.n_states, system.dynamics, h[:, None] / 2
    J = or_nan(dynamics.state_jacobian, (n, n), X, U)
    J = np.nan_to_num(J + or_nan(dynamics.input_jacobian, (n, U.shape[1]), X, U) @ jacobian)
    inverse = invert_in_place(np.eye(n) - half[..., None] * J)
    to_middle = small_matvec(inverse, half * or_nan(dynamics.rates, (n,), X, U))
    is_finite = np.isfinite(to_middle).all(axis=1)
    to_middle[~is_finite] = 0.0
    Z, U = system.shifted(X, to_middle), system.clip(U + small_matvec(jacobian, to_middle))
    correction = small_matvec(inverse, half * or_nan(dynamics.rates, (n,), Z, U) - to_middle)

    size = np.maximum(system.distance(X), system.distance(Z)) + 1e-300
    # The correction shows the nonlinearity. The second term keeps a step from jumping over a
    # turn, or over a limit of the input, that the linear model does not foresee.
    error = 4 * np.abs(correction / system.domain.scale).max(axis=1) / size
    error += _TOLERANCE * (np.abs(to_middle / system.domain.scale).max(axis=1) / (0.25 * size)) ** 2
    cost = h * or_nan(system.running_cost, (), Z, U)
    error[~(is_finite & np.isfinite(error + cost))] = np.inf
    return _Step(x=system.shifted(X, 2 * (to_middle + correction)), u=U, cost=cost, error=error)
