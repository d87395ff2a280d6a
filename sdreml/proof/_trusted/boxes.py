"""Check the conditions of the theorem on each box of a stack."""

import threading
from typing import NamedTuple

import numpy as np

from ..._utils import Array, row_slices
from .centre import whitened_motion
from .laws import LawBounds
from .loop import ClosedLoop
from .lyapunov import Lyapunov
from .tape import Slots, Tape

# The coordinates of all boxes of one tape. A larger one would not fit in the cache, and a smaller
# one needs more calls.
_NUMBERS_PER_TAPE, _MAX_BOXES = 2**12, 1024
# Each thread's last tape, whose memory the next one takes over.
_LAST = threading.local()
# Covers the rounding of a sum of n squares and of its logarithm, which is at most 10³: together
# under (n + 10³)·ROUNDING for the n ≤ 10 of a search.
_SLACK = 2e-10


class Verdicts(NamedTuple):
    #: Whether V decreases, the constraints are satisfied and the state stays in the working box,
    #: or else the box lies in the central ball, or beyond a limit that bounds the region.
    is_proved: Array
    #: A lower bound on log V, outside that ball.
    min_level: Array
    #: The axis along which to bisect.
    side: Array
    #: Whether the box is likely to contain a counterexample.
    is_suspect: Array
    #: Whether the law's loops are shown to be idle in the box, and so in every part of it.
    is_idle: Array


def boxes_per_tape(n: int) -> int:
    return max(min(_NUMBERS_PER_TAPE // n, _MAX_BOXES), 1)


@np.errstate(all="ignore")
def judge(
    closed_loop: ClosedLoop, lyapunov: Lyapunov, target: float, job: tuple[Array, Array]
) -> Verdicts:
    """Return what can be proved of each box. `target` only guides the bisection.

    The job has the boxes, (N, 2, n), and marks those in which the loops are known to be idle.
    """
    boxes, is_idle = job
    parts, order = [], []
    for loop, is_chosen in ((closed_loop.idle, is_idle), (closed_loop, ~is_idle)):
        chosen = np.flatnonzero(is_chosen)
        for rows in row_slices(len(chosen), 1, boxes_per_tape(boxes.shape[2])):
            own = boxes[chosen[rows]]
            tape = Tape(own[:, 0], own[:, 1], spent=getattr(_LAST, "tape", None))
            _LAST.tape = tape
            parts.append(_judge(loop, lyapunov, target, tape, own))
        order.append(chosen)
    places = np.argsort(np.concatenate(order))
    return Verdicts._make(np.concatenate(part)[places] for part in zip(*parts))


def _judge(
    closed_loop: ClosedLoop, lyapunov: Lyapunov, target: float, tape: Tape, boxes: Array
) -> Verdicts:
    low, high = boxes[:, 0], boxes[:, 1]
    bounds, z, box = LawBounds(tape), tape.inputs, lyapunov.box
    motion = whitened_motion(closed_loop, lyapunov, tape)
    rate, is_feasible = motion.rate, motion.is_feasible & motion.keeps_faces
    squared = bounds.matvec(z, z)
    change, N, stays_inside = closed_loop.model.time_domain.enclose_change(
        bounds, lyapunov, rate, squared
    )
    is_inside = ((box.low < low) & (high < box.high)).all(axis=1) & stays_inside
    enclosure = tape.enclose(change)
    is_suspect = (enclosure.centre >= 0) | ~is_inside | ~is_feasible
    nearest = (np.maximum(np.maximum(low, -high), 0) ** 2).sum(axis=1)
    furthest = (np.maximum(-low, high) ** 2).sum(axis=1)
    of_network = tape.enclose(N)
    min_level = np.log(np.maximum(nearest, lyapunov.radius**2)) + of_network.low - _SLACK
    is_proved = (enclosure.high < 0) & is_feasible & is_inside
    is_proved |= motion.is_beyond
    is_proved |= furthest * (1 + _SLACK) < lyapunov.radius**2

    # Bisect for whatever stands in the way: the bound on the change, or else a constraint. A box
    # that only the range of N keeps in the region is easier to exclude than to prove.
    widths = (high - low).T
    is_unsure = (enclosure.high >= 0) & np.isfinite(enclosure.high)
    width_by_side = np.where(is_unsure, enclosure.width_by_side, 1.0)
    if not is_feasible.all():
        width_by_side = np.where(
            is_unsure | is_feasible, width_by_side, _blame(tape, motion.constraints)
        )
    is_outside = np.log(nearest) + of_network.centre > target
    width_by_side = np.where(is_outside, of_network.width_by_side, width_by_side)
    if len(motion.constraints) and not is_feasible.all():
        # Where a constraint is violated, only the bound on log V = log|z|² + N can settle the box.
        centre = (low + high).T / 2
        of_square = np.abs(centre) * widths / (centre**2).sum(axis=0)
        is_violated = tape.range(motion.constraints)[0].max(axis=0) > 0
        width_by_side = np.where(is_violated, of_network.width_by_side + of_square, width_by_side)
    side = (np.nan_to_num(width_by_side) * np.sqrt(widths) + 1e-300 * widths).argmax(axis=0)
    conditions = motion.constraints[len(motion.constraints) - closed_loop.n_conditions :]
    is_idle = np.ones(len(boxes), bool)
    if len(conditions):
        is_idle = np.asarray((tape.range(conditions)[1] <= 0).all(axis=0))
    return Verdicts(is_proved, min_level, side, is_suspect, is_idle)


def _blame(tape: Tape, constraints: Slots) -> Array:
    """Return each side's part in the range of each box's highest constraint: (n, N).

    Its remainder is spread over the sides by their lengths.
    """
    if not len(constraints):
        return np.ones(tape.half_widths.shape)
    boxes = np.arange(tape.centre.shape[1])
    slots = constraints[tape.range(constraints)[1].argmax(axis=0)]
    lengths = tape.half_widths / tape.half_widths.sum(axis=0)
    return np.abs(tape.slope[slots, :, boxes]).T + (tape.remainder[slots, boxes] + 1e-100) * lengths
