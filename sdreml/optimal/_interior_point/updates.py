"""After each step, choose the barrier parameter and the Hessian of the next."""

import numpy as np

from ..._utils import Array
from .._options import SolverOptions
from .direction import Direction
from .state import SolveState
from .termination import FINAL_BARRIER, Errors

# The least and the greatest factor by which μ changes in one iteration.
_FASTEST_FALL, _FASTEST_RISE = 0.02, 2.0
# μ stays above this fraction of what the last step left unsaved.
_FRACTION_OF_UNSAVED = 0.03
# After a failed line search the Hessian gets at least this shift, which then falls by this factor
# with each whole step.
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-2, 10.0


def update_barrier(
    errors: Errors, direction: Direction, length: Array, state: SolveState, options: SolverOptions
) -> None:
    """Lower μ by as much as the step was long.

    Where the bounds block steps that promise much, μ is too small for the distance that is left,
    and it rises. An infeasible problem needs that, since its multipliers must grow to their price.
    """
    untaken = 1 - np.minimum(length, direction.dual_length)
    unsaved = untaken * np.nan_to_num(direction.saving)
    least = np.clip(
        _FRACTION_OF_UNSAVED * unsaved / errors.scale, FINAL_BARRIER * options.tolerance, 1
    )
    wanted = np.maximum(np.maximum(untaken, _FASTEST_FALL) * state.barrier, least * errors.scale)
    state.barrier[:] = np.minimum(wanted, _FASTEST_RISE * state.barrier)


def update_hessian(
    direction: Direction, length: Array, state: SolveState, options: SolverOptions
) -> None:
    """Damp the step after a failure, as Levenberg and Marquardt do."""
    state.shift[:] = np.nan_to_num(direction.shift)
    lowered = state.damping / np.where(length >= direction.primal_length, _DAMPING_FACTOR, 1.0)
    lowered[lowered < _FIRST_DAMPING / _DAMPING_FACTOR**1.5] = 0.0
    raised = np.maximum(_DAMPING_FACTOR * state.shift, _FIRST_DAMPING)
    state.damping[:] = np.where(length == 0, raised, lowered)
    # A first step without multipliers has now found them.
    state.is_newton[:] = options.exact_hessian
