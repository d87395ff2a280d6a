"""What closed loops leave behind."""

from __future__ import annotations

import copy
import itertools
import math
from typing import NamedTuple, Self

import numpy as np

from .._graph.compiled import as_kernel_array
from .._system import System
from .._system.actuator import is_between
from .._system.constraints import CONSTRAINT_TOLERANCE
from .._utils import Array
from .._utils.kernels import kernel
from .gauge import Gauge, Measurement

#: A loop that ends within so many half-widths of the domain from the set-point has settled.
SETTLED = 1e-2
#: One that is further away than this late in its time does not converge, and has no offset.
NEARBY = 0.5


class Path(NamedTuple):
    """Steps h (T,), rows x (T + 1, n + k) at their ends, and inputs u (T, m) during them."""

    h: Array
    x: Array
    u: Array

    @property
    def t(self) -> Array:
        times = np.zeros(len(self.h) + 1)
        np.add.accumulate(self.h, out=times[1:])
        return times

    def then(self, later: Path) -> Path:
        """Append a path that starts where this one ends."""
        x, u = np.concatenate([self.x, later.x[1:]]), np.concatenate([self.u, later.u])
        return Path(h=np.concatenate([self.h, later.h]), x=x, u=u)


class Loop(NamedTuple):
    """A simulated path, with the input at each of its nodes and the cost from there on."""

    path: Path
    inputs: Array
    #: LQR's takes over at the end. Infinite if the loop has not settled.
    to_go: Array
    #: The highest value of any constraint, in units of its range.
    peak: float

    @property
    def cost(self) -> float:
        return float(self.to_go[0])

    def until(self, node: int) -> Self:
        h, x, u = self.path
        path = Path(h=h[:node], x=x[: node + 1], u=u[:node])
        return type(self)(
            path, inputs=self.inputs[: node + 1], to_go=self.to_go[: node + 1], peak=self.peak
        )


class Stride(NamedTuple):
    """One step of some loops."""

    loops: Array
    h: Array
    end: Array
    cost: Array
    first_input: Array
    last_input: Array
    peaks: Array


class _Steps(NamedTuple):
    loops: Array
    h: Array
    end: Array
    cost: Array
    peaks: Array
    is_saturated: Array


class _Totals(NamedTuple):
    """The attributes of an Outcome that a step changes."""

    ends: Array
    end_time: Array
    cost: Array
    saturated_time: Array
    moving_time: Array
    lowest: Array
    highest: Array
    peaks: Array
    distances: Array
    distance: Array
    to_go: Array


class Outcome:
    """One entry for each loop."""

    def __init__(self, system: System, starts: Array, keep_paths: bool = False) -> None:
        count, self.starts = len(starts), as_kernel_array(starts)
        # An initial state may go on with its signal, which the other rows leave out.
        starts = as_kernel_array(system.layout.present(self.starts))
        #: Where and when it ended, and at what cost.
        self.ends, self.end_time, self.cost = starts.copy(), np.zeros(count), np.zeros(count)
        #: Finished: it ran until its time was up. Undecided: still in range when its budget of
        #: steps ran out, so that nothing is known.
        self.settled, self.finished, self.undecided = np.zeros((3, count), bool)
        #: Marks those that were still in a transient when their time was up.
        self.cut_short = np.zeros(count, bool)
        #: The time for which some input was at a limit, and that spent away from the equilibrium.
        self.saturated_time, self.moving_time = np.zeros((2, count))
        #: The least and the greatest value of each state, and the same over the last quarter.
        self.lowest, self.highest = starts.copy(), starts.copy()
        self.late_lowest, self.late_highest = starts + np.inf, starts - np.inf
        #: The distance that each state travelled in the last quarter, and its latest value there.
        self.late_travel, self._late_latest = np.zeros(starts.shape), starts + np.nan
        #: The highest value of each constraint, in units of its range.
        self.peaks = np.full((count, len(system.constraint_names)), -np.inf)
        #: How far each is from its set-point, where it ended.
        self.gauge = Gauge.of(system, system.layout.with_last_p(self.starts))
        self.distances, self.distance, self.to_go = self.gauge.read(np.arange(count), starts)
        self.first_distance, self.first_to_go = self.distance.copy(), self.to_go.copy()
        self.log: list[Stride] | None = [] if keep_paths else None

    @property
    def peak(self) -> Array:
        return self.peaks.max(axis=1, initial=-np.inf)

    @property
    def kept(self) -> Array:
        """Marks the loops that broke no constraint."""
        return self.peak <= CONSTRAINT_TOLERANCE

    def have_escaped(self, loops: Array, reach: float) -> Array:
        """Mark the loops that are `reach` half-widths further out than at first.

        A weak input takes even a linear loop far out, so LQR's cost-to-go must have risen too.
        """
        is_far = self.distance[loops] > reach + self.first_distance[loops]
        return np.asarray(is_far & (self.to_go[loops] >= self.first_to_go[loops]))

    def first(self, count: int) -> Self:
        """Return the outcome of the first loops, without their steps."""
        part = copy.copy(self)
        part.log = None
        vars(part).update(
            {
                name: rows[:count]
                for name, rows in vars(self).items()
                if name not in ("log", "gauge")
            }
        )
        return part

    def record(
        self, system: System, stride: Stride, measured: Measurement, is_taken: Array
    ) -> None:
        """Take the marked steps of a stride. `measured` is for its ends."""
        if self.log is not None:
            self.log.append(Stride._make(part[is_taken] for part in stride))
        is_saturated: Array = np.zeros(len(is_taken), bool)
        if (sides := system.actuator.sides_at(self.ends[stride.loops])) is not None:
            is_saturated = np.asarray(~is_between(stride.first_input, sides).all(axis=1))
        h, end, cost, peaks = map(
            as_kernel_array, (stride.h, stride.end, stride.cost, stride.peaks)
        )
        steps = _Steps(stride.loops, h, end, cost, peaks, is_saturated)
        totals = _Totals._make(getattr(self, name) for name in _Totals._fields)
        _add_steps(steps, measured, is_taken, SETTLED, totals)

    def record_late(self, loops: Array) -> None:
        """Count the present states of these loops as part of their last quarter."""
        late = self.late_lowest, self.late_highest, self.late_travel, self._late_latest
        _add_late_states(loops, self.ends, *late)

    def forget_late(self, loops: Array) -> None:
        self.late_lowest[loops], self.late_highest[loops] = np.inf, -np.inf
        self.late_travel[loops], self._late_latest[loops] = 0.0, np.nan

    def late_range(self, loops: Array) -> tuple[Array, Array]:
        """Return the least and the greatest rows of the last quarter, which include the end."""
        X = self.ends[loops]
        return np.minimum(self.late_lowest[loops], X), np.maximum(self.late_highest[loops], X)

    def loops(self, system: System) -> list[Loop]:
        """Return the steps of each loop, which must have been kept."""
        assert self.log is not None
        if not self.log:
            return []
        steps = Stride._make(np.concatenate(column) for column in zip(*self.log))
        order = np.argsort(steps.loops, kind="stable")
        steps = Stride._make(column[order] for column in steps)
        edges = np.searchsorted(steps.loops, np.arange(len(self.starts) + 1)).tolist()
        mean_inputs, totals = (steps.first_input + steps.last_input) / 2, total_costs(system, self)
        loops, peak = [], self.peak
        for i, (first, stop) in enumerate(itertools.pairwise(edges)):
            own = slice(first, stop)
            x = np.concatenate([system.layout.present(self.starts[i : i + 1]), steps.end[own]])
            inputs = np.concatenate([steps.first_input[own], steps.last_input[own][-1:]])
            to_go = totals[i] - np.concatenate([[0.0], np.cumsum(steps.cost[own])])
            loops.append(
                Loop(Path(h=steps.h[own], x=x, u=mean_inputs[own]), inputs, to_go, peak[i])
            )
        return loops


def total_costs(system: System, outcome: Outcome) -> Array:
    """Return the costs over the infinite horizon; infinite for a loop that has not settled."""
    return np.where(outcome.settled, outcome.cost + system.lqr.cost(outcome.ends), np.inf)


@kernel
def _add_steps(
    steps: _Steps, measured: Measurement, is_taken: Array, settled: float, totals: _Totals
) -> None:
    for row in range(len(is_taken)):
        if not is_taken[row]:
            continue
        loop, h = steps.loops[row], steps.h[row]
        if totals.distance[loop] > settled:
            totals.moving_time[loop] += h
            totals.saturated_time[loop] += h * steps.is_saturated[row]
        totals.end_time[loop] += h
        totals.cost[loop] += steps.cost[row]
        totals.distance[loop], totals.to_go[loop] = measured.distance[row], measured.to_go[row]
        for i in range(steps.end.shape[1]):
            totals.ends[loop, i] = x = steps.end[row, i]
            totals.lowest[loop, i] = min(totals.lowest[loop, i], x)
            totals.highest[loop, i] = max(totals.highest[loop, i], x)
        for i in range(measured.distances.shape[1]):
            totals.distances[loop, i] = measured.distances[row, i]
        for i in range(steps.peaks.shape[1]):
            totals.peaks[loop, i] = max(totals.peaks[loop, i], steps.peaks[row, i])


@kernel
def _add_late_states(
    loops: Array, X: Array, lowest: Array, highest: Array, travel: Array, latest: Array
) -> None:
    for loop in loops:
        for i in range(X.shape[1]):
            x = X[loop, i]
            lowest[loop, i], highest[loop, i] = min(lowest[loop, i], x), max(highest[loop, i], x)
            if not math.isnan(latest[loop, i]):
                travel[loop, i] += abs(x - latest[loop, i])
            latest[loop, i] = x
