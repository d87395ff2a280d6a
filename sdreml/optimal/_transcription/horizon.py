"""The horizon: it ends where LQR's cost-to-go can stand for all that follows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._loops.outcome import SETTLED, Path
from ..._system import System
from ..._system.actuator import rate_limit_sides
from ..._utils import Array

# A trajectory has settled when the terminal cost is this fraction of the whole,
_TERMINAL_FRACTION = 1e-4
# and LQR would go on from there with no violation above this fraction of a range.
_TERMINAL_VIOLATION = 3e-4
#: A guess goes on until it is so many times nearer, since the optimum may arrive later.
MARGIN_OF_GUESSES = 3
# The time constants and the steps of LQR's linear closed loop, as a tail.
_TAIL_TIME, _N_TAIL_STEPS = 8, 16


@dataclass(frozen=True, eq=False)
class Settling:
    system: System

    def is_near(self, distance: Array, to_go: Array, cost: Array | float, margin: float) -> Array:
        """Mark the states that are near enough, by their distance and LQR's cost-to-go."""
        allowed = _TERMINAL_FRACTION / margin**2 * np.abs(cost)
        is_cheap = self.system.scales.slowdown * np.abs(to_go) <= allowed
        return np.asarray((distance <= SETTLED / 2 / margin) & (is_cheap | (distance <= 1e-9)))

    def has_settled(self, X: Array, cost: Array, margin: float = 1.0) -> Array:
        """Mark the last states of trajectories that need no more time."""
        has_settled = self.is_near(
            self.system.scales.distance(X), self.system.lqr.cost(X), cost, margin
        )
        if has_settled.any():
            has_settled[has_settled] = (
                self._violation(X[has_settled]) <= _TERMINAL_VIOLATION / margin
            )
        return has_settled

    def lengthened(self, paths: list[Path]) -> list[Path]:
        """Append LQR's linear closed loop to each path, as a guess.

        Where that violates a limit, the true one is slower, so it is stretched to double the time.
        """
        ends = np.array([path.x[-1] for path in paths])
        (times, _), (X, U) = self._transitions, self._tails(ends)
        U = np.clip((U[:, :-1] + U[:, 1:]) / 2, *self.system.scales.allowed_inputs.sides)
        is_slower = self._violation(ends) > _TERMINAL_VIOLATION
        results = []
        for path, x, u, stretches in zip(paths, X, U, is_slower):
            stretch = max(1.0, stretches * path.h.sum() / times[-1])
            results.append(path.then(Path(stretch * np.diff(times), x, u)))
        return results

    def _tails(self, X: Array) -> tuple[Array, Array]:
        """Return the states and the unclipped inputs from each row of X on: (N, times, ·)."""
        system, (_, transitions) = self.system, self._transitions
        offset = system.set_point.offset(X)
        change = np.einsum("tij,kj->kti", transitions, offset, optimize=True) - offset[:, None]
        states = system.layout.shifted(X[:, None], change)
        inputs = system.lqr.control(states.reshape(-1, X.shape[1]))
        return states, inputs.reshape(*states.shape[:2], -1)

    def _violation(self, X: Array) -> Array:
        """Return the largest violation of any limit along each tail, as a fraction of its range."""
        system, actuator = self.system, self.system.actuator
        if actuator.limits is None and actuator.rate_limits is None and system.constraints is None:
            return np.zeros(len(X))
        states, U = (part.reshape(-1, part.shape[-1]) for part in self._tails(X))
        excess = np.abs(U - actuator.clip(U))
        if actuator.rate_limits is not None:
            sides = rate_limit_sides(states, actuator.rate_limits, system.layout)
            excess = np.maximum(excess, np.abs(U - np.clip(U, *sides)))
        excess /= 2 * system.scales.input_scale
        if system.constraints is not None:
            excess = np.hstack([excess, system.constraints.normalized(states, U)])
        return np.asarray(excess.reshape(len(X), -1).max(axis=1))

    @cached_property
    def _transitions(self) -> tuple[Array, Array]:
        """Times from zero on, and the transition matrix of LQR's closed loop at each."""
        from scipy.linalg import expm

        lqr = self.system.lqr.nominal
        first, last = 0.3 / np.abs(lqr.poles).max(), _TAIL_TIME * self.system.scales.time_constant
        times = np.append(0.0, np.geomspace(first, last, _N_TAIL_STEPS))
        return times, expm(times[:, None, None] * (lqr.A - lqr.B @ lqr.gain))
