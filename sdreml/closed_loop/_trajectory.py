"""The result of a simulation."""

from dataclasses import dataclass, field

import numpy as np

from .._utils import Array


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One closed-loop trajectory, up to the time at which its simulation ended.

    Attributes
    ----------
    t : ndarray of shape (T,)
    x : ndarray of shape (T, n)
    u : ndarray of shape (T, m)
        The input applied. Under a zero-order hold, ``u[k]`` is the one applied from ``t[k]``.
    cost : float
        The integral of the running cost over the time covered.
    status : {"finished", "diverged", "failed"}
    message : str
        Why it ended early, or that a chattering controller was sampled. Otherwise empty.
    parameters, set_point : ndarray of shape (T, k) and (T, n), or None
        For a family, p and xₑ(p) at each time.
    violations : ndarray of shape (c,)
        The largest violation of each of the problem's `constraint_names`, in the constraint's
        units; zero if it is satisfied. It includes violations between the times `t`.
    state_bounds : (low, high), or None
        The problem's state bounds, for plots.
    soft_violations : ndarray of shape (T, s)
        The violation of each of the problem's `soft_constraint_names` at the times `t`, in its own
        units. Its price is part of `cost`.
    """

    t: Array
    x: Array
    u: Array
    cost: float
    status: str
    message: str = ""
    parameters: Array | None = None
    set_point: Array | None = None
    violations: Array = field(default_factory=lambda: np.empty(0))
    state_bounds: tuple[Array, Array] | None = None
    soft_violations: Array = field(default_factory=lambda: np.empty((0, 0)))
