"""Advance many closed loops of a sampled problem together, one sample a step."""

import numpy as np

from .._system import System
from .._system.sampled.rates import SampledDynamics
from .._utils import Array
from .._utils.deadline import tick
from .driver import LOST, Driver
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
    def advance(self, loops: Array, deadline: Array) -> Array:
        tick()
        system, outcome, period = self.system, self.outcome, self.system.flow.sampling.period
        X, t = outcome.ends[loops], outcome.end_time[loops]
        U = self.inputs.at(loops, np.asfortranarray(X), t)
        self.note_visit(X, U)
        layout, n = system.layout, system.n_states
        assert isinstance(system.dynamics, SampledDynamics)
        results = system.dynamics.one_sample(np.concatenate([U.T, X.T]))
        after = layout.shifted(X, results[:n].T)
        # Exactly, so that the bounds on the next input change hold exactly too.
        after[:, layout.previous] = layout.next_previous(X[:, layout.previous], U)
        measured = outcome.gauge.read(loops, after)
        is_sound = (measured.distance < _BLOWN_UP * (1 + outcome.distance[loops])) & np.isfinite(
            results[n]
        )
        # A constraint that is undefined counts as violated.
        peaks = np.where(np.isnan(results[n + 1 :]), 1.0, results[n + 1 :]).T
        stride = Stride(loops, np.full(len(X), period), after, results[n], U, U, peaks)
        outcome.record(system, stride, measured, is_taken=is_sound)

        elapsed = (t + period) / system.scales.time_constant
        self.progress.n_steps[loops] = (
            _STEPS_A_TIME_CONSTANT * elapsed * np.maximum(1, elapsed / _GROWTH_FROM)
        )
        return is_sound & ~outcome.have_escaped(loops, LOST)


def driver_for(system: System, inputs: Inputs, outcome: Outcome, tolerance: float) -> Driver:
    return (Driver if not system.timing.is_sampled else SampleDriver)(
        system, inputs, outcome, tolerance
    )
