"""Integrate the plant over one sample: the next state, the cost, and their derivatives.

z is the state, followed by the previous input if the law reads it. A row Z is z followed by any
parameters p. Derivatives are with respect to w = (u, z).
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._utils import Array, transpose
from ..._utils.hermite import hermite_offsets
from ..._utils.linalg import transposed_copy
from ..constraints import Constraints
from ..cost import Cost
from ..dynamics import Dynamics
from ..layout import RowLayout
from ..parameters import with_parameters
from ..timing import Sampling
from ..timing.substeps import Substep

# The fractions of a substep at which constraints are evaluated.
_ALONG = np.linspace(0, 1, 9)[:, None, None]


class PlantParts(NamedTuple):
    """The parts of the plant's system that a flow needs. All take the plant's rows (x, p)."""

    dynamics: Dynamics
    running_cost: Cost
    constraints: Constraints | None
    layout: RowLayout
    equilibrium_row: Array

    @property
    def n_states(self) -> int:
        return self.layout.n_states

    @property
    def steady_state(self) -> Array:
        return self.equilibrium_row[self.layout.x]


class Stage(NamedTuple):
    """A Runge–Kutta stage: a point at which the plant was evaluated, as rows (x, p)."""

    X: Array
    U: Array
    rate: Array
    #: (∂x/∂w)ᵀ of that point, and ∂ẋ/∂x there; None if no derivatives were asked for.
    tangent: Array | None
    state_jacobian: Array | None


class Sample(NamedTuple):
    #: The change of z over the sample, and its Jacobian.
    change: Array
    jacobian: Array | None
    stages: list[Stage]
    #: ∂(u, x)/∂w at each stage, (N, stages, m + n, size); empty without derivatives.
    tangents: Array = np.empty(0)


@dataclass(frozen=True, eq=False)
class Flow:
    plant: PlantParts
    sampling: Sampling
    L: Array
    substeps: list[Substep]
    #: At most as many substeps, for work that needs less accuracy.
    rough_substeps: list[Substep]
    #: A cache of the last call, since the change, the cost and the derivatives are requested in
    #: turn.
    latest: list[tuple[Array, Array, Sample]] = field(default_factory=list)

    @cached_property
    def layout(self) -> RowLayout:
        return self.sampling.layout(self.plant.layout)

    def sample(self, Z: Array, U: Array, *, with_derivatives: bool = False) -> Sample:
        for rows, inputs, known in self.latest[:1]:
            is_enough = known.jacobian is not None or not with_derivatives
            if is_enough and np.array_equal(rows, Z) and np.array_equal(inputs, U):
                return known
        result = self._integrate(Z, U, with_derivatives)
        self.latest[:] = [(Z.copy(), U.copy(), result)]
        return result

    def cost(self, Z: Array, U: Array) -> Array:
        X, inputs, weights = self._stacked(self.sample(Z, U))
        running = weights @ self.plant.running_cost(X, inputs).reshape(len(weights), -1)
        return running + self.sampling.input_change_cost(self.layout, Z, U)

    def cost_gradient(self, Z: Array, U: Array) -> Array:
        sample = self.sample(Z, U, with_derivatives=True)
        X, inputs, weights = self._stacked(sample)
        count, _, width, size = sample.tangents.shape
        slopes = self.plant.running_cost.gradient(X, inputs).reshape(len(weights), count, width)
        slopes = (weights[:, None] * slopes.swapaxes(0, 1)).reshape(count, 1, -1)
        of_input_change = np.hstack([U, Z])[:, :size] @ self._input_change_hessian
        return (slopes @ sample.tangents.reshape(count, -1, size))[:, 0] + of_input_change

    def convex_hessian(self, Z: Array, U: Array) -> Array:
        """Return the Gauss–Newton approximation of the cost's Hessian."""
        sample = self.sample(Z, U, with_derivatives=True)
        X, inputs, weights = self._stacked(sample)
        hessians = self.plant.running_cost.convex_hessian(X, inputs)
        return self._pulled_back(sample, weights.repeat(len(Z))[:, None, None] * hessians)

    def hessian(self, Z: Array, U: Array, costate: Array) -> Array:
        """Return the Hessian of the cost plus λᵀz⁺, by an adjoint pass over the substeps."""
        sample, plant = self.sample(Z, U, with_derivatives=True), self.plant
        X, inputs, weights = self._stacked(sample)
        slopes = plant.running_cost.gradient(X, inputs)[:, U.shape[1] :].reshape(
            len(weights), len(Z), -1
        )
        multipliers, adjoint, last = (
            np.empty_like(slopes),
            costate[:, : plant.n_states],
            len(weights),
        )
        for step in reversed(self.substeps):
            count = len(step.weights)
            last, of_points = last - count, {count: adjoint}
            for i in reversed(range(count)):
                later = (
                    costate_j @ step.from_stage[j][i]
                    for j, costate_j in of_points.items()
                    if i in step.from_stage[j]
                )
                multipliers[last + i] = mu = sum(later, np.zeros_like(adjoint))
                through_N = (mu[:, None] @ (sample.stages[last + i].state_jacobian - self.L))[:, 0]
                of_points[i] = through_N + step.weights[i] * slopes[last + i]
            adjoint = np.sum(
                [costate_j @ step.from_start[j] for j, costate_j in of_points.items()], axis=0
            )
        hessians = weights.repeat(len(Z))[:, None, None] * plant.running_cost.hessian(X, inputs)
        hessians += plant.dynamics.curvature(X, inputs, multipliers.reshape(len(X), -1))
        return self._pulled_back(sample, hessians)

    def largest_constraints(self, Z: Array, U: Array) -> Array:
        """Return the largest value of each normalised constraint within the sample."""
        if (constraints := self.plant.constraints) is None:
            return np.empty((len(Z), 0))
        sample, plant = self.sample(Z, U), self.plant
        firsts, n = sample.stages[::4], plant.n_states
        ends = [stage.X for stage in firsts[1:]] + [
            plant.layout.shifted(firsts[0].X, sample.change[:, :n])
        ]
        largest = []
        for step, first, last, end in zip(self.substeps, firsts, sample.stages[3::4], ends):
            offsets = hermite_offsets(
                _ALONG, (end - first.X)[:, :n], first=step.h * first.rate, last=step.h * last.rate
            )
            X = plant.layout.shifted(first.X, offsets)
            values = constraints.normalized(np.concatenate(X), np.tile(first.U, (len(X), 1)))
            largest.append(values.reshape(len(X), len(Z), -1).max(axis=0))
        return np.max(largest, axis=0)

    def constraint_overshoot(self, Z: Array, U: Array) -> Array:
        """Estimate how far a normalised constraint can rise between the Runge–Kutta stages.

        The penalty is evaluated only at the stages, so it misses this overshoot.
        """
        if (constraints := self.plant.constraints) is None:
            return np.zeros(len(Z))
        values = np.array(
            [constraints.normalized(*stage[:2]) for stage in self.sample(Z, U).stages]
        )
        return np.abs(values[::4] - 2 * values[2::4] + values[3::4]).max(axis=(0, 2)) / 8

    def _integrate(self, Z: Array, U: Array, with_derivatives: bool) -> Sample:
        """Integrate over one sample.

        For each row of Z, y holds the state in its first row, and any derivatives with respect to w
        in the others.
        """
        plant, layout = self.plant, self.layout
        (x, previous, p), n = layout.split(Z), plant.n_states
        y = (x - plant.steady_state)[:, None]
        if with_derivatives:
            tangent = np.broadcast_to(self._first_tangent, (len(Z), layout.size_of_w, n))
            y = np.concatenate([y, tangent], axis=1)
        first, stages = y, []
        for step, (_, *later) in zip(self.substeps, self._points):
            inputs = layout.input_of_age(Z, U, step.input_age)
            column = layout.input_in_w(step.input_age).start
            # The state at the beginning of the substep, and then the rate at each of its stages.
            known = np.empty((*y.shape[:2], (len(later) + 1) * n))
            known[..., :n] = y
            for point in later:
                stage, known[..., len(point) - n : len(point)] = self._stage(y, inputs, column, p)
                stages.append(stage)
                y = (known.reshape(-1, known.shape[2])[:, : len(point)] @ point).reshape(y.shape)
        change = np.hstack([(y - first)[:, 0], layout.next_previous(previous, U) - previous])
        if not with_derivatives:
            return Sample(change, None, stages)
        shift = np.broadcast_to(self._previous_jacobian, (len(Z), *self._previous_jacobian.shape))
        jacobian = np.concatenate([transpose((y - first)[:, 1:]), shift], axis=1)
        return Sample(change, jacobian, stages, self._tangents(stages))

    def _stage(self, Y: Array, inputs: Array, column: int, p: Array) -> tuple[Stage, Array]:
        """Evaluate the plant at Y. `column` is the index in w at which its input begins."""
        dynamics, X = self.plant.dynamics, with_parameters(Y[:, 0] + self.plant.steady_state, p)
        # A non-finite stage gets a NaN rate, but the user's functions receive only finite states.
        is_invalid = ~np.isfinite(X @ np.ones(X.shape[1]))
        if has_invalid := is_invalid.any():
            X[is_invalid] = self.plant.equilibrium_row
        rate = dynamics.rates(X, inputs)
        if has_invalid:
            rate = np.where(is_invalid[:, None], np.nan, rate)
        if Y.shape[1] == 1:
            return Stage(X, inputs, rate, None, None), rate[:, None]
        by_state, m = dynamics.state_jacobian(X, inputs), inputs.shape[1]
        rates = Y @ transposed_copy(by_state)
        rates[:, 0] = rate
        rates[:, 1 + column : 1 + column + m] += transpose(dynamics.input_jacobian(X, inputs))
        return Stage(X, inputs, rate, Y[:, 1:], by_state), rates

    @cached_property
    def _points(self) -> list[list[Array]]:
        return [step.by_rates(self.L) for step in self.substeps]

    def _tangents(self, stages: list[Stage]) -> Array:
        n, m = self.layout.n_plant_states, self.layout.n_controls
        tangents = np.empty((len(stages[0].X), len(stages), m + n, self.layout.size_of_w))
        tangents[:, :, :m] = self._input_tangents
        for i, stage in enumerate(stages):
            assert stage.tangent is not None
            tangents[:, i, m:] = transpose(stage.tangent)
        return tangents

    def _stacked(self, sample: Sample) -> tuple[Array, Array, Array]:
        X, U = (np.concatenate([stage[i] for stage in sample.stages]) for i in (0, 1))
        return X, U, np.concatenate([step.weights for step in self.substeps])

    def _pulled_back(self, sample: Sample, hessians: Array) -> Array:
        tangents = sample.tangents
        count, n_stages, width, size = tangents.shape
        products = hessians.reshape(n_stages, count, width, width).swapaxes(0, 1) @ tangents
        # One product sums over the stages.
        total = transpose(tangents.reshape(count, -1, size)) @ products.reshape(count, -1, size)
        return total + self._input_change_hessian

    @cached_property
    def _input_change_hessian(self) -> Array:
        return 2 * self.sampling.input_change_weight(self.layout)

    @cached_property
    def _previous_jacobian(self) -> Array:
        """The derivative of the change of `previous` with respect to w."""
        return self.layout.pick_next_previous() - self.layout.pick_previous()

    @cached_property
    def _first_tangent(self) -> Array:
        """(∂x/∂w)ᵀ at the sampling instant."""
        return np.ascontiguousarray(self.layout.pick_x().T)

    @cached_property
    def _input_tangents(self) -> Array:
        """∂u/∂w for the input of each stage."""
        ages = [step.input_age for step in self.substeps for _ in step.weights]
        return np.array([self.layout.pick_input(age) for age in ages])


class DiscreteFlow(Flow):
    """The flow of a discrete-time model, whose constraints apply only at the samples."""

    def largest_constraints(self, Z: Array, U: Array) -> Array:
        if (constraints := self.plant.constraints) is None:
            return np.empty((len(Z), 0))
        (stage,) = self.sample(Z, U).stages
        return constraints.normalized(stage.X, stage.U)
