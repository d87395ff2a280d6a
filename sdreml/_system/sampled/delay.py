"""A delay of several samples, by predictor feedback (Manitius and Olbrot 1979, Krstic 2009).

The inputs on their way fix the next K samples, whatever is computed now. So the optimal law is

    u = κ(ẑ),    and its cost-to-go is    V = (the cost of those K samples) + V̂(ẑ),

where ẑ is the row that the model predicts K samples ahead. κ and V̂ belong to the *reduced* problem,
whose delay is less than a sample. The work of the prediction is proportional to K.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np

from ..._utils import Array
from ..._utils.differences import central_jacobian
from ..system import System
from .rates import SampledDynamics
from .system import sample

# For central differences, in half-widths of the domain.
_STEP = 1e-5
_PARTS = WeakKeyDictionary[System, tuple[System, SampledDynamics]]()


class Prediction(NamedTuple):
    #: The reduced problem's rows, with what is left of any signal.
    rows: Array
    #: x at the beginning of each predicted sample: (N, K, n).
    states: Array
    #: The cost of those samples, (N,), and each normalised constraint's largest value, (N, c).
    cost: Array
    peaks: Array


@dataclass(frozen=True, eq=False)
class LongDelay:
    system: System
    reduced: System
    #: A sample of the reduced problem, without the cost of input changes, which is already paid.
    coasting: SampledDynamics

    @classmethod
    def of(cls, system: System) -> Self | None:
        """Return None unless the delay is longer than a sample."""
        if not (count := system.timing.n_predicted):
            return None
        if system not in _PARTS:
            sampling = system.flow.sampling
            shorter = replace(
                sampling,
                delay=sampling.remaining_delay,
                preview=max(sampling.preview - count, 0),
                n_kept=0,
            )
            reduced = sample(system.unsampled, shorter)
            flow = replace(reduced.flow, sampling=replace(shorter, move_weight=None, n_kept=1))
            _PARTS[system] = reduced, SampledDynamics(reduced.dynamics.steps, flow)
        return cls(system, *_PARTS[system])

    @property
    def n_samples(self) -> int:
        return self.system.timing.n_predicted

    def input_columns(self, number: int, age: int) -> slice:
        """Return where a row has the input that is of that age in one of the predicted samples."""
        layout = self.system.layout
        return layout.past_input(min(self.n_samples - number + age, layout.n_past_inputs))

    def reduced_rows(self, X: Array, x: Array) -> Array:
        """Return the reduced problem's rows, given the state x that is predicted from X."""
        layout, count = self.system.layout, self.n_samples
        last_output = X[:, layout.n_states - self.reduced.layout.n_previous : layout.n_states]
        later = layout.signal_at(X, np.arange(count, max(layout.signal(X).shape[1], count + 1)))
        return self.reduced.layout.with_signal(np.hstack([x, last_output]), later)

    def predict(self, X: Array) -> Prediction:
        n = self.system.layout.n_plant_states
        x, states, cost = X[:, :n], [], np.zeros(len(X))
        peaks = np.full((len(X), len(self.system.constraint_names)), -np.inf)
        for number in range(self.n_samples):
            states.append(x)
            results = self._advance(*self._arguments(X, x, number))
            x, cost = results[:, :n], cost + results[:, n]
            peaks = np.maximum(peaks, np.nan_to_num(results[:, n + 1 :], nan=1.0))
        return Prediction(self.reduced_rows(X, x), np.stack(states, axis=1), cost, peaks)

    def slopes(self, X: Array) -> tuple[Array, Array]:
        """Return ∂ẑ/∂z, of shape (N, n̂, size of z), and the gradient of the predicted cost."""
        system, layout = self.system, self.system.layout
        n, m, inputs = layout.n_plant_states, layout.n_controls, system.scales.input_scale
        steps = _STEP * np.concatenate([inputs, system.unsampled.domain.scale, inputs])
        # The rows of x and then that of the cost, by the chain rule from sample to sample.
        total = np.zeros((len(X), n + 1, layout.n_states))
        total[:, :n, :n] = np.eye(n)
        for number, x in enumerate(self.predict(X).states.swapaxes(0, 1)):
            w, p = self._arguments(X, x, number)
            local = central_jacobian(self._advance, w, steps, p)[:, : n + 1]
            by_input, by_x, by_older_input = np.split(local, [m, m + n], axis=2)
            cost_so_far, total = total[:, n], by_x @ total[:, :n]
            total[:, n] += cost_so_far
            total[..., self.input_columns(number, age=0)] += by_input
            total[..., self.input_columns(number, age=1)] += by_older_input
        of_last_output = np.eye(layout.n_states)[layout.n_states - self.reduced.layout.n_previous :]
        jacobian = np.concatenate([total[:, :n], np.tile(of_last_output, (len(X), 1, 1))], axis=1)
        return jacobian, total[:, n]

    def _arguments(self, X: Array, x: Array, number: int) -> tuple[Array, Array]:
        """Return rows (u, x, the input before u) and (p, the next p) of one predicted sample."""
        u, older = (X[:, self.input_columns(number, age)] for age in (0, 1))
        both = [self.system.layout.signal_at(X, sample) for sample in (number, number + 1)]
        return np.hstack([u, x, older]), np.hstack(both)

    def _advance(self, w: Array, both: Array) -> Array:
        """Return rows of the next x, the sample's cost, and its largest constraint values."""
        plant, (p, next_p) = self.system.unsampled, np.hsplit(both, 2)
        n, m = plant.n_states, plant.n_controls
        change, _, cost, peaks = np.split(
            self.coasting.one_sample(np.vstack([w.T, p.T])).T, [n, n + m, n + m + 1], axis=1
        )
        x = w[:, m : m + n] + change
        return np.hstack([x, cost + plant.storage_jump(np.hstack([x, next_p]), p)[:, None], peaks])
