"""Explicit steps of the plant that are short enough to record as graphs, for use within a law."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._graph.derivatives import jacobian
from .._graph.program import Program
from .._system import System
from .._system.timing.substeps import Substep
from .._utils import Array

# An entry of a step's matrices below this fraction of the largest in its row is rounding.
_NEGLIGIBLE = 1e-10


class PredictionStep(NamedTuple):
    """An explicit step. Its next point is x plus the next matrix times the rates so far."""

    h: float
    increments: list[Array]


@dataclass(frozen=True, eq=False)
class Stepper:
    """Its methods take the plant's rows (x, p), of floats or of symbols."""

    system: System
    #: ẋ, as a graph of rows (u, x, p).
    rate_graph: Program

    def rates(self, X: Array, U: Array) -> Array:
        return self.rate_graph(np.hstack([U, X]))

    def shifted(self, X: Array, change: Array) -> Array:
        return self.system.unsampled.layout.shifted(X, change)

    def change(
        self, step: PredictionStep, X: Array, U: Array, last_U: Array, last_p: Array | None = None
    ) -> Array:
        """Return the change of x over a step. Its later stages take `last_U`, and any `last_p`."""
        rates = self.rates(X, U)
        X = X if last_p is None else self.with_p(X, last_p)
        for matrix in step.increments[:-1]:
            stage = self.shifted(X, rates @ matrix.T)
            rates = np.hstack([rates, self.rates(stage, last_U)])
        return rates @ step.increments[-1].T

    def with_p(self, X: Array, p: Array) -> Array:
        return np.hstack([X[:, self.system.layout.x], p])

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
        if self._has_constant_jacobian:
            # The input and p are constant, so the first stage is exact.
            step = self.exponential_step(substep.h)
            return step._replace(increments=step.increments[:1])
        n = self.system.unsampled.n_states
        return self._cleaned(
            substep.h, [M[:, n:] for M in substep.by_rates(self.system.flow.L)[1:]]
        )

    @property
    def _is_time_invariant_linear(self) -> bool:
        """Whether the first stage is exact. Within a step, a rate limit or preview gives a ramp."""
        has_ramps = self.system.actuator.rate_limits is not None or self.system.layout.n_preview
        return not has_ramps and self._has_constant_jacobian

    @cached_property
    def _has_constant_jacobian(self) -> bool:
        graph = self.rate_graph
        slopes = Program.record(lambda w: jacobian(graph.substitute(w), list(w)), graph.n_inputs)
        has_jumps = {"sign", "floor", "less", "less_equal", "equal"} & set(graph.ops)
        return slopes.constant is not None and not has_jumps

    def _cleaned(self, h: float, increments: list[Array]) -> PredictionStep:
        """Zeros cost no operations in a graph."""
        scale, cleaned = self.system.unsampled.domain.scale, []
        for matrix in increments:
            sizes = np.abs(matrix) * np.resize(scale, matrix.shape[1])
            cleaned.append(np.where(sizes < _NEGLIGIBLE * sizes.max(axis=1)[:, None], 0.0, matrix))
        return PredictionStep(h, cleaned)
