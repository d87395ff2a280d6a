"""Find the range of each input that the constraints allow, whatever its units are.

A limit such as u² ≤ 9·10⁶ then gives the same scales as ``control_bounds=(-3000, 3000)``.
"""

import numpy as np

from ..._system import Box, SetPoint
from ..._system.ode import input_box
from ..._system.smooth import SmoothFunction
from ..._utils import Array, or_nan

# Distances from uₑ between 2⁻⁴⁰ and 2⁴⁰ are searched, by bisection of the exponent.
_MAX_EXPONENT, _N_BISECTIONS = 40.0, 24


def unbounded(m: int) -> Box:
    return Box(np.full(m, -np.inf), np.full(m, np.inf))


def allowed_inputs(function: SmoothFunction, set_point: SetPoint, limits: Box, X: Array) -> Box:
    """Move each input from uₑ until a constraint is violated; take the median over the states X."""
    sides, steady = np.array(limits.sides), set_point.control_rows(X)
    for side, sign in zip(sides, (-1.0, 1.0)):
        for j, axis in enumerate(np.eye(len(side))):
            distances = _distances(function, X, steady, sign * axis, limits)
            if (is_found := np.isfinite(distances)).any():
                side[j] = np.median((steady[:, j] + sign * distances)[is_found])
    # In a family, the median may lie on the wrong side of the nominal uₑ.
    return Box(np.minimum(sides[0], set_point.control), np.maximum(sides[1], set_point.control))


def finite_inputs(allowed: Box, control: Array) -> Box:
    """Return a finite box. An input with one limit gets as much room on its other side."""
    below, above = control - allowed.low, allowed.high - control
    low = np.where(np.isinf(below) & (above > 0), control - above, allowed.low)
    high = np.where(np.isinf(above) & (below > 0), control + below, allowed.high)
    return input_box(Box(low, high), control)


def _distances(
    function: SmoothFunction, X: Array, steady: Array, direction: Array, limits: Box
) -> Array:
    """Return how far u can go in a direction at each state; infinite if no constraint stops it."""
    is_satisfied = or_nan(function, (function.size,), X, steady) <= 0

    def violates(exponents: Array) -> Array:
        U = np.clip(steady + 2 ** exponents[:, None] * direction, *limits.sides)
        return np.asarray((is_satisfied & ~(or_nan(function, (function.size,), X, U) <= 0)).any(1))

    low, high = np.full(len(X), -_MAX_EXPONENT), np.full(len(X), _MAX_EXPONENT)
    if not (is_limited := violates(high)).any():
        return np.full(len(X), np.inf)
    for _ in range(_N_BISECTIONS):
        middle = (low + high) / 2
        is_beyond = violates(middle)
        low, high = np.where(is_beyond, low, middle), np.where(is_beyond, middle, high)
    return np.where(is_limited, 2**low, np.inf)
