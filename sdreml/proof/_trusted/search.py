"""Branch and bound over boxes, lowest V first, so that a level is proved whenever it stops."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from joblib import effective_n_jobs

from ..._utils import Array
from ..._utils.deadline import OutOfTime, tick
from ..._utils.parallel import Bar, map_in_order
from .boxes import Verdicts, boxes_per_tape, judge
from .loop import ClosedLoop
from .lyapunov import Lyapunov
from .obstacles import Obstacle

# A step deepens the lowest boxes only once, so it takes few: one tape for each worker, or else this
# fraction of those that wait, up to so many tapes.
_FRACTION_PER_STEP, _MAX_TAPES = 1 / 8, 16
# The limit on the queue, in coordinates of boxes.
_MAX_WAITING = 2**23
# A box is not bisected further once every side is below this fraction of the working box's.
_MIN_BOX_SIZE = 2.0**-30
# No box can be proved right next to a counterexample, so the target is set below it by this amount
# of log V per state.
_BACK_OFF = 2e-3
_MAX_SUSPECTS = 256


class Counterexample(NamedTuple):
    #: log V at the point z.
    level: float
    z: Array
    cause: Obstacle


@dataclass(eq=False)
class Search:
    closed_loop: ClosedLoop
    lyapunov: Lyapunov
    #: The level of log V that the search tries to prove. It never increases.
    target: float
    #: Returns the failing point z with the lowest V. It is untrusted, but only lowers the target.
    find_counterexample: Callable[[ClosedLoop, Lyapunov, Array], Counterexample | None]
    n_jobs: int | None
    #: The points z that lowered the target, the lowest last, and the cause of that last failure.
    counterexamples: list[Array] = field(default_factory=list)
    obstacle: Obstacle | None = None
    n_boxes: int = 0

    def __post_init__(self) -> None:
        self._boxes, self._min_level = np.array([self.lyapunov.box.sides]), np.array([-np.inf])
        self._is_idle = np.array([False])

    @property
    def level(self) -> float:
        """The proved level of log V: every box that intersects its sublevel set is proved."""
        return float(min(self.target, np.nextafter(self._min_level.min(initial=np.inf), -np.inf)))

    @property
    def is_finished(self) -> bool:
        return not len(self._boxes)

    def run(self, bar: Bar | None = None) -> None:
        """Continue until every box is decided, or the time is up."""
        with suppress(OutOfTime):
            while not self.is_finished:
                before = self.n_boxes
                self.step()
                if bar is not None:
                    bar.update(self.n_boxes - before)

    def step(self) -> None:
        tick()
        n, n_workers = self._boxes.shape[2], effective_n_jobs(self.n_jobs)
        tape_size = boxes_per_tape(n)
        n_tapes = min(
            int(_FRACTION_PER_STEP * len(self._boxes) / tape_size / n_workers), _MAX_TAPES
        )
        # Sending a job to a worker takes longer than a tape or two.
        n_workers = n_workers if n_tapes >= 2 else 1
        count = min(len(self._boxes), max(n_tapes, 1) * tape_size * n_workers)
        is_taken = np.zeros(len(self._boxes), bool)
        is_taken[np.argpartition(self._min_level, count - 1)[:count]] = True
        self._fill_tapes(is_taken, tape_size)
        boxes = self._boxes[is_taken]
        jobs = list(
            zip(*(np.array_split(part, n_workers) for part in (boxes, self._is_idle[is_taken])))
        )
        results = map_in_order(
            partial(judge, self.closed_loop, self.lyapunov, self.target),
            jobs,
            self.n_jobs if jobs[1:] else 1,
        )
        verdicts = Verdicts._make(np.concatenate(part) for part in zip(*results))
        min_level = np.fmax(self._min_level[is_taken], verdicts.min_level)
        is_open = ~verdicts.is_proved & (min_level <= self.target)
        self._try_centres(
            boxes[is_open & verdicts.is_suspect], min_level[is_open & verdicts.is_suspect]
        )

        sizes = ((boxes[:, 1] - boxes[:, 0]) / self.lyapunov.box.scale).max(axis=1)
        if (is_stuck := is_open & (sizes < _MIN_BOX_SIZE)).any():
            lowest = np.flatnonzero(is_stuck)[min_level[is_stuck].argmin()]
            centre = boxes[lowest].mean(axis=0)
            self._lower(Counterexample(min_level[lowest], centre, Obstacle.UNPROVED))
        self.n_boxes += len(boxes)
        self._boxes = np.concatenate(
            [self._boxes[~is_taken], *_halves(boxes[is_open], verdicts.side[is_open])]
        )
        self._min_level = np.concatenate(
            [self._min_level[~is_taken], min_level[is_open], min_level[is_open]]
        )
        is_idle = verdicts.is_idle[is_open]
        self._is_idle = np.concatenate([self._is_idle[~is_taken], is_idle, is_idle])
        if len(self._min_level) * n > _MAX_WAITING:
            self.target = min(self.target, np.nextafter(np.median(self._min_level), -np.inf))
            self.obstacle = Obstacle.MEMORY
        is_needed = self._min_level <= self.target
        self._boxes, self._min_level = self._boxes[is_needed], self._min_level[is_needed]
        self._is_idle = self._is_idle[is_needed]

    def _fill_tapes(self, is_taken: Array, tape_size: int) -> None:
        """Take more boxes: each kind has its own tapes, and a full one costs little more."""
        for is_of_kind in (self._is_idle, ~self._is_idle):
            others = np.flatnonzero(is_of_kind & ~is_taken)
            if count := min(-(is_of_kind & is_taken).sum() % tape_size, len(others)):
                is_taken[others[np.argpartition(self._min_level[others], count - 1)[:count]]] = True

    def _try_centres(self, boxes: Array, min_level: Array) -> None:
        """Test each box's centre, and its projection on any face of the working box it meets."""
        boxes, (low, high) = boxes[np.argsort(min_level)[:_MAX_SUSPECTS]], self.lyapunov.box.sides
        if not len(boxes):
            return
        Z = np.where(
            boxes[:, 0] == low, low, np.where(boxes[:, 1] == high, high, boxes.mean(axis=1))
        )
        Z = np.vstack([Z, boxes.mean(axis=1)])
        self.try_points(Z)

    def try_points(self, Z: Array) -> None:
        """Lower the target below every counterexample among the points Z."""
        if found := self.find_counterexample(self.closed_loop, self.lyapunov, Z):
            self._lower(found)

    def _lower(self, point: Counterexample) -> None:
        if point.level <= self.target:
            self.target, self.obstacle = point.level - _BACK_OFF * len(point.z), point.cause
            self.counterexamples.append(point.z)


def _halves(boxes: Array, side: Array) -> tuple[Array, Array]:
    rows, lower, upper = np.arange(len(boxes)), boxes.copy(), boxes.copy()
    lower[rows, 1, side] = upper[rows, 0, side] = boxes[rows, :, side].mean(axis=1)
    return lower, upper
