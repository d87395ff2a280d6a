"""How long each closed loop runs before it is judged.

LQR's poles give the first deadline. They say nothing of the time that saturation, a rate limit or
a speed limit takes, so the deadline doubles for as long as a trajectory makes progress.
"""

from typing import NamedTuple

import numpy as np

from .._system import System
from .._utils import Array
from .._utils.kernels import kernel
from .._utils.times import TIME_TOLERANCE
from .outcome import NEARBY, SETTLED, Outcome

# Within this distance of the set-point, in half-widths of the domain, a trajectory is in steady
# state. A sampled one ends early once it has stayed there for one time constant.
_STEADY = 1e-4
# A loop gets twice the time if LQR's cost-to-go peaked this much lower in the last quarter of its
# time than in the quarter before. A limit cycle or an offset does not pass that for long.
_STILL_FALLING, _MAX_DOUBLINGS = 0.995, 12
# Stricter values for a plant with jumps, which creeps under friction, and for a sampled closed
# loop, where every sample costs a step.
_CLEARLY_FALLING, _MAX_STRICT_DOUBLINGS = 0.9, 3
# A state has stopped once a quarter brings it this fraction of the progress of the quarter before.
_STOPPING = 0.1
# A state oscillates if it travels more than this many times its range in a quarter.
_OSCILLATING = 3.0
# Where the plant may stick, less progress than this in a first deadline is creep. In half-widths.
_CREEP = 1e-3
# The longest transient, in first deadlines; and in samples, with and without a saturated input.
_MAX_TRANSIENT, _MAX_SATURATED_SAMPLES, _MAX_FREE_SAMPLES = 2.0**20, 100_000, 5_000


def default_horizon(system: System) -> float:
    """Return 25 time constants of LQR's slowest pole, after any long delay."""
    waiting = system.timing.n_predicted * (system.timing.sample_time or 0.0)
    return waiting + 25 * system.scales.time_constant


class _Position(NamedTuple):
    distances: Array
    distance: Array
    to_go: Array
    saturated_time: Array


class _Observations(NamedTuple):
    peaks: Array
    progress: Array
    saturated_before: Array
    previous_distances: Array


@kernel
def _observe(
    loops: Array, elapsed: Array, now: _Position, nearby: float, seen: _Observations
) -> None:
    """Note the latest step of each loop. `elapsed` is the fraction of its time that has passed."""
    for row in range(len(loops)):
        loop, quarter = loops[row], 1 if elapsed[row] > 0.75 else 0
        is_watched = elapsed[row] >= 0.5
        if is_watched:
            seen.peaks[loop, quarter] = max(seen.peaks[loop, quarter], now.to_go[loop])
        else:
            seen.saturated_before[loop] = now.saturated_time[loop]
        for i in range(now.distances.shape[1]):
            nearer = seen.previous_distances[loop, i] - now.distances[loop, i]
            seen.previous_distances[loop, i] = now.distances[loop, i]
            # Nearby, a state that moves away counts too: its offset is not yet known.
            if is_watched and (nearer > 0 or now.distance[loop] <= nearby):
                seen.progress[loop, quarter, i] += abs(nearer)


class Horizon:
    """Judges each loop at its deadline, and doubles that for one that still makes progress.

    `period` is the sample time, or None in continuous time. A given `t_final` is never moved.
    """

    def __init__(
        self, system: System, starts: Array, t_final: float | None, period: float | None
    ) -> None:
        # The second half of the time is watched, so any signal must be over by then.
        signal_time = system.layout.signal_lengths(starts).max(initial=0) * (period or 0.0)
        count, first = len(starts), t_final or default_horizon(system) + 2 * signal_time
        self._system, self._is_sampled = system, period is not None
        self._is_fixed = t_final is not None
        self.first_deadline, self.deadline = first, np.full(count, first)
        is_strict = self._is_sampled or system.dynamics.may_jump
        self._falling = _CLEARLY_FALLING if is_strict else _STILL_FALLING
        #: Those for a falling cost-to-go. A transient uses none of them.
        self._doublings_left = np.full(
            count, _MAX_STRICT_DOUBLINGS if is_strict else _MAX_DOUBLINGS
        )
        #: The times from which a transient is followed no further.
        self._last_saturated = self._last_free = _MAX_TRANSIENT * first
        if period is not None:
            self._last_saturated = _MAX_SATURATED_SAMPLES * period
            self._last_free = _MAX_FREE_SAMPLES * period
        self._falling_when_saturated, self._min_pace = _STILL_FALLING, 0.0
        if system.dynamics.may_jump:
            # Creep under friction must not pass for a transient.
            self._falling_when_saturated, self._min_pace = _CLEARLY_FALLING, _CREEP / first
            self._last_free = 0.0

        #: For the third and the last quarter of the time: the peak of LQR's cost-to-go, and how
        #: far each state moved toward its set-point, in half-widths of the domain.
        self._peaks = np.zeros((count, 2))
        self._progress = np.zeros((count, 2, system.n_states))
        #: The ratio of those peaks at the previous deadline.
        self._last_ratio = np.full(count, np.inf)
        #: The saturated time before those quarters.
        self._saturated_before = np.zeros(count)
        self._previous = np.ascontiguousarray(self._distances(starts))
        self._last_unsteady = np.zeros(count)

    def has_time(self, loops: Array, outcome: Outcome) -> Array:
        """Note the step that these loops took, and mark those that are to take another."""
        system, t = self._system, outcome.end_time[loops]
        elapsed, distance = t / self.deadline[loops], outcome.distance[loops]
        self._observe(loops, outcome, elapsed)
        is_due = elapsed >= 1 - TIME_TOLERANCE
        if self._is_sampled:
            self._last_unsteady[loops[distance > _STEADY]] = t[distance > _STEADY]
            is_steady = t - self._last_unsteady[loops] > system.scales.time_constant
            # What it did late in its time was the end of a transient.
            outcome.forget_late(loops[is_steady])
            is_due |= is_steady
        outcome.settled[loops] = (is_due | outcome.settled[loops]) & (distance <= SETTLED)
        if not is_due.any():
            return ~is_due

        runs_on = np.zeros(len(loops), bool)
        runs_on[is_due] = self._judge(loops[is_due], outcome)
        outcome.finished[loops] = is_due & ~runs_on
        extended = loops[runs_on]
        self.deadline[extended] *= 2
        self._peaks[extended], self._progress[extended] = 0.0, 0.0
        self._saturated_before[extended] = outcome.saturated_time[extended]
        outcome.forget_late(extended)
        return ~is_due | runs_on

    def _observe(self, loops: Array, outcome: Outcome, elapsed: Array) -> None:
        now = _Position(outcome.distances, outcome.distance, outcome.to_go, outcome.saturated_time)
        seen = _Observations(self._peaks, self._progress, self._saturated_before, self._previous)
        _observe(loops, elapsed, now, NEARBY, seen)
        outcome.record_late(loops[elapsed > 0.75])

    def _distances(self, X: Array) -> Array:
        return np.abs(self._system.set_point.offset(X)) / self._system.domain.scale

    def _judge(self, loops: Array, outcome: Outcome) -> Array:
        """Mark the loops, all at their deadline, that get more time."""
        deadline, (earlier_peak, late_peak) = self.deadline[loops], self._peaks[loops].T
        is_saturated = outcome.saturated_time[loops] > self._saturated_before[loops]
        furthest = self._furthest_late(loops, outcome)
        # A loop that has only just arrived runs on, so that its arrival is not taken for chatter.
        is_open = ~outcome.settled[loops] | (furthest.max(axis=1) > _STEADY)

        is_moving = self._states_in_transit(loops, outcome) & (furthest > SETTLED)
        # Without saturation to explain a slow pace, a state must be fast enough to arrive.
        quarters_left = 4 * self._last_free / deadline
        will_arrive = self._progress[loops, 1] * quarters_left[:, None] > furthest
        # A slight fall must grow as the time doubles. Otherwise it ends in some other steady state.
        ratio = late_peak / (earlier_peak + 1e-300)
        needed = np.clip(self._last_ratio[loops], _CLEARLY_FALLING, self._falling_when_saturated)
        self._last_ratio[loops] = ratio
        is_transient = np.where(
            is_saturated,
            is_moving.any(axis=1) | (ratio < needed),
            (is_moving & will_arrive).any(axis=1),
        )
        is_falling = late_peak < self._falling * earlier_peak
        if self._is_fixed:
            outcome.cut_short[loops] = is_open & is_transient & (late_peak < earlier_peak)
            return np.zeros(len(loops), bool)

        is_followed = is_transient & (
            deadline < np.where(is_saturated, self._last_saturated, self._last_free)
        )
        runs_on = is_open & (is_followed | (is_falling & (self._doublings_left[loops] > 0)))
        self._doublings_left[loops] -= runs_on & ~is_followed
        outcome.cut_short[loops] = is_open & is_transient & is_saturated & ~runs_on
        return np.asarray(runs_on)

    def _furthest_late(self, loops: Array, outcome: Outcome) -> Array:
        """Return each state's largest distance in the last quarter, in half-widths: (N, n)."""
        sides = outcome.late_range(loops)
        return np.maximum(*(self._distances(side) for side in sides))

    def _states_in_transit(self, loops: Array, outcome: Outcome) -> Array:
        """Mark, (N, n), the states that make progress, and neither stop nor oscillate.

        LQR's cost-to-go cannot tell: under a weak input it hardly falls, or rises for a long time.
        """
        system, (low, high) = self._system, outcome.late_range(loops)
        n, angles = system.n_states, list(system.set_point.periodic)
        width = (high - low)[:, :n]
        width[:, angles] = np.minimum(width[:, angles], 2 * np.pi)
        is_oscillating = outcome.late_travel[loops, :n] > _OSCILLATING * width
        earlier, late = self._progress[loops, 0], self._progress[loops, 1]
        creep = self._min_pace * self.deadline[loops, None] / 4 + 1e-12
        return np.asarray((late > np.maximum(_STOPPING * earlier, creep)) & ~is_oscillating)
