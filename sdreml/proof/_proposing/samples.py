"""Search sample points for counterexamples, in floating point. This can only lower a level."""

from typing import NamedTuple

import numpy as np

from ..._utils import Array
from .._trusted.loop import ClosedLoop
from .._trusted.lyapunov import Lyapunov
from .._trusted.obstacles import Obstacle
from .._trusted.search import Counterexample
from .estimates import estimates_for

_CAUSES = (
    Obstacle.NOT_FINITE,
    Obstacle.CONSTRAINT,
    Obstacle.FILTER,
    Obstacle.CROSSES_FACE,
    Obstacle.WORKING_BOX,
    Obstacle.NO_DECREASE,
)


class Points(NamedTuple):
    Z: Array
    #: ż, or z⁺ − z in discrete time.
    rates: Array
    #: (5, N): which of the first five causes apply. Each excludes the point, whatever V is.
    faults: Array
    #: Marks those beyond a limit that bounds the region. Nothing is asked of them.
    is_beyond: Array

    @property
    def is_inadmissible(self) -> Array:
        return np.asarray(self.faults.any(axis=0))


def points_at(closed_loop: ClosedLoop, lyapunov: Lyapunov, Z: Array) -> Points:
    X = closed_loop.model.set_point.state + Z @ lyapunov.inverse[0].T
    rates, constraints, _ = closed_loop.at(X)
    is_beyond = crosses = np.zeros(len(Z), bool)
    if (faces := closed_loop.model.faces) is not None:
        is_beyond, crosses = faces.are_beyond(X), faces.are_beyond(X + faces.horizon * rates)
    with np.errstate(all="ignore"):
        rates, (low, high) = rates @ lyapunov.whitening.T, lyapunov.box.sides
        ends = estimates_for(closed_loop).visited(Z, rates)
        n_constraints = constraints.shape[1] - closed_loop.n_conditions
        faults = [
            ~(np.abs(rates).sum(axis=1) < 1e30),
            *(~(own <= 0).all(axis=1) for own in np.hsplit(constraints, [n_constraints])),
            crosses,
            ((ends <= low) | (ends >= high)).any(axis=(0, 2)),
        ]
    marks = np.array(faults)
    return Points(Z, np.where(marks[0, :, None], 0.0, rates), marks, is_beyond)


@np.errstate(all="ignore")
def find_counterexample(
    closed_loop: ClosedLoop, lyapunov: Lyapunov, Z: Array
) -> Counterexample | None:
    """Return the failing point with the lowest V, if any of the points fails."""
    points = points_at(closed_loop, lyapunov, Z)
    is_not_decreasing = ~(estimates_for(closed_loop).log_change(lyapunov, Z, points.rates) < 0)
    causes = np.vstack([points.faults, is_not_decreasing]) & (
        np.linalg.norm(Z, axis=1) > lyapunov.radius
    )
    causes &= ~points.is_beyond
    if not causes.any():
        return None
    levels = np.where(causes.any(axis=0), lyapunov.log_value(Z), np.inf)
    lowest = levels.argmin()
    return Counterexample(float(levels[lowest]), Z[lowest], _CAUSES[causes[:, lowest].argmax()])
