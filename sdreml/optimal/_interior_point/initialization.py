"""The first iterate: a guess, moved strictly inside its bounds and onto the central path."""

from typing import NamedTuple

import numpy as np

from ..._utils import Array
from .batch import Batch, Values, Variables
from .line_search import empty_filter, infeasibility_of, max_infeasibility
from .state import SolveState


class Guessed(NamedTuple):
    """Arrays (·, S) as in `Variables`."""

    u: Array
    x: Array
    multiplier: Array
    #: For each trajectory: the iterations that it has had, and μ as a fraction of its cost.
    n_iterations: Array
    barrier: Array


def initialize(batch: Batch, guess: Guessed) -> tuple[Variables, Values, SolveState]:
    model, steps, count = batch.model, batch.steps, len(batch)
    # On the central path, a row whose multiplier is of the size of the cost is this far inside.
    distance = batch.at_steps(guess.barrier * np.minimum(batch.trajectories.size, 1))
    room = np.outer(np.minimum(2 * model.input_scale, model.high - model.low), distance)
    u = np.clip(guess.u, model.low[:, None] + room, model.high[:, None] - room)
    values = batch.evaluate(u, guess.x)
    cost = batch.cost(guess.x, values)

    barrier = (
        guess.barrier * (np.abs(cost) + batch.trajectories.least_cost) * (len(values.rows) > 0)
    )
    of_rows = batch.barrier_of_rows(barrier)
    # A violated row begins as far inside as it is outside, so that one step can mend it.
    s = np.where(np.isinf(steps.price), -values.rows, np.maximum(np.abs(values.rows), distance))
    # t solves t·y = τ with y = ρ + κt − z.
    of_slope = steps.price_slope * of_rows
    z = np.minimum(of_rows / s, np.maximum(steps.price, np.sqrt(of_slope)) / 2)
    y = (steps.price - z + np.sqrt((steps.price - z) ** 2 + 4 * of_slope)) / 2
    t, y = of_rows / y, np.where(np.isinf(steps.price), 1.0, y)
    residuals = np.abs(values.rows - t + s).sum(axis=0)
    infeasibility = infeasibility_of(batch, values, residuals)
    filter_infeasibility, filter_objective = empty_filter(count)
    state = SolveState(
        number=np.arange(count),
        cost=cost,
        infeasibility=infeasibility,
        max_infeasibility=max_infeasibility(infeasibility),
        residual=batch.maxima(residuals),
        barrier=barrier,
        is_newton=batch.maxima(np.abs(guess.multiplier).max(axis=0)) > 0,
        shift=np.zeros(count),
        damping=np.zeros(count),
        filter_infeasibility=filter_infeasibility,
        filter_objective=filter_objective,
        n_iterations=guess.n_iterations.copy(),
        least_error=np.full(count, np.inf),
        n_idle=np.zeros(count, int),
    )
    return Variables(u, guess.x, guess.multiplier, s, t, z, y), values, state
