"""Predict the state and the constraints a short time ahead. Rows hold floats or symbols."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..._graph.arrays import each
from ..._graph.program import Program
from ..._utils import Array
from ..._utils.hermite import hermite_offsets
from .._stepper import PredictionStep, Stepper

# A parabola counts as at least so many back-offs curved, so that a proof can bound its peak. The
# peak is then too low by at most a sixteenth of that.
_MIN_CURVATURE = 4.0
# A larger constraint value comes from a prediction that has diverged.
_DIVERGED = 1e6


@dataclass(frozen=True, eq=False)
class Predictor(Stepper):
    #: The normalised constraints, as a graph of the plant's rows (u, x, p).
    constraint_graph: Program
    #: How far inside each limit the filter keeps the state, as a fraction of the range.
    back_off: Array
    #: With preview, marks the constraints on the state that change with p.
    moving: Array

    def constraints(self, X: Array, U: Array) -> Array:
        return self.constraint_graph(np.hstack([U, X]))

    def advance(
        self,
        step: PredictionStep,
        X: Array,
        U: Array,
        last_U: Array,
        n_parabolas: int,
        last_p: Array | None = None,
    ) -> tuple[Array, Array]:
        """Return the rows at the end of a step, and the largest constraint values during it.

        The state follows the cubic through both ends, and each constraint parabolas through that.
        """
        change = self.change(step, X, U, last_U, last_p)
        end = self.shifted(X if last_p is None else self.with_p(X, last_p), change)
        first, last = self.constraints(X, U), self.constraints(end, last_U)
        if step.h == self.system.timing.model_sample_time:
            return end, np.maximum(first, last)
        slopes = step.h * self.rates(X, U), step.h * self.rates(end, last_U)
        inner = [
            self.constraints(self.shifted(X, hermite_offsets(along, change, *slopes)), U)
            for along in np.linspace(0, 1, 2 * n_parabolas + 1)[1:-1]
        ]
        values = [first, *inner, last]
        peaks = map(self._peak, values[::2], values[1::2], values[2::2])
        return end, reduce(np.maximum, peaks)

    def backup_peaks(
        self,
        steps: list[PredictionStep],
        X: Array,
        U: Array,
        backup: Array,
        future: Array | None = None,
    ) -> list[Array]:
        """Return the largest constraint values in each step, as u goes from U to `backup`.

        `future` has p now and at later samples, (N, length, k).
        """
        constraints, t, peaks = self.system.constraints, 0.0, []
        n_parabolas = 1 if constraints is None or constraints.is_linear else 2
        for step in steps:
            last_p = None
            if future is not None:
                first_p, last_p = self.line_through(future, t, t + step.h)
                X = self.with_p(X, first_p)
            first_U, last_U = (self.toward(backup, U, time) for time in (t, t + step.h))
            (X, highest), t = (
                self.advance(step, X, first_U, last_U, n_parabolas, last_p),
                t + step.h,
            )
            peaks.append(highest)
        return peaks

    def _peak(self, first: Array, middle: Array, last: Array) -> Array:
        """Return the maximum on [0, 1] of the parabola first + slope·θ − curvature·θ²."""
        rise = np.maximum(4 * middle - 3 * first - last, 0.0)
        least = 2 * _MIN_CURVATURE * self.back_off + 2e-9
        vertex = rise / np.maximum(8 * middle - 4 * (first + last), least)
        # Where the vertex is beyond θ = 1, this stays below `last`.
        return np.maximum(first + rise * np.minimum(vertex, 1.0) / 2, last)

    def line_through(self, future: Array, begin: float, end: float) -> tuple[Array, Array]:
        """Return both ends of the straight line that fits p best between those times.

        It has p's mean and first moment, and so p's effect on a speed and on a position.
        """
        sampling = self.system.flow.sampling
        first = round(begin / sampling.period)
        count = max(round(end / sampling.period) - first, 1)
        is_held = sampling.model_sample_time is None
        centred = np.arange(count) - (count - 1) / 2
        to_slope = centred / ((count**3 if is_held else count**3 - count) / 12 or 1.0)
        ends = np.array([0, count]) - (count if is_held else count - 1) / 2
        weights = np.zeros((2, future.shape[1]))
        samples = np.minimum(first + np.arange(count), future.shape[1] - 1)
        np.add.at(weights.T, samples, 1 / count + np.outer(to_slope, ends))
        return weights[0] @ future, weights[1] @ future

    def toward(self, backup: Array, U: Array, t: float) -> Array:
        """A staircase at the rate limit is, on average, half a sample ahead of its ramp."""
        if (limits := self.system.actuator.rate_limits) is None:
            return backup + np.zeros(U.shape)
        n_samples = t / self.system.flow.sampling.period + 0.5
        return np.minimum(
            np.maximum(backup, U + n_samples * limits.low), U + n_samples * limits.high
        )


def or_satisfied(values: Array) -> Array:
    """A backup trajectory on which the model is undefined, or diverges, rules out no input."""
    is_defined = values < _DIVERGED
    if values.dtype == object:
        return each("where", is_defined, values, -1.0)
    return np.where(is_defined, values, -1.0)
