"""Predict the state and the constraints a short time ahead. Rows hold floats or symbols."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ..._graph.arrays import each
from ..._graph.derivatives import jacobian
from ..._graph.program import Program
from ..._system import System
from ..._system.timing.substeps import Substep
from ..._utils import Array
from ..._utils.hermite import hermite_offsets

# An entry of a step's matrices below this fraction of the largest in its row is rounding.
_NEGLIGIBLE = 1e-10
# A parabola counts as at least so many back-offs curved, so that a proof can bound its peak. The
# peak is then too low by at most a sixteenth of that.
_MIN_CURVATURE = 4.0
# A larger constraint value comes from a prediction that has diverged.
_DIVERGED = 1e6


class PredictionStep(NamedTuple):
    """An explicit step. Its next point is x plus the next matrix times the rates so far."""

    h: float
    increments: list[Array]


@dataclass(frozen=True, eq=False)
class Predictor:
    system: System
    #: ẋ and the normalised constraints, as graphs of the plant's rows (u, x, p).
    rate_graph: Program
    constraint_graph: Program
    #: How far inside each limit the filter keeps the state, as a fraction of the range.
    back_off: Array

    def rates(self, X: Array, U: Array) -> Array:
        return self.rate_graph(np.hstack([U, X]))

    def constraints(self, X: Array, U: Array) -> Array:
        return self.constraint_graph(np.hstack([U, X]))

    def shifted(self, X: Array, change: Array) -> Array:
        return self.system.unsampled.layout.shifted(X, change)

    def change(self, step: PredictionStep, X: Array, U: Array, last_U: Array) -> Array:
        """Return the change of x over a step. Its stages after the first take `last_U`."""
        rates = self.rates(X, U)
        for matrix in step.increments[:-1]:
            stage = self.shifted(X, rates @ matrix.T)
            rates = np.hstack([rates, self.rates(stage, last_U)])
        return rates @ step.increments[-1].T

    def advance(
        self, step: PredictionStep, X: Array, U: Array, last_U: Array, n_parabolas: int
    ) -> tuple[Array, Array]:
        """Return the rows at the end of a step, and the largest constraint values during it.

        The state follows the cubic through both ends, and each constraint parabolas through that.
        """
        change = self.change(step, X, U, last_U)
        end = self.shifted(X, change)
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
        self, steps: list[PredictionStep], X: Array, U: Array, backup: Array
    ) -> list[Array]:
        """Return the largest constraint values in each step, as u goes from U to `backup`."""
        constraints, t, peaks = self.system.constraints, 0.0, []
        n_parabolas = 1 if constraints is None or constraints.is_linear else 2
        for step in steps:
            first_U, last_U = (self._toward(backup, U, time) for time in (t, t + step.h))
            (X, highest), t = self.advance(step, X, first_U, last_U, n_parabolas), t + step.h
            peaks.append(highest)
        return peaks

    def exponential_step(self, h: float) -> PredictionStep:
        """Return a step of Cox and Matthews' method ETD2RK, which is exact in the linear part L.

        a = x + hφ₁·f(x), and x⁺ = a + hφ₂·(f(a) − f(x) − L(a − x)), with φ₁ and φ₂ at hL.
        """
        from scipy.linalg import expm

        plant, period = self.system.unsampled, self.system.timing.model_sample_time
        L, n, scale = plant.lqr.nominal.A, plant.n_states, plant.domain.scale
        chain = np.eye(3 * n, k=n) / h
        chain[:n, :n] = L * scale / scale[:, None]
        if period is None:
            transition = expm(h * chain)
        else:
            transition = np.linalg.matrix_power(np.eye(3 * n) + period * chain, round(h / period))
        _, first, second = (
            h * own * scale[:, None] / scale for own in np.hsplit(transition[:n], 3)
        )
        increments = [first, np.hstack([first - second - second @ L @ first, second])]
        return self._cleaned(h, increments[:1] if self._is_time_invariant_linear else increments)

    def sampled_step(self, substep: Substep) -> PredictionStep:
        """Return a step with which the problem itself integrates a sample."""
        if self._is_time_invariant_linear:
            return self.exponential_step(substep.h)
        n = self.system.unsampled.n_states
        return self._cleaned(
            substep.h, [M[:, n:] for M in substep.by_rates(self.system.flow.L)[1:]]
        )

    @property
    def _is_time_invariant_linear(self) -> bool:
        """Whether the first stage is exact. A rate limit makes the backup input a ramp."""
        system = self.system
        is_fixed = system.parameters is None and system.actuator.rate_limits is None
        return is_fixed and self._has_constant_jacobian

    @cached_property
    def _has_constant_jacobian(self) -> bool:
        graph = self.rate_graph
        slopes = Program.record(lambda w: jacobian(graph.substitute(w), list(w)), graph.n_inputs)
        has_jumps = {"sign", "floor", "less", "less_equal", "equal"} & set(graph.ops)
        return slopes.constant is not None and not has_jumps

    def _peak(self, first: Array, middle: Array, last: Array) -> Array:
        """Return the maximum on [0, 1] of the parabola first + slope·θ − curvature·θ²."""
        rise = np.maximum(4 * middle - 3 * first - last, 0.0)
        # Where the vertex is beyond θ = 1, the first bound keeps its height below `last`.
        least = np.maximum(rise / 2, _MIN_CURVATURE * self.back_off + 1e-9)
        curvature = np.maximum(4 * middle - 2 * (first + last), least)
        return np.maximum(first + rise * rise / (4 * curvature), last)

    def _toward(self, backup: Array, U: Array, t: float) -> Array:
        """A staircase at the rate limit is, on average, half a sample ahead of its ramp."""
        if (limits := self.system.actuator.rate_limits) is None:
            return backup + np.zeros(U.shape)
        n_samples = t / self.system.flow.sampling.period + 0.5
        return np.minimum(
            np.maximum(backup, U + n_samples * limits.low), U + n_samples * limits.high
        )

    def _cleaned(self, h: float, increments: list[Array]) -> PredictionStep:
        """Zeros cost no operations in a graph."""
        scale, cleaned = self.system.unsampled.domain.scale, []
        for matrix in increments:
            sizes = np.abs(matrix) * np.resize(scale, matrix.shape[1])
            cleaned.append(np.where(sizes < _NEGLIGIBLE * sizes.max(axis=1)[:, None], 0.0, matrix))
        return PredictionStep(h, cleaned)


def or_satisfied(values: Array) -> Array:
    """A backup trajectory on which the model is undefined, or diverges, rules out no input."""
    is_defined = values < _DIVERGED
    if values.dtype == object:
        return each("where", is_defined, values, -1.0)
    return np.where(is_defined, values, -1.0)
