"""Check the conditions of the theorem on each box of a stack."""

from typing import NamedTuple

import numpy as np

from ..._utils import Array, row_slices
from .centre import whitened_motion
from .laws import LawBounds
from .loop import ClosedLoop
from .lyapunov import Lyapunov
from .tape import Tape

# The size of one tape. A larger one would not fit in the cache, and a smaller one needs more calls.
_NUMBERS_PER_TAPE, _MAX_BOXES = 2**12, 1024
# Covers the rounding of a sum of squares and of its logarithm.
_SLACK = 1e-10


class Verdicts(NamedTuple):
    #: Whether V decreases, the constraints are satisfied and the state stays in the working box,
    #: or else the box lies in the central ball.
    is_proved: Array
    #: A lower bound on log V, outside that ball.
    min_level: Array
    #: The axis along which to bisect.
    side: Array
    #: Whether the box is likely to contain a counterexample.
    is_suspect: Array


@np.errstate(all="ignore")
def judge(closed_loop: ClosedLoop, lyapunov: Lyapunov, boxes: Array) -> Verdicts:
    """Return what can be proved of each box. `boxes` has shape (N, 2, n)."""
    tape, parts = None, []
    for rows in row_slices(
        len(boxes), max(boxes.shape[2], _NUMBERS_PER_TAPE // _MAX_BOXES), _NUMBERS_PER_TAPE
    ):
        tape = Tape(boxes[rows, 0], boxes[rows, 1], spent=tape)
        parts.append(_judge(closed_loop, lyapunov, tape, boxes[rows, 0], boxes[rows, 1]))
    return Verdicts._make(np.concatenate(part) for part in zip(*parts))


def _judge(
    closed_loop: ClosedLoop, lyapunov: Lyapunov, tape: Tape, low: Array, high: Array
) -> Verdicts:
    bounds, z, box = LawBounds(tape), tape.inputs, lyapunov.box
    rate, constraints = whitened_motion(closed_loop, lyapunov, tape)
    squared = bounds.matvec(z, z)
    change, N, stays_inside = closed_loop.model.time_domain.enclose_change(
        bounds, lyapunov, rate, squared
    )
    is_inside = ((box.low < low) & (high < box.high)).all(axis=1) & stays_inside
    enclosure = tape.enclose(change)
    is_feasible = (tape.range(constraints)[1] <= 0).all(axis=0) if len(constraints) else np.True_
    is_suspect = (enclosure.centre >= 0) | ~is_inside | ~is_feasible
    nearest = (np.maximum(np.maximum(low, -high), 0) ** 2).sum(axis=1)
    furthest = (np.maximum(-low, high) ** 2).sum(axis=1)
    min_level = np.log(np.maximum(nearest, lyapunov.radius**2)) + tape.range(N)[0][0] - _SLACK
    is_proved = (enclosure.high < 0) & is_feasible & is_inside
    is_proved |= furthest * (1 + _SLACK) < lyapunov.radius**2

    # Where V is known to decrease, or has no bound, the longest side is bisected.
    widths = (high - low).T
    width_by_side = np.where(
        (enclosure.high >= 0) & np.isfinite(enclosure.high), enclosure.width_by_side, 1.0
    )
    side = (np.nan_to_num(width_by_side) * np.sqrt(widths) + 1e-300 * widths).argmax(axis=0)
    return Verdicts(is_proved, min_level, side, is_suspect)
