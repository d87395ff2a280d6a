"""Sampled dynamics and cost as rates: the change and cost of a sample, divided by its period."""

from dataclasses import dataclass, field
from functools import cached_property, partial, reduce

import numpy as np

from ..._graph.arrays import promote
from ..._utils import Array
from ..cost import Cost
from ..dynamics import Dynamics
from ..sparse import Part, SparseFunction, join
from .flow import Flow, PlantFunction
from .function import PricedSampleFunction, SampleFunction
from .recording import Evaluator, compiled_sample


@dataclass(frozen=True, eq=False)
class SampledDynamics(Dynamics):
    flow: Flow
    _functions: dict[tuple[float, bool], SampleFunction] = field(default_factory=dict)

    @property
    def is_affine(self) -> bool:  # type: ignore[override]
        return self.flow.plant.dynamics.is_affine

    @property
    def is_exact(self) -> bool:
        return self.flow.plant.dynamics.is_exact

    def function(self, rounding: float = 0.0, *, is_rough: bool = False) -> SampleFunction:
        """Return the sample as the solver takes it, with the plant's kinks rounded off."""
        flow = self.flow.rough if is_rough else self.flow
        key = rounding if flow.plant.kinks else 0.0, flow is self.flow
        if key not in self._functions:
            self._functions[key] = SampleFunction(flow, rounding, self._scale)
        return self._functions[key]

    @cached_property
    def as_rates(self) -> SparseFunction:
        """The rough sample without its constraints, for guesses that take many samples a step."""
        sample, layout = self.function(is_rough=True), self.flow.layout
        if self.flow.plant.soft is not None:
            sample = PricedSampleFunction(self.flow.rough, 0.0, self._scale)
        columns = np.arange(layout.size_of_w + layout.n_parameters)
        part = Part(sample.linear_graph or sample, columns, np.arange(layout.n_states + 1))
        return join([part], self._scale, len(columns))

    @cached_property
    def one_sample(self) -> PlantFunction:
        """Maps columns (u, z, p) to the change of z, the cost and each constraint's maximum."""
        return compiled_sample(partial(_with_largest_values, self.flow), self.flow.layout)

    @property
    def _scale(self) -> Array:
        return np.concatenate(
            [self.flow.plant.scale[: self.flow.layout.n_controls], self.steps.scale]
        )

    def rates(self, X: Array, U: Array) -> Array:
        return self.flow.of_rows(X, U).change.T / self.flow.sampling.period

    def input_jacobian(self, X: Array, U: Array) -> Array:
        return self.jacobian(X, U)[:, :-1, : U.shape[1]]

    def state_jacobian(self, X: Array, U: Array) -> Array:
        return self.jacobian(X, U)[:, :-1, U.shape[1] :]

    def jacobian(self, X: Array, U: Array) -> Array:
        """Return that of the rates and then the running cost, by (u, z): (N, n + 1, m + n)."""
        layout, entries = self.flow.layout, self.function().jacobian(np.hstack([U, X]).T)
        return entries.T.reshape(len(X), -1, layout.size_of_w)[:, : layout.n_states + 1]


@dataclass(frozen=True, eq=False)
class SampledCost(Cost):
    dynamics: SampledDynamics

    @property
    def is_quadratic(self) -> bool:  # type: ignore[override]
        """Whether the plant's cost is quadratic. Sampling adds no steep terms."""
        return self.dynamics.flow.plant.running_cost.is_quadratic

    def __call__(self, X: Array, U: Array) -> Array:
        flow = self.dynamics.flow
        return flow.of_rows(X, U).cost / flow.sampling.period

    def gradient(self, X: Array, U: Array) -> Array:
        return self.dynamics.jacobian(X, U)[:, -1]

    def hessian(self, X: Array, U: Array) -> Array:
        function, layout = self.dynamics.function(), self.dynamics.flow.layout
        weights = np.zeros((function.size, len(X)))
        weights[layout.n_states] = 1.0
        entries, (rows, columns) = (
            function.hessian(np.hstack([U, X]).T, weights),
            function.hessian_pattern,
        )
        hessian = np.empty((len(X), layout.size_of_w, layout.size_of_w))
        hessian[:, rows, columns] = hessian[:, columns, rows] = entries.T
        return hessian


def _with_largest_values(flow: Flow, W: Array, evaluate: Evaluator) -> Array:
    sample = flow.sample(W, evaluate(flow.plant.rates_and_cost()))
    if flow.plant.soft is not None:
        sample = flow.with_price(W, sample, evaluate(flow.plant.normalized_soft_constraints))
    parts = [sample.change, sample.cost[None]]
    if flow.plant.constraints is not None:
        values = flow.watched(W, sample, evaluate(flow.plant.normalized_constraints))
        values = promote(values) if values.dtype == object else values
        parts.append(np.asarray(reduce(np.maximum, values.swapaxes(0, 1))))
    return np.concatenate(parts)
