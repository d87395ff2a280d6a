"""Draw the constraints on a slice of the state space."""

from typing import Any

import numpy as np

from .._system import System
from .._system.constraints import Constraints
from .._utils import Array
from ._models import slice_of

_RESOLUTION = 200


def draw_constraints(ax: Any, system: System, states: tuple[int, int], through: Any) -> list[Any]:
    """Hatch and outline the states that violate a constraint. A soft one is only a dashed line."""
    if system.constraints is None and system.soft is None:
        return []
    sides, X = slice_of(system, states, through, _RESOLUTION)
    artists = []
    if (hard := _largest(system.constraints, X, len(sides[1]))) is not None:
        artists.append(ax.contourf(*sides, hard, [0, np.inf], colors="none", hatches=["////"]))
        artists.append(ax.contour(*sides, hard, [0], colors="k", linewidths=1))
    of_plant = system.layout.plant_rows(X)
    if system.soft and (soft := _largest(system.soft.rows, of_plant, len(sides[1]))) is not None:
        artists.append(ax.contour(*sides, soft, [0], colors="C1", linestyles="--", linewidths=1))
    return artists


def _largest(constraints: Constraints | None, X: Array, n_rows: int) -> Array | None:
    """Return the largest pure state constraint on the grid; None if no limit crosses it."""
    if constraints is None:
        return None
    normalized = constraints.normalized(X, constraints.set_point.control_rows(X))
    worst: Array = normalized[:, ~constraints.is_mixed].max(axis=1, initial=-1.0)
    return worst.reshape(n_rows, -1) if worst.min() < 0 < worst.max() else None
