"""Integrate the plant over one sample: the next state, the cost, and the states in between.

z is the state, followed by the previous input if the law reads it. Here a sample is a column
(u, z, p), of floats or of symbols. The plant takes columns (u, x, p).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..._utils import Array
from ..._utils.hermite import hermite_offsets
from ..layout import RowLayout
from ..model_functions import ModelFunctions
from ..timing import Sampling
from ..timing.substeps import Substep

# A simulation looks at the constraints this many times as often as the solver enforces them.
_LOOKS_PER_PIECE = 4
# The price of soft constraints is integrated by Simpson's rule, over at least so many pieces.
_MIN_SOFT_PIECES = 4

#: Maps the plant's columns to columns of results.
PlantFunction = Callable[[Array], Array]


class Integration(NamedTuple):
    #: For each substep, y = x − xₑ at its beginning and then ẏ at each of its stages, stacked.
    history: list[Array]
    #: y at the end of each substep.
    ends: list[Array]


class Sample(NamedTuple):
    """The outcome of a sample, with a column for each one."""

    change: Array
    cost: Array
    #: The plant's columns at each Runge–Kutta stage.
    points: list[Array]
    integration: Integration


@dataclass(frozen=True, eq=False)
class Flow:
    plant: ModelFunctions
    sampling: Sampling
    #: The plant's linearisation at its equilibrium.
    L: Array
    substeps: list[Substep]
    #: At most as many substeps, for work that needs less accuracy.
    rough_substeps: list[Substep]
    #: For each constraint, the number of equal pieces of a substep at whose ends it is enforced.
    #: Each is a power of two.
    pieces: Array

    @cached_property
    def layout(self) -> RowLayout:
        return self.sampling.layout(self.plant.layout)

    @cached_property
    def rough(self) -> Self:
        """This flow with its rough substeps, and with a quarter of the pieces in each."""
        if len(self.rough_substeps) >= len(self.substeps) and (self.pieces == 1).all():
            return self
        return replace(self, substeps=self.rough_substeps, pieces=np.maximum(self.pieces // 4, 1))

    @cached_property
    def matrices(self) -> list[list[Array]]:
        """For each substep, the matrices that give its stages and its end from its history."""
        return [step.by_rates(self.L) for step in self.substeps]

    def propagate(self, first: Array, rate_at: Callable[[Substep, Array], Array]) -> Integration:
        """Run the Runge–Kutta recursion. It is linear in the rates, so derivatives obey it too."""
        y, n, result = first, len(first), Integration([], [])
        for step, (_, *later) in zip(self.substeps, self.matrices):
            history = np.empty(((len(later) + 1) * n, first.shape[1]), first.dtype)
            history[:n] = y
            for matrix in later:
                filled = matrix.shape[1]
                history[filled - n : filled] = rate_at(step, y)
                y = matrix @ history[:filled]
            result.history.append(history)
            result.ends.append(y)
        return result

    def sample(self, W: Array, rates_and_cost: PlantFunction) -> Sample:
        layout, points, running_costs = self.layout, [], []
        U, Z = W[: layout.n_controls].T, W[layout.n_controls :].T

        def rate_at(step: Substep, y: Array) -> Array:
            points.append(self._plant_columns(W, step, y))
            values = rates_and_cost(points[-1])
            running_costs.append(values[-1])
            return values[:-1]

        x, previous, _ = layout.split(Z)
        first = (x - self._steady_state).T
        integration = self.propagate(first, rate_at)
        change_of_previous = layout.next_previous(previous, U) - previous
        change = np.concatenate([integration.ends[-1] - first, change_of_previous.T])
        cost = self.quadrature @ np.array(running_costs)
        cost = cost + self.sampling.input_change_cost(layout, Z, U)
        return Sample(change, cost, points, integration)

    def of_rows(self, Z: Array, U: Array) -> Sample:
        """Integrate from rows Z under the inputs U, in NumPy alone."""
        W = np.hstack([U, Z]).T
        sample = self.sample(W, self.plant.plain_rates_and_cost)
        if self.plant.soft is None:
            return sample
        return self.with_price(W, sample, self.plant.plain_soft_constraints)

    def with_price(self, W: Array, sample: Sample, soft: PlantFunction) -> Sample:
        """Add the price of the soft constraints, at the points at which the solver has them."""
        assert self.plant.soft is not None
        points = self.between(W, sample.integration, self.interpolation(self.finest))
        s = np.maximum(soft(points.reshape(len(points), -1)), 0.0)
        linear, quadratic = self.plant.soft.normalized_weights
        prices = (linear @ s + quadratic @ (s * s)).reshape(points.shape[1:])
        return sample._replace(cost=sample.cost + self.soft_quadrature @ prices)

    @cached_property
    def finest(self) -> int:
        """The number of pieces of a substep at whose ends any constraint is enforced."""
        for_soft = _MIN_SOFT_PIECES if len(self.substeps) == 1 else 2
        return int(self.pieces.max(initial=1 if self.plant.soft is None else for_soft))

    @cached_property
    def soft_quadrature(self) -> Array:
        """The weight of the price at each point of ``interpolation(finest)``."""
        simpson = np.r_[1.0, np.resize([4, 2], self.finest - 1), 1] / (3 * self.finest)
        return np.concatenate([step.h * simpson for step in self.substeps])

    def largest_constraints(self, Z: Array, U: Array, sample: Sample) -> Array:
        """Return the largest value of each normalised constraint within those samples: (N, c)."""
        if self.plant.constraints is None:
            return np.empty((len(Z), 0))
        return self.watched(np.hstack([U, Z]).T, sample, self.plant.plain_constraints).max(axis=1).T

    @cached_property
    def quadrature(self) -> Array:
        """The weight of the running cost at each stage."""
        return np.concatenate([step.weights for step in self.substeps])

    def interpolation(self, n_pieces: int) -> list[Array]:
        """For each substep, the weights (points, 4) of its `knots` at equally spaced times."""
        along, (start, end, first, last) = np.linspace(0, 1, n_pieces + 1)[:, None], np.eye(4)
        return [
            start + hermite_offsets(along, end - start, step.h * first, step.h * last)
            for step in self.substeps
        ]

    def knots(self, history: Array, end: Array) -> Array:
        """Return y at both ends of a substep and then ẏ at both ends, each flattened: (4, ·)."""
        n = len(end)
        return np.array([history[:n], end, history[n : 2 * n], history[-n:]]).reshape(4, -1)

    def between(self, W: Array, integration: Integration, weights: list[Array]) -> Array:
        """Return the plant's columns at the times of an `interpolation`, as (·, points, N)."""
        blocks = []
        for step, own, history, end in zip(self.substeps, weights, *integration):
            y = (own @ self.knots(history, end)).reshape(len(own), *end.shape)
            blocks.append(self._plant_columns(W[:, None], step, y.swapaxes(0, 1)))
        return np.concatenate(blocks, axis=1)

    def watched(self, W: Array, sample: Sample, constraints: PlantFunction) -> Array:
        """Return the constraints, (c, points, N), at the times at which a simulation looks."""
        points = self.between(W, sample.integration, self._watched_times)
        return constraints(points.reshape(len(points), -1)).reshape(-1, *points.shape[1:])

    def enforced(self) -> Array:
        """Mark, (c, points), where the solver enforces each constraint within the sample.

        The points are those of ``interpolation(finest)``. The solver adds its own rows for
        the state at the samples, and for constraints on the input alone.
        """
        constraints, finest = self.plant.constraints, self.finest
        assert constraints is not None
        in_substep = np.arange(finest + 1) % (finest // self.pieces[:, None]) == 0
        marks = np.repeat(in_substep[:, None], len(self.substeps), axis=1)
        # A substep begins where the last one ended, but perhaps under another input.
        is_new_input = np.diff([-1] + [step.input_age for step in self.substeps]) != 0
        marks[:, :, 0] = constraints.is_mixed[:, None] & is_new_input
        marks[:, -1, -1] = constraints.is_mixed | (not constraints.is_linear)
        return marks.reshape(len(marks), -1) & ~constraints.is_on_input[:, None]

    @cached_property
    def _steady_state(self) -> Array:
        return self.plant.equilibrium[self.layout.n_controls :][self.layout.x]

    @cached_property
    def _watched_times(self) -> list[Array]:
        return self.interpolation(_LOOKS_PER_PIECE * int(self.pieces.max()))

    def _plant_columns(self, W: Array, step: Substep, y: Array) -> Array:
        layout = self.layout
        m, n = layout.n_controls, layout.n_plant_states
        columns = np.empty((m + n + layout.n_parameters, *y.shape[1:]), W.dtype)
        columns[:m] = W[layout.input_in_w(step.input_age)]
        columns[m : m + n] = (y.T + self._steady_state).T
        columns[m + n :] = W[layout.size_of_w :]
        return columns


class DiscreteFlow(Flow):
    """The flow of a discrete-time model, whose constraints apply only at the samples."""

    def interpolation(self, n_pieces: int) -> list[Array]:
        return [np.eye(1, 4)]

    @cached_property
    def soft_quadrature(self) -> Array:
        return np.ones(1)

    def enforced(self) -> Array:
        constraints = self.plant.constraints
        assert constraints is not None
        return (constraints.is_mixed & ~constraints.is_on_input)[:, None]
