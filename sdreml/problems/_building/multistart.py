"""Solve equations within a box from many guesses at once, by the Levenberg–Marquardt method."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._system import Box
from ..._utils import Array, matvec, transpose

_MAX_ITERATIONS = 60
# The initial damping. It is divided by the factor after a successful step, and else multiplied.
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-2, 5.0
_MIN_DAMPING, _MAX_DAMPING = 1e-12, 1e4
# The convergence tolerance on the estimated distance to a solution, in units of the unknowns.
_CONVERGED = 1e-9


def solve_from_guesses(
    residuals: Callable[[Array], Array],
    jacobians: Callable[[Array], Array],
    guesses: Array,
    box: Box,
) -> tuple[Array, Array]:
    """Return the final point from each row of `guesses`, and its estimated distance to a solution.

    Each equation is divided by the norm of its gradient at the current point. With a fixed scale,
    a rate that is very large in one part of the box, such as a reaction rate, would seem to be
    zero everywhere else.
    """
    points, damping = guesses.copy(), np.full(len(guesses), _FIRST_DAMPING)
    distances, active = np.full(len(guesses), np.inf), np.arange(len(guesses))
    for _ in range(_MAX_ITERATIONS):
        Z = points[active]
        jacobian = jacobians(Z)
        sizes = np.linalg.norm(jacobian, axis=2)
        sizes = np.where(sizes > 0, sizes, 1.0)
        jacobian, residual = jacobian / sizes[..., None], residuals(Z) / sizes
        distances[active] = np.linalg.norm(residual, axis=1)

        trial = np.clip(Z + _step(jacobian, residual, damping[active], Z, box), *box.sides)
        is_better = np.linalg.norm(residuals(trial) / sizes, axis=1) < distances[active]
        points[active[is_better]] = trial[is_better]
        damping[active] *= np.where(is_better, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR)
        damping = np.maximum(damping, _MIN_DAMPING)

        active = active[(distances[active] > _CONVERGED) & (damping[active] < _MAX_DAMPING)]
        if not active.size:
            break
    return points, distances


def farthest_first(points: Array, min_distance: float) -> Iterator[Array]:
    """Yield the first point, and then each time the one that is farthest from all before it."""
    distances = np.full(len(points), np.inf)
    while distances.max(initial=0) > min_distance:
        point = points[distances.argmax()]
        yield point
        distances = np.minimum(distances, np.abs(points - point).max(axis=1))


def _step(jacobian: Array, residual: Array, damping: Array, Z: Array, box: Box) -> Array:
    """Return the damped step. An entry on a bound stays there if descent points outward."""
    gradient = matvec(transpose(jacobian), residual)
    is_at_bound = ((box.low >= Z) & (gradient > 0)) | ((box.high <= Z) & (gradient < 0))
    free = np.where(is_at_bound[:, None], 0.0, jacobian)
    # Scale the damping by each unknown's column norm, so that an unbounded one can move far.
    slopes = np.linalg.norm(free, axis=1)
    slopes = np.where(slopes > 0, slopes, 1.0)
    scaled = free / slopes[:, None]
    normal = transpose(scaled) @ scaled + damping[:, None, None] * np.eye(Z.shape[1])
    return -np.linalg.solve(normal, matvec(transpose(scaled), residual)[..., None])[..., 0] / slopes
