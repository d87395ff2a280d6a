"""What the method remembers of each trajectory from one iteration to the next."""

from typing import NamedTuple

from ..._utils import Array


class SolveState(NamedTuple):
    """Arrays (B,) for B trajectories, or (·, B). The steps of an iteration update them in place."""

    #: The position of each among all that are being solved.
    number: Array
    cost: Array
    #: The defects and the residuals of the rows, as one number.
    infeasibility: Array
    max_infeasibility: Array
    #: The largest residual of the rows of any one step.
    residual: Array
    #: The barrier parameter μ, in units of the cost.
    barrier: Array
    #: Whether the Hessian has the curvature of the dynamics.
    is_newton: Array
    #: The shift δ of the Hessian in the last iteration, and the least one for the next.
    shift: Array
    damping: Array
    #: The filter's pairs. Its barrier functions are relative to that of the present iterate.
    filter_infeasibility: Array
    filter_objective: Array
    n_iterations: Array
    #: The error when it was last halved, and the idle iterations since.
    least_error: Array
    n_idle: Array
