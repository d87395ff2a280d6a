"""Decide when a trajectory stops, and why. Every measure is relative, so units do not matter."""

from typing import NamedTuple

import numpy as np

from ..._utils import Array
from .._options import SolverOptions
from .._result import Status
from .batch import Batch, Values, Variables
from .direction import Direction
from .state import SolveState

#: The barrier parameter μ ends at this fraction of the tolerance. It may be twice that to stop.
FINAL_BARRIER = 0.03
# A whole step of Newton's method leaves at most this fraction of a small error.
_CONTRACTION = 1e-2
# The residual of a row at the end, as a fraction of the root of the tolerance.
_RESIDUAL = 1e-3
# A solve has stalled after so many idle iterations. Steps can cycle at a kink, once the error is
# below the second number. A step that the line search cuts to the third fraction is useless.
_MAX_IDLE, _SMALL_ERROR, _USELESS_STEP = 8, 1e-2, 0.01


class Errors(NamedTuple):
    """How far each iterate is from the solution, as fractions of `scale`."""

    #: The cost, with the first-order price of any violations.
    scale: Array
    #: What Newton's step would save, and the duality gap that the barrier leaves.
    decrement: Array
    gap: Array
    infeasibility: Array
    #: Whether the step has the exact Hessian, with no shift.
    is_newton: Array

    @property
    def largest(self) -> Array:
        return np.maximum(np.maximum(self.decrement, self.gap), self.infeasibility**2)


def measure_errors(
    batch: Batch, variables: Variables, values: Values, direction: Direction, state: SolveState
) -> Errors:
    violations = np.einsum("ik,ik->k", variables.z, np.maximum(values.rows, 0))
    scale = np.abs(state.cost) + batch.sums(violations) + batch.trajectories.least_cost + 1e-300
    return Errors(
        scale=scale,
        # A shift shortens the step, and so hides some of the error.
        decrement=direction.saving / scale * (1 + direction.shift),
        gap=state.barrier / scale / (2 * FINAL_BARRIER),
        infeasibility=state.infeasibility.copy(),
        is_newton=state.is_newton & (direction.shift == 0),
    )


def stopping_statuses(
    before: Errors,
    direction: Direction,
    length: Array,
    state: SolveState,
    iteration: int,
    options: SolverOptions,
) -> dict[int, Status]:
    """Return the status of each trajectory that stops, after a step of that length."""
    # What Newton's step leaves of the infeasibility shows how well its model has held.
    after_newton = np.maximum(
        _CONTRACTION * before.decrement, state.infeasibility**2 / _CONTRACTION
    )
    error = np.where(
        before.is_newton & (length == 1), np.minimum(after_newton, before.largest), before.largest
    )
    is_converged = (np.maximum(error, before.gap) <= options.tolerance) & (length > 0.5)
    is_converged &= state.residual <= _RESIDUAL * np.sqrt(options.tolerance)

    is_stalled = _count_idle(before, direction, length, state) >= _MAX_IDLE
    is_stalled |= np.isnan(direction.shift)
    is_converged |= is_stalled & (before.largest <= options.acceptable_tolerance)

    is_late = (state.n_iterations >= options.max_iterations) | (
        iteration >= options.iterations_per_grid
    )
    return {
        i: Status.CONVERGED
        if is_converged[i]
        else Status.STALLED
        if is_stalled[i]
        else Status.MAX_ITERATIONS
        for i in np.flatnonzero(is_converged | is_stalled | is_late).tolist()
    }


def _count_idle(errors: Errors, direction: Direction, length: Array, state: SolveState) -> Array:
    """Count the iterations since the error was last halved. A useless step counts twice."""
    has_progressed = errors.largest < state.least_error / 2
    np.copyto(state.least_error, errors.largest, where=has_progressed)
    is_useless = length <= _USELESS_STEP * direction.primal_length
    # A step that the bounds cut short is progress, even if the error does not show it.
    is_free = (length < direction.primal_length) | (length == 1)
    is_idle = is_useless | (is_free & (state.least_error < _SMALL_ERROR) & ~has_progressed)
    goes_on = (state.least_error < _SMALL_ERROR) & ~has_progressed | is_useless
    state.n_idle[:] = goes_on * (state.n_idle + is_idle + is_useless)
    return state.n_idle
