"""Initial guesses: closed loops under simple laws, and paths that just decay."""

from typing import NamedTuple

import numpy as np

from ..._loops.feedback import Feedback
from ..._loops.outcome import Path
from ..._system import System
from ..._system.ode import input_box
from ..._utils import Array, small_matvec

# From so many radians on, the long way round may cost less.
_FAR_ANGLE = np.pi / 4
# The time constants, and the steps, of a path that simply decays.
_DECAY_TIME, _N_DECAY_STEPS = 8, 30


class Guess(NamedTuple):
    """Hold the input `pulse` (m,) for `duration` seconds, and then follow `law`."""

    start: Array
    law: Feedback
    pulse: Array | None = None
    duration: float = 0.0


class Pump(Feedback):
    """Pushes each angle the way that it is going, which builds up a swing.

    Without it, one initial state in seven of a rotary pendulum ends at up to twice the cost.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.strength = input_box(system.scales.allowed_inputs, system.set_point.control).scale

    def request(self, X: Array) -> Array:
        system, angles = self.system, list(self.system.set_point.periodic)
        held = system.set_point.control_rows(X)
        turning = system.dynamics.rates(X, held)[:, angles]
        # How each input changes the rate of each angle, through the other states.
        leverage = system.lqr.nominal.A[angles] @ system.dynamics.input_jacobian(X, held)
        direction = np.sign(np.einsum("ka,kam->km", turning, leverage))
        return held + self.strength * direction

    def linearize(self, X: Array) -> tuple[Array, Array]:
        shape = len(X), self.system.n_controls, self.system.n_states
        return self.control_or_nan(X), np.zeros(shape)


class OneWayRound(Feedback):
    """LQR, but it turns each angle that is far from its set-point in the given direction, ±1."""

    def __init__(self, system: System, direction: int) -> None:
        super().__init__(system)
        self.direction = direction

    def request(self, X: Array) -> Array:
        return self._with_gain(X)[0]

    def linearize(self, X: Array) -> tuple[Array, Array]:
        requested, gain = self._with_gain(X)
        U = self.output(X, requested)
        return U, -gain * self.system.actuator.is_free(U)[..., None]

    def differs_at(self, start: Array) -> bool:
        angles = self.system.set_point.offset(start)[list(self.system.set_point.periodic)]
        return bool((self.direction * angles > _FAR_ANGLE).any())

    def _with_gain(self, X: Array) -> tuple[Array, Array]:
        system, angles = self.system, list(self.system.set_point.periodic)
        offset, gain = system.set_point.offset(X), system.lqr.at(X)[1]
        is_past = self.direction * offset[:, angles] > _FAR_ANGLE
        offset[:, angles] -= 2 * np.pi * self.direction * is_past
        return system.set_point.control_at(X) - small_matvec(gain, offset), gain


class GuessMaker:
    """Makes the guesses that look for other local optima than that of LQR's closed loop."""

    def __init__(self, system: System, law: Feedback, rng: np.random.Generator) -> None:
        self._system, self.law, self._rng, lqr = system, law, rng, system.lqr.nominal
        self._pump, self._ways_round = Pump(system), [OneWayRound(system, way) for way in (1, -1)]
        self._pulse_size = np.linalg.norm(lqr.gain * system.domain.scale, axis=1)
        self._period = 1 / np.median(np.abs(lqr.poles))

    def pulses(self, start: Array) -> list[Guess]:
        """Return two opposite pulses, which send the state round either side of an obstacle.

        On Van der Pol, they find a better optimum for one initial state in ten.
        """
        system, rng = self._system, self._rng
        size = self._pulse_size * min(1.0, system.scales.distance(start))
        pulse, duration = size * rng.normal(size=len(size)), self._period * rng.uniform(0.5, 3)
        steady = system.set_point.control_at(start)
        return [Guess(start, self.law, steady + signed, duration) for signed in (pulse, -pulse)]

    def turns(self, start: Array) -> list[Guess]:
        """Return guesses that take angles the long way round, or swing them up either way."""
        guesses = [Guess(start, law) for law in self._ways_round if law.differs_at(start)]
        if self._system.scales.may_swing:
            steady, strength = self._system.set_point.control_at(start), self._pump.strength
            guesses += [
                Guess(start, self._pump, steady + sign * strength, periods * self._period)
                for sign in (1, -1)
                for periods in (0.5, 2)
            ]
        return guesses


def decay(system: System, start: Array) -> Path:
    """Return a path that glides to the set-point under uₑ, whatever the dynamics say.

    The solver can mend that where every closed loop diverges.
    """
    t = _DECAY_TIME * system.scales.time_constant * np.linspace(0, 1, _N_DECAY_STEPS + 1) ** 2
    return gliding(system, start, h=np.diff(t), left=np.exp(-t / system.scales.time_constant))


def gliding(system: System, start: Array, *, h: Array, left: Array) -> Path:
    """Return x = xₑ + left·(start − xₑ) under uₑ, for a fraction `left` at each node."""
    x = system.layout.shifted(start[None], (left[:, None] - 1) * system.set_point.offset(start))
    return Path(h=h, x=x, u=system.set_point.control_rows(x[1:]))
