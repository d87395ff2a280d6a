"""The data and the variables of many trajectories, whose steps lie side by side as columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np

from ..._system.sparse import SparseFunction
from ..._utils import Array

Columns = TypeVar("Columns", bound=tuple)


def take(arrays: Columns, chosen: Array) -> Columns:
    """Return a record of arrays with the chosen entries of each one's last axis."""
    return type(arrays)(*(array.take(chosen, axis=-1) for array in arrays))


def put(arrays: Columns, chosen: Array, values: Columns) -> None:
    for array, value in zip(arrays, values):
        array[..., chosen] = value


class StepData(NamedTuple):
    """Arrays (S,) for all S steps, or (·, S)."""

    h: Array
    theta: Array
    #: p during the step, and then p at its last node.
    parameters: Array
    #: The step's fraction of the barrier parameter. Those of a trajectory add up to about one.
    weight: Array
    #: For each row, the least barrier parameter, and the price ρ + κt. An infinite ρ leaves t = 0.
    least_barrier: Array
    price: Array
    price_slope: Array


class TrajectoryData(NamedTuple):
    """Arrays (B,) for all B trajectories, or (·, B)."""

    n_steps: Array
    initial_state: Array
    #: The terminal cost is eᵀPe, with e = x − target.
    P: Array
    target: Array
    #: The largest distance from the target, in half-widths of the domain.
    size: Array
    #: Tolerances are relative to the cost plus this, for a cost that may be zero at the optimum.
    least_cost: Array


class Variables(NamedTuple):
    """Arrays (·, S): the unknowns, or a step in them."""

    u: Array
    #: The state at the end of each step, and the multiplier of its defect.
    x: Array
    multiplier: Array
    #: The slack and the elastic variable of each row, and the multipliers of their bounds.
    s: Array
    t: Array
    z: Array
    y: Array


class Values(NamedTuple):
    """The model at some variables, as arrays (·, S)."""

    #: The columns (u, z, x⁺, p, p⁺).
    points: Array
    defects: Array
    costs: Array
    rows: Array


@dataclass(frozen=True, eq=False)
class StageModel:
    """What all steps of all trajectories have in common."""

    #: Maps columns (u, z, x⁺, p, p⁺) to (F, ℓ, g). The first rows of g are the input limits.
    function: SparseFunction
    #: Each row's fraction of the barrier parameter, and its constraint tightening.
    row_weights: Array
    tightening: Array
    #: The input limits, which every iterate satisfies strictly.
    low: Array
    high: Array
    #: The typical size of each input and of each state, and a typical running cost.
    input_scale: Array
    state_scale: Array
    cost_scale: float


@dataclass(frozen=True, eq=False)
class Batch:
    model: StageModel
    steps: StepData
    trajectories: TrajectoryData

    def __len__(self) -> int:
        return len(self.trajectories.n_steps)

    @cached_property
    def edges(self) -> Array:
        """Trajectory i has the steps from ``edges[i]`` up to ``edges[i + 1]``."""
        return np.concatenate([[0], np.cumsum(self.trajectories.n_steps)])

    def sums(self, of_steps: Array) -> Array:
        return np.add.reduceat(of_steps, self.edges[:-1], axis=-1)

    def maxima(self, of_steps: Array) -> Array:
        return np.maximum.reduceat(of_steps, self.edges[:-1], axis=-1)

    def at_steps(self, of_trajectories: Array) -> Array:
        return of_trajectories.repeat(self.trajectories.n_steps, axis=-1)

    def take(self, is_chosen: Array) -> tuple[Self, Array]:
        """Return a batch of the marked trajectories, and the numbers of their steps in this one."""
        steps, members = np.flatnonzero(self.at_steps(is_chosen)), np.flatnonzero(is_chosen)
        return type(self)(
            self.model, take(self.steps, steps), take(self.trajectories, members)
        ), steps

    def barrier_of_rows(self, barrier: Array) -> Array:
        """Return τ, (rows, S), given the barrier parameter μ of each trajectory."""
        of_rows = np.outer(self.model.row_weights, self.at_steps(barrier) * self.steps.weight)
        return np.maximum(of_rows, self.steps.least_barrier, out=of_rows)

    def evaluate(self, u: Array, x: Array) -> Values:
        steps, n, before = self.steps, len(x), np.empty_like(x)
        before[:, 1:] = x[:, :-1]
        before[:, self.edges[:-1]] = self.trajectories.initial_state
        change = x - before
        points = np.concatenate([u, before + steps.theta * change, x, steps.parameters])
        y = self.model.function.values(points)
        rows = y[n + 1 :] + self.model.tightening[:, None]
        return Values(points, defects=steps.h * y[:n] - change, costs=steps.h * y[n], rows=rows)

    def terminal_cost(self, x: Array) -> tuple[Array, Array]:
        """Return eᵀPe, of shape (B,), and its gradient, (n, B)."""
        offset = x[:, self.edges[1:] - 1] - self.trajectories.target
        product = np.einsum("ijb,jb->ib", self.trajectories.P, offset)
        return (offset * product).sum(axis=0), 2 * product

    def cost(self, x: Array, values: Values) -> Array:
        return np.asarray(self.sums(values.costs) + self.terminal_cost(x)[0])

    def defect(self, values: Values) -> Array:
        """Return Σ|c| for each trajectory, as a fraction of its size."""
        scaled = np.abs(values.defects / self.model.state_scale[:, None]).max(axis=0)
        return np.asarray(self.sums(scaled) / self.trajectories.size)
