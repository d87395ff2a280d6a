"""The main loop of the interior-point method."""

import itertools
import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._utils import Array
from ..._utils.deadline import tick
from .._options import SolverOptions
from .._result import Status
from .batch import Batch, Values, Variables, take
from .direction import Direction, NewtonSystem
from .initialization import Guessed, initialize
from .line_search import line_search
from .state import SolveState
from .termination import Errors, measure_errors, stopping_statuses
from .updates import update_barrier, update_hessian

_log = logging.getLogger("sdreml")


class Finished(NamedTuple):
    """The last iterate of the trajectories that stopped in one iteration."""

    numbers: Array
    statuses: list[Status]
    n_iterations: Array
    batch: Batch
    variables: Variables
    values: Values
    #: At the first node of each step, (S, n); ∂u/∂x there, and ∂u/∂z at its point, (S, m, n).
    costate: Array
    node_gain: Array
    gain: Array


def solve(
    system: NewtonSystem, batch: Batch, guess: Guessed, options: SolverOptions
) -> Iterator[Finished]:
    """Iterate from the guess, and yield the trajectories as they stop."""
    variables, values, state = initialize(batch, guess)
    for iteration in itertools.count(1):
        tick()
        direction = system.direction(batch, variables, values, state)
        errors = measure_errors(batch, variables, values, direction, state)
        is_last = errors.largest <= options.tolerance
        variables, values, length = line_search(batch, variables, values, direction, state, is_last)
        state.n_iterations[:] += 1
        _log_iteration(iteration, errors, direction, length, state)
        update_barrier(errors, direction, length, state, options)
        update_hessian(direction, length, state, options)

        if statuses := stopping_statuses(errors, direction, length, state, iteration, options):
            has_stopped = np.zeros(len(batch), bool)
            has_stopped[list(statuses)] = True
            stopped, steps = batch.take(has_stopped)
            parts = (
                take(variables, steps),
                take(values, steps),
                direction.newton.costate.T[steps],
                direction.newton.gain[steps],
                direction.gains(steps),
            )
            yield Finished(
                state.number[has_stopped],
                list(statuses.values()),
                state.n_iterations[has_stopped],
                stopped,
                *parts,
            )
            if has_stopped.all():
                return
            batch, steps = batch.take(~has_stopped)
            variables, values = take(variables, steps), take(values, steps)
            state = take(state, np.flatnonzero(~has_stopped))


def _log_iteration(
    iteration: int, errors: Errors, direction: Direction, length: Array, state: SolveState
) -> None:
    if _log.isEnabledFor(logging.DEBUG):
        i = int(np.argmax(errors.largest))
        _log.debug(
            "iteration %d, %d trajectories; the furthest from converged has cost %.8g, decrement "
            "%.1e, infeasibility %.1e, barrier %.1e, shift %.1e, step %.2g",
            iteration,
            len(length),
            state.cost[i],
            errors.decrement[i],
            state.infeasibility[i],
            state.barrier[i] / errors.scale[i],
            direction.shift[i],
            length[i],
        )
