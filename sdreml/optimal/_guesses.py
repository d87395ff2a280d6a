"""First guesses: rough closed loops under simple laws, all advanced together."""

from typing import NamedTuple

import numpy as np

from .._loops.driver import FINE, has_escaped
from .._loops.feedback import Feedback
from .._loops.horizon import default_horizon
from .._loops.outcome import SETTLED, Loop, Outcome, Path
from .._loops.sample_driver import driver_for
from .._loops.timing import ContinuousInputs, Drive, Inputs
from .._system import System
from .._utils import Array, small_matvec
from ..runtime._output_stage import OutputStage
from ._variants import less_accurate, unsoftened

# A path has settled when LQR's cost-to-go at its end is this share of its cost.
FINAL_SHARE = 1e-4
#: From so many radians on, the long way round may be the cheaper.
FAR_ANGLE = np.pi / 4
# A guess is integrated to this tolerance, and for at most so many steps. Rougher ones lead the
# pendulum to costlier optima.
_TOLERANCE, _MOST_STEPS = 5e-3, 80
# The steps that a loop gets when its cost is to be an answer.
_MOST_EXACT_STEPS = 1500
# The optimal path may arrive later, so a guess goes on until it is this many times nearer. That
# saves rounds of lengthening, and a tenth of the work.
_MARGIN = 3
# A loop is given up this many half-widths beyond its start.
_LOST = 10.0
# A loop that does not settle is cut where it came closest, but not within these first steps.
# Uncut, such loops lead a quarter of the pendulum's starts to a costlier optimum.
_LEAST_STEPS = 12
# The time constants, and the steps, of a path that simply decays.
_DECAY_TIME, _N_DECAY_STEPS = 8, 30


class Guess(NamedTuple):
    """Hold the input `kick` (m,) for `delay` seconds, and then follow `law`."""

    start: Array
    law: Feedback
    kick: Array | None = None
    delay: float = 0.0


class Pump(Feedback):
    """Pushes each angle the way that it is going, which builds up a swing.

    Without it, one start in seven of a rotary pendulum ends at up to twice the cost.
    """

    def __init__(self, system: System, strength: Array) -> None:
        super().__init__(system)
        self.strength = strength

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

    def _with_gain(self, X: Array) -> tuple[Array, Array]:
        system, angles = self.system, list(self.system.set_point.periodic)
        offset, gain = system.set_point.offset(X), system.lqr.at(X)[1]
        is_past = self.direction * offset[:, angles] > FAR_ANGLE
        offset[:, angles] -= 2 * np.pi * self.direction * is_past
        return system.set_point.control_at(X) - small_matvec(gain, offset), gain


def has_settled(system: System, X: Array, cost: Array, margin: float = 1.0) -> Array:
    """Test whether paths that end at X, at a total `cost`, need no more time."""
    is_cheap = system.scales.slowdown * np.abs(
        system.lqr.cost(X)
    ) <= FINAL_SHARE / margin**2 * np.abs(cost)
    distance = system.scales.distance(X)
    return (distance <= SETTLED / 2 / margin) & (is_cheap | (distance <= 1e-9))


def follow(system: System, guesses: list[Guess], spent: Array | float = 0.0) -> list[Loop]:
    """Return each loop roughly. `spent` is the cost of what came before each start."""
    # A penalty's steep walls would use up the steps.
    system = less_accurate(unsoftened(system))
    outcome = Outcome(system, np.array([guess.start for guess in guesses]), keep_paths=True)
    outcome.cost[:] = spent
    loops = _run(system, _GuessedInputs(system, guesses), outcome, _TOLERANCE, _MOST_STEPS)
    return [shortened(system, loop) if loop.cost == np.inf else loop for loop in loops]


def follow_exactly(system: System, guesses: list[Guess]) -> list[Loop]:
    starts = np.array([guess.start for guess in guesses])
    return simulate_home(system, _GuessedInputs(system, guesses), starts) if guesses else []


def simulate_home(system: System, inputs: Inputs, starts: Array) -> list[Loop]:
    """Return the loops until they have settled, with costs good to 0.01 %."""
    return _run(system, inputs, Outcome(system, starts, keep_paths=True), FINE, _MOST_EXACT_STEPS)


def _run(
    system: System, inputs: Inputs, outcome: Outcome, tolerance: float, most_steps: int
) -> list[Loop]:
    driver = driver_for(system, inputs, outcome, tolerance)
    driver.progress.h[:] = 0.5 / np.abs(system.lqr.nominal.poles).max()
    driver.run(_Arrival(system, len(outcome.starts), most_steps))
    return outcome.loops(system)


def decay(system: System, start: Array) -> Path:
    """Return a path that glides home under uₑ, whatever the dynamics say.

    A descent can mend that where every loop blows up.
    """
    t = _DECAY_TIME * system.scales.time_constant * np.linspace(0, 1, _N_DECAY_STEPS + 1) ** 2
    return gliding(system, start, h=np.diff(t), left=np.exp(-t / system.scales.time_constant))


def gliding(system: System, start: Array, *, h: Array, left: Array) -> Path:
    """Return x = xₑ + left·(start − xₑ) under uₑ, for a share `left` at each node of the steps."""
    x = system.layout.shifted(start[None], (left[:, None] - 1) * system.set_point.offset(start))
    return Path(h=h, x=x, u=system.set_point.control_rows(x[1:]))


def shortened(system: System, loop: Loop) -> Loop:
    """Cut a loop where it has settled for good, or else where it came closest."""
    x = loop.path.x
    if loop.cost < np.inf:
        is_away = ~has_settled(system, x, loop.to_go[0], margin=_MARGIN)
        return loop.until(np.flatnonzero(is_away).max(initial=0) + 1)
    if len(x) <= _LEAST_STEPS:
        return loop
    return loop.until(_LEAST_STEPS + int(system.lqr.cost(x[_LEAST_STEPS:]).argmin()))


class _GuessedInputs(Inputs):
    """Each loop's kick, and then its own law."""

    def __init__(self, system: System, guesses: list[Guess]) -> None:
        laws = list({id(guess.law): guess.law for guess in guesses}.values())
        self._sources = [ContinuousInputs(law, len(guesses)) for law in laws]
        self._which = np.array([laws.index(guess.law) for guess in guesses])
        self._output = OutputStage.of(system)
        no_kick = np.zeros(system.n_controls)
        self._kick = np.array([no_kick if guess.kick is None else guess.kick for guess in guesses])
        self._delay, self._n = np.array([guess.delay for guess in guesses]), system.n_states

    def drive(self, loops: Array, X: Array, t: Array) -> Drive:
        kick_left = self._delay[loops] * (1 - 1e-9) - t
        U = self._kick[loops]
        jacobian, controls = np.zeros((*U.shape, self._n)), []
        for number, source in enumerate(self._sources):
            if (rows := np.flatnonzero((self._which[loops] == number) & (kick_left <= 0))).size:
                U[rows], jacobian[rows], control, _ = source.drive(loops[rows], X[rows], t[rows])
                controls.append((rows, control))

        def at_stage(Y: Array, elapsed: Array) -> Array:
            inputs = U.copy()
            for rows, control in controls:
                inputs[rows] = control(Y[rows], elapsed[rows])
            return inputs

        return Drive(U, jacobian, at_stage, np.where(kick_left > 0, self._delay[loops] - t, np.inf))

    def at(self, loops: Array, X: Array, t: Array) -> Array:
        U = self._output(X, self._kick[loops])
        is_over = t >= self._delay[loops] * (1 - 1e-9)
        for number, source in enumerate(self._sources):
            if (rows := np.flatnonzero((self._which[loops] == number) & is_over)).size:
                U[rows] = source.at(loops[rows], X[rows], t[rows])
        return U

    def stepped(self, loops: Array, is_accepted: Array) -> None:
        for source in self._sources:
            source.stepped(loops, is_accepted)


class _Arrival:
    """Ends each loop as soon as it has settled, or has gone far."""

    def __init__(self, system: System, count: int, most_steps: int) -> None:
        self._system, self._most_steps = system, most_steps
        self.deadline = np.full(count, default_horizon(system))

    def goes_on(self, loops: Array, outcome: Outcome, n_steps: Array) -> Array:
        X = outcome.ends[loops]
        self.deadline[loops] = np.maximum(self.deadline[loops], 2 * outcome.end_time[loops])
        outcome.settled[loops] = has_settled(self._system, X, outcome.cost[loops], margin=_MARGIN)
        is_lost = has_escaped(self._system, outcome.starts[loops], X, _LOST)
        return ~outcome.settled[loops] & ~is_lost & (n_steps < self._most_steps)
