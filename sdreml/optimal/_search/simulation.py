"""Simulate guesses, and track solutions, until they have settled."""

import numpy as np

from ..._loops.driver import FINE, Driver
from ..._loops.horizon import default_horizon
from ..._loops.outcome import Loop, Outcome
from ..._loops.sample_driver import driver_for
from ..._loops.timing import ContinuousInputs, Drive, Inputs
from ..._system import Box, System
from ..._system.actuator import clipped_to
from ..._utils import Array
from ...runtime._output_stage import OutputStage
from .._result import Result
from .._transcription import Transcription
from .._transcription.horizon import MARGIN_OF_GUESSES, Settling
from .._transcription.local_laws import LocalLaw, LocalLaws
from .guesses import Guess

# A guess is integrated to this tolerance, and for at most so many steps. Rougher ones lead the
# pendulum to costlier optima.
_TOLERANCE, _MAX_STEPS = 5e-3, 80
# The steps of a trajectory whose cost may become an answer.
_MAX_EXACT_STEPS = 1500
# With more samples than this in a time constant, a guess takes steps of many samples.
_MAX_SAMPLES = 12
#: A trajectory is given up this many half-widths of the domain beyond its initial state.
ESCAPED = 10.0
# A trajectory that does not settle is cut where it came closest, but not within these first steps.
# Uncut, such guesses lead a quarter of the pendulum's initial states to a costlier optimum.
_MIN_STEPS = 12


def follow_roughly(settling: Settling, guesses: list[Guess]) -> list[Loop]:
    """Simulate each guess, with its inputs clipped to what the constraints allow."""
    if not guesses:
        return []
    system = settling.system
    inputs = _GuessedInputs(
        system, guesses, None if system.constraints is None else system.constraints.allowed_inputs
    )
    outcome = Outcome(system, np.array([guess.start for guess in guesses]), keep_paths=True)
    has_few_samples = system.scales.time_constant <= _MAX_SAMPLES * (system.timing.sample_time or 0)
    driver = (driver_for if has_few_samples else Driver)(system, inputs, outcome, _TOLERANCE)
    loops = _run(settling, driver, _MAX_STEPS)
    return [shortened(settling, loop) if loop.cost == np.inf else loop for loop in loops]


def follow_exactly(settling: Settling, guesses: list[Guess]) -> list[Loop]:
    """Simulate each guess, with a cost that is accurate to 0.01 %."""
    if not guesses:
        return []
    starts = np.array([guess.start for guess in guesses])
    return _run_exactly(settling, _GuessedInputs(settling.system, guesses, None), starts)


def track(transcription: Transcription, results: list[Result]) -> list[Loop]:
    """Find what each solution really costs: follow it in closed loop, with its own gains."""
    if not results:
        return []
    inputs = _TrackingInputs(transcription.system, LocalLaws.of(transcription, results))
    starts = np.array([result.path.x[0] for result in results])
    return _run_exactly(transcription.settling, inputs, starts)


def shortened(settling: Settling, loop: Loop) -> Loop:
    """Cut a trajectory where it has settled for good, or else where it came closest."""
    x = loop.path.x
    if loop.cost < np.inf:
        distance, to_go = settling.system.scales.distance(x), settling.system.lqr.cost(x)
        is_away = ~settling.is_near(distance, to_go, loop.cost, MARGIN_OF_GUESSES)
        return loop.until(np.flatnonzero(is_away).max(initial=0) + 1)
    if len(x) <= _MIN_STEPS:
        return loop
    return loop.until(_MIN_STEPS + int(settling.system.lqr.cost(x[_MIN_STEPS:]).argmin()))


def _run_exactly(settling: Settling, inputs: Inputs, starts: Array) -> list[Loop]:
    outcome = Outcome(settling.system, starts, keep_paths=True)
    return _run(settling, driver_for(settling.system, inputs, outcome, FINE), _MAX_EXACT_STEPS)


def _run(settling: Settling, driver: Driver, max_steps: int) -> list[Loop]:
    system = settling.system
    driver.progress.h[:] = 0.5 / np.abs(system.lqr.nominal.poles).max()
    driver.run(_Arrival(settling, len(driver.outcome.starts), max_steps))
    return driver.outcome.loops(system)


class _Arrival:
    """Ends each trajectory as soon as it has settled, or has gone far."""

    def __init__(self, settling: Settling, count: int, max_steps: int) -> None:
        self._settling, self._max_steps = settling, max_steps
        self.deadline = np.full(count, default_horizon(settling.system))

    def goes_on(self, loops: Array, outcome: Outcome, n_steps: Array) -> Array:
        self.deadline[loops] = np.maximum(self.deadline[loops], 2 * outcome.end_time[loops])
        outcome.settled[loops] = self._settling.is_near(
            outcome.distance[loops], outcome.to_go[loops], outcome.cost[loops], MARGIN_OF_GUESSES
        )
        is_lost = outcome.have_escaped(loops, ESCAPED)
        return ~outcome.settled[loops] & ~is_lost & (n_steps < self._max_steps)


class _GuessedInputs(Inputs):
    """Each trajectory's pulse and then its law, clipped to any further `limits`."""

    def __init__(self, system: System, guesses: list[Guess], limits: Box | None) -> None:
        laws = list({id(guess.law): guess.law for guess in guesses}.values())
        self._sources = [ContinuousInputs(law, len(guesses)) for law in laws]
        self._which = np.array([laws.index(guess.law) for guess in guesses])
        self._output, self._n = OutputStage.of(system), system.n_states
        self._sides = None if limits is None else limits.sides
        no_pulse = np.zeros(system.n_controls)
        self._pulse = np.array([no_pulse if own.pulse is None else own.pulse for own in guesses])
        self._duration = np.array([guess.duration for guess in guesses])

    def drive(self, loops: Array, X: Array, t: Array) -> Drive:
        pulses, left = self._pulse[loops], self._duration[loops] - t
        U, jacobian, controls = (
            self._output(X, pulses.copy()),
            np.zeros((*pulses.shape, self._n)),
            [],
        )
        for source, rows in self._under_laws(loops, t):
            U[rows], jacobian[rows], control, _ = source.drive(loops[rows], X[rows], t[rows])
            controls.append((rows, control))

        def at_stage(Y: Array, elapsed: Array) -> Array:
            inputs = self._output(Y, pulses.copy())
            for rows, control in controls:
                inputs[rows] = control(Y[rows], elapsed[rows])
            return clipped_to(inputs, self._sides)

        clipped, longest = clipped_to(U, self._sides), np.where(left > 1e-9 * t, left, np.inf)
        return Drive(clipped, jacobian * (clipped == U)[..., None], at_stage, longest)

    def at(self, loops: Array, X: Array, t: Array) -> Array:
        U = self._output(X, self._pulse[loops])
        for source, rows in self._under_laws(loops, t):
            U[rows] = source.at(loops[rows], X[rows], t[rows])
        return clipped_to(U, self._sides)

    def stepped(self, loops: Array, is_accepted: Array) -> None:
        for source in self._sources:
            source.stepped(loops, is_accepted)

    def _under_laws(self, loops: Array, t: Array) -> list[tuple[Inputs, Array]]:
        which = np.where(self._duration[loops] - t > 1e-9 * t, -1, self._which[loops])
        groups = [(own, np.flatnonzero(which == i)) for i, own in enumerate(self._sources)]
        return [(source, rows) for source, rows in groups if rows.size]


class _TrackingInputs(Inputs):
    def __init__(self, system: System, laws: LocalLaws) -> None:
        self._system, self._laws, self._output = system, laws, OutputStage.of(system)
        self._steps = laws.firsts.copy()

    def drive(self, loops: Array, X: Array, t: Array) -> Drive:
        laws = self._laws
        while (is_over := laws.ends[self._steps[loops]] <= t * (1 + 1e-9)).any():
            self._steps[loops] += is_over
        steps = self._steps[loops]
        law = LocalLaw._make(part[steps] for part in laws.steps)
        requested = law.request(X, t)
        jacobian = self._output.jacobian(X, requested, law.gains)

        def at_stage(Y: Array, elapsed: Array) -> Array:
            return self._output(Y, law.request(Y, t + elapsed))

        return Drive(self._output(X, requested), jacobian, at_stage, laws.ends[steps] - t)

    def stepped(self, loops: Array, is_accepted: Array) -> None:
        """The gains are known, so there is nothing to learn from a step."""
