"""Advance many closed loops of a sampled problem together, one sample a step."""

from functools import cached_property

import numpy as np

from .._system import System
from .._system.sampled.rates import SampledDynamics
from .._utils import Array
from .._utils.deadline import tick
from .._utils.times import TIME_TOLERANCE
from .driver import LOST, Driver, Ending
from .outcome import Outcome, Stride
from .timing import Inputs

# A budget of steps is one for an adaptive method, which takes about so many a time constant.
_STEPS_A_TIME_CONSTANT = 4
# And more as time goes on, so that a loop which never settles ends after a few horizons.
_GROWTH_FROM = 25
# A sample that ends so many times further out than the domain, or than it began, has diverged. Its
# fixed steps then show nothing, and it is not recorded.
_BLOWN_UP = 1e3


class SampleDriver(Driver):
    def rows_for_law(self, loops: Array) -> Array:
        return np.asarray(self.outcome.ends[loops])

    def move_parameters(self, loops: Array, after: Array) -> Array | float:
        """Give the rows `after` their next p, and return what that adds to the cost."""
        return 0.0

    def advance(self, loops: Array, deadline: Array) -> Array:
        tick()
        system, outcome, period = self.system, self.outcome, self.system.flow.sampling.period
        X, t = outcome.ends[loops], outcome.end_time[loops]
        U = self.inputs.at(loops, np.asfortranarray(self.rows_for_law(loops)), t)
        self.note_visit(X, U)
        layout, n = system.layout, system.n_states
        assert isinstance(system.dynamics, SampledDynamics)
        results = system.dynamics.one_sample(np.concatenate([U.T, X.T]))
        after = layout.shifted(X, results[:n].T)
        # Exactly, so that the bounds on the next input change hold exactly too.
        after[:, layout.previous] = layout.next_previous(X[:, layout.previous], U)
        cost = results[n] + self.move_parameters(loops, after)
        measured = outcome.gauge.read(loops, after)
        is_sound = (measured.distance < _BLOWN_UP * (1 + outcome.distance[loops])) & np.isfinite(
            cost
        )
        # A constraint that is undefined counts as violated.
        peaks = np.where(np.isnan(results[n + 1 :]), 1.0, results[n + 1 :]).T
        stride = Stride(loops, np.full(len(X), period), after, cost, U, U, peaks)
        outcome.record(system, stride, measured, is_taken=is_sound)

        elapsed = (t + period) / system.scales.time_constant
        self.progress.n_steps[loops] = (
            _STEPS_A_TIME_CONSTANT * elapsed * np.maximum(1, elapsed / _GROWTH_FROM)
        )
        return is_sound & ~outcome.have_escaped(loops, LOST)


class SignalDriver(SampleDriver):
    """For initial states that go on with a signal. No closed loop is judged before that is over."""

    @cached_property
    def _signals(self) -> Array:
        return self.system.layout.signal(self.outcome.starts)

    @cached_property
    def _lengths(self) -> Array:
        return self.system.layout.signal_lengths(self.outcome.starts)

    def rows_for_law(self, loops: Array) -> Array:
        layout = self.system.layout
        window = self._ahead(loops, np.arange(layout.n_preview + 1))
        return layout.with_signal(self.outcome.ends[loops], window)

    def move_parameters(self, loops: Array, after: Array) -> Array | float:
        p, next_p = self._ahead(loops, np.arange(2)).swapaxes(0, 1)
        after[:, self.system.layout.p] = next_p
        return self.system.storage_jump(after, p)

    def going_on(self, loops: Array, ending: Ending) -> Array:
        loops = loops[self.advance(loops, ending.deadline[loops])]
        goes_on = self._sample_numbers(loops) < self._lengths[loops]
        goes_on &= self.outcome.end_time[loops] < ending.deadline[loops] * (1 - TIME_TOLERANCE)
        if (judged := loops[~goes_on]).size:
            goes_on[~goes_on] = ending.goes_on(judged, self.outcome, self.progress.n_steps[judged])
        return loops[goes_on]

    def _sample_numbers(self, loops: Array) -> Array:
        return np.round(self.outcome.end_time[loops] / self.system.flow.sampling.period).astype(int)

    def _ahead(self, loops: Array, samples: Array) -> Array:
        numbers = np.add.outer(self._sample_numbers(loops), samples)
        return self._signals[loops[:, None], np.minimum(numbers, self._signals.shape[1] - 1)]


def driver_for(system: System, inputs: Inputs, outcome: Outcome, tolerance: float) -> Driver:
    kind = SignalDriver if system.layout.has_signal(outcome.starts) else SampleDriver
    return (kind if system.timing.is_sampled else Driver)(system, inputs, outcome, tolerance)
