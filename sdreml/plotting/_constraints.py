"""Draw the constraints on a slice of the state space."""

from typing import Any

import numpy as np

from .._system import System
from .._utils import Array
from ._models import slice_of

_RESOLUTION = 200


def draw_constraints(ax: Any, system: System, states: tuple[int, int], through: Any) -> list[Any]:
    """Hatch the states that violate a constraint, and outline them."""
    if system.constraints is None:
        return []
    sides, X = slice_of(system, states, through, _RESOLUTION)
    normalized = system.constraints.normalized(X, system.set_point.control_rows(X))
    worst: Array = normalized[:, ~system.constraints.is_mixed].max(axis=1, initial=-1.0)
    worst = worst.reshape(len(sides[1]), -1)
    if not worst.min() < 0 < worst.max():
        return []
    fill = ax.contourf(*sides, worst, [0, np.inf], colors="none", hatches=["////"])
    return [fill, ax.contour(*sides, worst, [0], colors="k", linewidths=1)]
