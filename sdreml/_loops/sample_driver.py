"""Advance many closed loops of a sampled problem together, one sample a step."""

import numpy as np

from .._system import System
from .._utils import Array, or_nan
from .._utils.deadline import tick
from .driver import LOST, Driver, has_escaped
from .outcome import Outcome, Stride
from .timing import Inputs

# A budget of steps is one for an adaptive method, which takes about so many a time constant.
_STEPS_A_TIME_CONSTANT = 4
# And more as time goes on, so that a loop which never settles ends after a few horizons.
_GROWTH_FROM = 25
# In half-widths of the domain. A sample that ends further out is not recorded.
_BLOWN_UP = 1e9


class SampleDriver(Driver):
    def advance(self, loops: Array, deadline: Array) -> Array:
        tick()
        system, outcome, period = self.system, self.outcome, self.system.flow.sampling.period
        X, t = outcome.ends[loops], outcome.end_time[loops]
        U = self.inputs.at(loops, X, t)
        self.note_visit(X, U)
        is_sound = np.isfinite(U.sum(axis=1))
        U = np.where(is_sound[:, None], U, system.set_point.control_at(X))
        n = system.n_states
        results = or_nan(self._sample, (n + 1 + outcome.peaks.shape[1],), X, U)
        is_sound &= np.isfinite(results[:, : n + 1]).all(axis=1)
        after = system.layout.shifted(X, results[:, :n])
        is_sound &= system.scales.distance(after) < _BLOWN_UP
        # Exactly, so that the bounds on the next move hold exactly too.
        layout = system.layout
        after[:, layout.previous] = layout.next_previous(X[:, layout.previous], U)
        stride = Stride(
            loops, np.full(len(X), period), after, results[:, n], U, U, results[:, n + 1 :]
        )
        outcome.record(
            system, stride if is_sound.all() else Stride._make(part[is_sound] for part in stride)
        )

        elapsed = (t + period) / system.scales.time_constant
        self.progress.n_steps[loops] = (
            _STEPS_A_TIME_CONSTANT * elapsed * np.maximum(1, elapsed / _GROWTH_FROM)
        )
        return is_sound & ~has_escaped(system, outcome.starts[loops], after, LOST)

    def _sample(self, X: Array, U: Array) -> Array:
        flow = self.system.flow
        return np.column_stack(
            [flow.sample(X, U).change, flow.cost(X, U), flow.largest_constraints(X, U)]
        )


def driver_for(system: System, inputs: Inputs, outcome: Outcome, tolerance: float) -> Driver:
    return (Driver if not system.timing.is_sampled else SampleDriver)(
        system, inputs, outcome, tolerance
    )
