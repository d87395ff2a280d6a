"""A sample as a sparse function of w = (u, z), with exact derivatives of its integration.

    y(w) = ((z⁺ − z)/T,  the sample's cost/T,  the constraints that are enforced within it).

The Jacobian comes from tangents T = ∂(u, x)/∂w at each point where the plant is evaluated. An
adjoint pass gives the weight μ of the plant's outputs f at each point. The Hessian is then
Σ Tᵀ·∂²(μᵀf)·T, since every other operation is linear.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils import Array, row_slices
from ..sparse import Pattern, SparseFunction, TracedFunction
from ..timing.substeps import Substep
from .flow import Flow, Integration, PlantFunction, Sample
from .products import add_product, add_pulled_back
from .recording import Evaluator, compiled_sample, record_sample

# The numbers in the tangents of one block of samples, which fit in the cache.
_BLOCK_SIZE = 2**20


class _Linearized(NamedTuple):
    """One of the plant's functions at some points of N samples."""

    function: SparseFunction
    #: The plant's columns, point by point, and the Jacobian's entries: (·, points·N) each.
    columns: Array
    jacobian: Array
    #: (points, m + n, size of w, N)
    tangents: Array

    def forward(self, points: slice) -> Array:
        """Return the derivatives of its outputs by w: (points, outputs, size of w, N)."""
        return self._product(self.function.jacobian_pattern, points, self.tangents[points])

    def backward(self, points: slice, weights: Array) -> Array:
        """Return Jᵀ·weights, (points, m + n, N), for weights (points, outputs, N)."""
        rows, columns = self.function.jacobian_pattern
        return self._product(Pattern(columns, rows), points, weights[:, :, None])[:, :, 0]

    def add_hessian(self, weights: Array, result: Array) -> None:
        n_points, _, _, count = self.tangents.shape
        entries = self.function.hessian(self.columns, _by_point(weights.swapaxes(0, 1)))
        entries = entries.reshape(len(entries), n_points, count)
        add_pulled_back(self.function.hessian_pattern, entries, self.tangents, result)

    def _product(self, pattern: Pattern, points: slice, right: Array) -> Array:
        n_points, width, _, count = self.tangents.shape
        n_rows = self.function.size if pattern is self.function.jacobian_pattern else width
        result = np.zeros((len(right), n_rows, *right.shape[2:]))
        entries = self.jacobian.reshape(len(self.jacobian), n_points, count)
        add_product(pattern, entries, points.start, np.ascontiguousarray(right), result)
        return result


class SampleFunction(SparseFunction):
    def __init__(self, flow: Flow, rounding: float, scale: Array) -> None:
        """`scale` is the typical size of each entry of w."""
        self._flow, self._layout, self._scale = flow, flow.layout, scale
        self._model = flow.plant.rates_and_cost(rounding)
        #: For each row: its constraint, its output of the plant's `solver_rows`, and its point.
        self.row_constraints = self._row_outputs = self._row_points = np.empty(0, int)
        self._times: list[Array] = []
        #: For the row of a soft constraint, the weight of its point in the mean over a sample.
        self.row_quadrature = np.empty(0)
        if (enforced := _enforced(flow)).any():
            # Leave out the points at which nothing is enforced.
            is_used, (_, sources) = enforced.any(axis=0), flow.plant.solver_rows
            times = flow.interpolation(flow.finest)
            self._times = [own[used] for own, used in zip(times, is_used.reshape(len(times), -1))]
            self._row_outputs, self._row_points = np.nonzero(enforced[sources][:, is_used])
            self.row_constraints = sources[self._row_outputs]
            self.row_quadrature = np.ones(len(self._row_points))
            if flow.plant.soft is not None:
                self.row_quadrature = flow.soft_quadrature[self._row_points] / flow.sampling.period
        self.size = self._layout.n_states + 1 + len(self._row_points)

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        return Pattern.of(*np.indices((self.size, self._layout.size_of_w)))

    @cached_property
    def hessian_pattern(self) -> Pattern:
        return Pattern.of(*np.tril_indices(self._layout.size_of_w))

    @cached_property
    def linear_graph(self) -> TracedFunction | None:
        """For a linear plant, the graph of a sample. Its derivatives are then small graphs too."""
        is_linear = self._flow.plant.has_linear_dynamics
        program = record_sample(self._values, self._layout) if is_linear else None
        return None if program is None else TracedFunction(program, self._scale)

    def values(self, W: Array) -> Array:
        return self._compiled_values(W)

    def jacobian(self, W: Array) -> Array:
        return self.derivatives(W, np.zeros((self.size, W.shape[1])))[0]

    def hessian(self, W: Array, weights: Array) -> Array:
        return self.derivatives(W, weights)[1]

    def derivatives(self, W: Array, weights: Array) -> tuple[Array, Array]:
        n_points = len(self._flow.quadrature) + sum(map(len, self._times))
        blocks = row_slices(W.shape[1], n_points * self._layout.size_of_w**2, _BLOCK_SIZE)
        jacobians, hessians = zip(*(self._derivatives(W[:, b], weights[:, b]) for b in blocks))
        return np.concatenate(jacobians, axis=1), np.concatenate(hessians, axis=1)

    @property
    def _constraints(self) -> SparseFunction:
        return self._flow.plant.solver_rows[0]

    @cached_property
    def _compiled_values(self) -> PlantFunction:
        return compiled_sample(self._values, self._layout)

    @cached_property
    def _compiled_points(self) -> PlantFunction:
        return compiled_sample(self._points, self._layout)

    def _points(self, W: Array, evaluate: Evaluator) -> Array:
        """Return the plant's columns at the stages, and then where constraints are enforced."""
        sample = self._flow.sample(W, evaluate(self._model))
        points = [np.stack(sample.points, axis=1)]
        if self._times:
            points.append(self._flow.between(W, sample.integration, self._times))
        return np.concatenate(points, axis=1).reshape(-1, W.shape[1])

    def _sample(self, W: Array, evaluate: Evaluator) -> Sample:
        return self._flow.sample(W, evaluate(self._model))

    def _values(self, W: Array, evaluate: Evaluator) -> Array:
        sample, period = self._sample(W, evaluate), self._flow.sampling.period
        parts = [sample.change / period, sample.cost[None] / period]
        if self._times:
            points = self._flow.between(W, sample.integration, self._times)
            values = evaluate(self._constraints)(_by_point(points)).reshape(-1, *points.shape[1:])
            parts.append(values[self._row_outputs, self._row_points])
        return np.concatenate(parts)

    def _derivatives(self, W: Array, weights: Array) -> tuple[Array, Array]:
        flow, layout, period = self._flow, self._layout, self._flow.sampling.period
        n, size, count = layout.n_plant_states, layout.size_of_w, W.shape[1]
        ages = [step.input_age for step in flow.substeps for _ in step.weights]
        points = self._compiled_points(W).reshape(len(flow.plant.equilibrium), -1, count)
        model = self._linearized(self._model, points[:, : len(ages)], ages)
        first = np.repeat(layout.pick_x(), count, axis=1)
        tangents, cost_gradient = self._tangent_pass(model, first)

        input_change = 2 * flow.sampling.input_change_weight(layout)
        jacobian = np.empty((self.size, size, count))
        jacobian[:n] = (tangents.ends[-1] - first).reshape(n, size, count)
        shift = layout.pick_next_previous() - layout.pick_previous()
        jacobian[n : layout.n_states] = shift[..., None]
        jacobian[layout.n_states] = cost_gradient + input_change @ W[:size]
        jacobian[: layout.n_states + 1] /= period

        of_end, of_cost = weights[:n] / period, weights[layout.n_states] / period
        hessian = np.outer(input_change[self.hessian_pattern], of_cost)
        of_knots = np.zeros((len(flow.substeps), 4, n, count))
        if self._times:
            rows = slice(layout.n_states + 1, None)
            constraints = self._constraints_between(points[:, len(ages) :], tangents)
            everywhere = slice(0, len(constraints.tangents))
            jacobian[rows] = constraints.forward(everywhere)[self._row_points, self._row_outputs]
            multipliers = np.zeros((everywhere.stop, constraints.function.size, count))
            multipliers[self._row_points, self._row_outputs] = weights[rows]
            constraints.add_hessian(multipliers, hessian)
            of_points = constraints.backward(everywhere, multipliers)[:, layout.n_controls :]
            for own, times, chosen in zip(of_knots, self._times, self._point_slices):
                own[:] = (times.T @ of_points[chosen].reshape(len(times), n * count)).reshape(
                    own.shape
                )
        model.add_hessian(self._adjoint_pass(model, of_end, of_cost, of_knots), hessian)
        return jacobian.reshape(-1, count), hessian

    def _linearized(self, function: SparseFunction, points: Array, ages: list[int]) -> _Linearized:
        """Return it with the tangents of the inputs in place. Those of x are still to be set."""
        layout, columns = self._layout, _by_point(points)
        width = layout.n_controls + layout.n_plant_states
        tangents = np.empty((len(ages), width, layout.size_of_w, points.shape[2]))
        of_age = np.array([layout.pick_input(age) for age in range(max(ages) + 1)])
        tangents[:, : layout.n_controls] = of_age[ages][..., None]
        return _Linearized(function, columns, function.jacobian(columns), tangents)

    def _tangent_pass(self, model: _Linearized, first: Array) -> tuple[Integration, Array]:
        """Fill in the model's tangents. Return the integration's, and the cost's gradient."""
        m, cost_gradients = self._layout.n_controls, list[Array]()

        def rate_at(step: Substep, y: Array) -> Array:
            point = len(cost_gradients)
            model.tangents[point, m:] = y.reshape(len(y), *model.tangents.shape[2:])
            (slopes,) = model.forward(slice(point, point + 1))
            cost_gradients.append(slopes[-1])
            return slopes[:-1].reshape(y.shape)

        tangents = self._flow.propagate(first, rate_at)
        return tangents, np.tensordot(self._flow.quadrature, cost_gradients, axes=1)

    def _constraints_between(self, points: Array, tangents: Integration) -> _Linearized:
        flow, m = self._flow, self._layout.n_controls
        ages = [step.input_age for step, times in zip(flow.substeps, self._times) for _ in times]
        constraints = self._linearized(self._constraints, points, ages)
        for times, own, history, end in zip(self._times, self._point_slices, *tangents):
            of_x = constraints.tangents[own, m:]
            of_x[:] = (times @ flow.knots(history, end)).reshape(of_x.shape)
        return constraints

    def _adjoint_pass(
        self, model: _Linearized, of_end: Array, of_cost: Array, of_knots: Array
    ) -> Array:
        """Return the weights (points, n + 1, N) of the plant's (ẋ, ℓ), by reversing `propagate`."""
        flow, m, (n, count) = self._flow, self._layout.n_controls, of_end.shape
        weights = np.zeros((len(flow.quadrature), n + 1, count))
        weights[:, n] = np.outer(flow.quadrature, of_cost)
        # A caller that gives z⁺ no weight wants none of the curvature of the dynamics.
        has_curvature, point = of_end.any(axis=0), len(weights)
        if not has_curvature.any():
            return weights
        for (*stages, last), knots in zip(flow.matrices[::-1], of_knots[::-1]):
            of_history = last.T @ (of_end + knots[1])
            of_history[:n] += knots[0]
            of_history[n : 2 * n] += knots[2]
            of_history[-n:] += knots[3]
            for matrix in reversed(stages):
                point, filled = point - 1, matrix.shape[1]
                weights[point, :n] = of_history[filled : filled + n]
                own = slice(point, point + 1)
                of_history[:filled] += matrix.T @ model.backward(own, weights[own])[0, m:]
            of_end = of_history[:n]
        weights[:, :n] *= has_curvature
        return weights

    @cached_property
    def _point_slices(self) -> list[slice]:
        """The points of each substep among all those at which constraints are enforced."""
        stops = np.cumsum([len(times) for times in self._times]).tolist()
        return [slice(stop - len(times), stop) for stop, times in zip(stops, self._times)]


class PricedSampleFunction(SampleFunction):
    """For rough simulations: its cost has the price of soft constraints, though not its slopes."""

    def _sample(self, W: Array, evaluate: Evaluator) -> Sample:
        soft = evaluate(self._flow.plant.normalized_soft_constraints)
        return self._flow.with_price(W, super()._sample(W, evaluate), soft)


def _enforced(flow: Flow) -> Array:
    """Mark, (hard and soft constraints, points), where the solver has each within the sample."""
    n_points, soft = sum(map(len, flow.interpolation(flow.finest))), flow.plant.soft
    hard = np.empty((0, n_points), bool) if flow.plant.constraints is None else flow.enforced()
    return np.vstack([hard, np.ones((len(soft.rows) if soft else 0, n_points), bool)])


def _by_point(array: Array) -> Array:
    """Join the axes of the points and of the samples, in an array (·, points, N)."""
    return array.reshape(len(array), -1)
