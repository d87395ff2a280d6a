"""When a controller is read, and when its answer reaches the plant."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple, Protocol

import numpy as np

from .._system import System
from .._utils.times import TIME_TOLERANCE
from .._utils.validation import Array, check_positive
from .feedback import Feedback

# Steps for which a controller's Jacobian is kept. A rejected step counts as three.
_JACOBIAN_LIFE = 12
# A delay without a sample time is sampled this finely, in radians of the loop's bandwidth. The
# error is of second order. A delay of less than a tenth of that is not worth its steps.
_FINE_PHASE = 0.03


@dataclass(frozen=True)
class Clock:
    """The state is read at j·period, and the input for it is applied at j·period + delay."""

    period: float
    delay: float
    #: The time from which those count.
    since: float = 0.0
    #: The inputs that were computed before that, oldest first: (…, count, m). By default uₑ.
    before: Array | None = None

    def event_after(self, n_read: Array, n_applied: Array) -> Array:
        return np.minimum(n_read * self.period, n_applied * self.period + self.delay)


def read_delay(delay: float | None, time_scale: float) -> float:
    """Check the user's delay. One that is only rounding beside `time_scale` is zero."""
    if delay is None:
        return 0.0
    is_number = isinstance(delay, Real) and not isinstance(delay, bool)
    if is_number and abs(delay) <= TIME_TOLERANCE * time_scale:
        return 0.0
    return check_positive(delay, "delay", or_zero=True)


def read_timing(feedback: Feedback, sample_time: float | None, delay: float | None) -> Clock | None:
    """Check the user's arguments. None stands for a controller that acts continuously."""
    if sample_time is not None:
        period = check_positive(sample_time, "sample_time")
        return Clock(period, read_delay(delay, period))
    delay = read_delay(delay, feedback.system.scales.time_constant)
    if not delay:
        return None
    longest = _FINE_PHASE / _bandwidth(feedback)
    if delay < longest / 10:
        return None
    # A hold is a delay of half a period, so it makes up the rest. The state is read in the middle
    # of each period, so that the first input arrives after exactly the delay.
    n_periods = max(0, math.ceil(delay / longest - 0.5))
    period = delay / (n_periods + 0.5)
    return Clock(period, n_periods * period, since=period / 2)


def _bandwidth(feedback: Feedback) -> float:
    """Return how fast the input can change, from the loop's first two Markov parameters."""
    system = feedback.system
    gain = np.nan_to_num(feedback.linearize(system.equilibrium_row[None])[1][0])
    A, B = system.lqr.nominal.A, system.lqr.nominal.B
    first, second = (np.abs(np.linalg.eigvals(gain @ M)).max() for M in (B, A @ B))
    return max(first, math.sqrt(second), 1 / system.scales.time_constant)


class Drive(NamedTuple):
    """What drives some loops through their next step."""

    U: Array
    jacobian: Array
    #: The inputs at the step's inner stages, from their states and the time since it began.
    control: Callable[[Array, Array], Array]
    longest_step: Array | float


class Inputs(Protocol):
    """Where the inputs of some numbered loops come from."""

    def drive(self, loops: Array, X: Array, t: Array) -> Drive: ...

    def at(self, loops: Array, X: Array, t: Array) -> Array:
        """Return the inputs alone."""
        return self.drive(loops, X, t).U

    def stepped(self, loops: Array, is_accepted: Array) -> None: ...


class ContinuousInputs(Inputs):
    """The inputs of `count` loops, under a controller that is read all the time."""

    def __init__(self, feedback: Feedback, count: int) -> None:
        self._feedback, system = feedback, feedback.system
        self._jacobian = np.zeros((count, system.n_controls, system.n_states))
        self._age = np.full(count, _JACOBIAN_LIFE)

    def drive(self, loops: Array, X: Array, t: Array) -> Drive:
        feedback, U = self._feedback, np.empty((len(loops), self._jacobian.shape[1]))
        due = (self._age[loops] >= _JACOBIAN_LIFE) | feedback.is_cheap_to_linearize
        if due.any():
            U[due], self._jacobian[loops[due]] = feedback.linearize(X[due])
            self._age[loops[due]] = 0
        if not due.all():
            U[~due] = feedback.control_or_nan(X[~due])
        return Drive(U, self._jacobian[loops], lambda Y, _: feedback.control_or_nan(Y), np.inf)

    def at(self, loops: Array, X: Array, t: Array) -> Array:
        return self._feedback.control_or_nan(X)

    def stepped(self, loops: Array, is_accepted: Array) -> None:
        self._age[loops] += np.where(is_accepted, 1, 3)


class PlainInputs(Inputs):
    """The same for an explicit method, which has no use for a Jacobian.

    Its last stage is at the end of the step, so the next step begins with that input.
    """

    def __init__(self, feedback: Feedback, count: int) -> None:
        self._control = feedback.control_or_nan
        self._known = np.full((count, feedback.system.n_controls), np.nan)
        self._latest = np.empty(0)

    def drive(self, loops: Array, X: Array, t: Array) -> Drive:
        if np.isnan((U := self._known[loops]).sum()):
            self._known[loops] = U = self._control(X)
        return Drive(U, np.empty(0), self._at_stage, np.inf)

    def ended_with(self, U: Array) -> None:
        self._latest = U

    def stepped(self, loops: Array, is_accepted: Array) -> None:
        self._known[loops[is_accepted]] = self._latest[is_accepted]

    def _at_stage(self, X: Array, elapsed: Array) -> Array:
        return self._control(X)


class HeldInputs(Inputs):
    """The inputs of loops under a sampled controller. Until the first arrives, the input is uₑ."""

    def __init__(
        self, system: System, read: Callable[[Array], Array], starts: Array, timing: Clock
    ) -> None:
        self._read, self._timing = read, timing
        self._held = system.set_point.control_rows(starts)
        self._jacobian = np.zeros((len(starts), system.n_controls, system.n_states))
        self._on_the_way: list[deque[Array]] = [deque() for _ in starts]
        self._n_read, self._n_applied = np.zeros((2, len(starts)), int)
        if timing.before is not None:
            count = max(math.ceil(timing.delay / timing.period - TIME_TOLERANCE), 1)
            pending = timing.before[..., -count:, :] + np.zeros((len(starts), 1, 1))
            self._held, self._on_the_way = pending[:, 0], [deque(own[1:]) for own in pending]
            self._n_applied -= count - 1

    def drive(self, loops: Array, X: Array, t: Array) -> Drive:
        timing, t = self._timing, t - self._timing.since
        soon = t + TIME_TOLERANCE * timing.period
        due = self._n_read[loops] * timing.period <= soon
        if due.any():
            for loop, u in zip(loops[due], self._read(X[due])):
                self._on_the_way[loop].append(u)
            self._n_read[loops[due]] += 1
        arrived = loops[self._n_applied[loops] * timing.period + timing.delay <= soon]
        for loop in arrived:
            self._held[loop] = self._on_the_way[loop].popleft()
        self._n_applied[arrived] += 1
        U = self._held[loops]
        wait = timing.event_after(self._n_read[loops], self._n_applied[loops]) - t
        return Drive(U, self._jacobian[loops], lambda *_: U, wait)

    def stepped(self, loops: Array, is_accepted: Array) -> None:
        """A hold has nothing to learn from a step."""
