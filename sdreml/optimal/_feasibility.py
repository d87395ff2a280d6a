"""Whether a path keeps the constraints, and why a start has no answer."""

from enum import Enum

import numpy as np

from .._system import System
from .._system.sampled.system import MAX_OVERSHOOT
from .._utils import Array, or_nan
from ._path import Path
from ._variants import penalty_of

#: In units of each range. An answer may exceed a limit by the first, and a coarse path that exceeds
#: one by the second, in spite of the penalty, is given up.
TOLERATED, HOPELESS = 3e-5, 1.5e-2
_N_LOOKS_A_STEP = 4


class NoAnswer(Enum):
    """What the search showed. It is local, so only the second proves anything of the state."""

    NO_WAY_BACK = "no trajectory that reaches the set-point was found"
    BREAKS_AT_ONCE = "the state violates a constraint from the outset"
    NONE_FEASIBLE = "no feasible trajectory was found: those tried violate a constraint"


def peak_at_nodes(system: System, path: Path) -> float:
    """Return the highest value of any constraint beyond any slack, in units of its range."""
    if system.constraints is None:
        return -np.inf
    penalty = penalty_of(system)
    slack = 0.0 if penalty is None else penalty.slack
    if system.timing.is_sampled:
        peaks = or_nan(
            system.flow.largest_constraints, (len(system.constraints),), path.x[:-1], path.u
        )
        return float(np.nan_to_num(peaks, nan=1.0).max()) - slack - MAX_OVERSHOOT
    X = np.vstack([path.x[1:], (path.x[:-1] + path.x[1:]) / 2])
    return float(system.constraints.normalized(X, np.vstack([path.u, path.u])).max()) - slack


def peak_of_states(system: System, path: Path) -> float:
    """The same between the nodes too, for the constraints that the input has no part in."""
    from scipy.interpolate import make_interp_spline

    if system.constraints is None:
        return -np.inf
    t, numbers = path.t, np.arange(_N_LOOKS_A_STEP * len(path.h) + 1) / _N_LOOKS_A_STEP
    X: Array = make_interp_spline(t, path.x, k=min(3, len(path.h)))(
        np.interp(numbers, np.arange(len(t)), t)
    )
    shares = system.constraints.normalized(X, system.set_point.control_rows(X))
    return float(shares[:, ~system.constraints.is_mixed].max(initial=-np.inf))


def within_limits(system: System, X: Array) -> Array:
    """Put states that the error of discretisation has left beyond a limit back on it."""
    if (constraints := system.constraints) is None:
        return X
    U = system.set_point.control_rows(X)
    for _ in range(len(constraints) + 2):
        shares = np.maximum(constraints.normalized(X, U), 0) * ~constraints.is_mixed
        if not shares.any():
            break
        step = constraints.step_to(X, shares.argmax(axis=1), 0.0, system.domain.scale)
        X = system.layout.shifted(X, step * shares.any(axis=1, keepdims=True))
    return X
