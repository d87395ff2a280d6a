"""Choose the steps of a trajectory: short where it turns or changes speed, long where it coasts.

The grid equidistributes a monitor function, which measures how much happens in a step.
"""

import numpy as np

from ..._graph.compiled import as_kernel_array
from ..._loops.outcome import Path
from ..._system import System
from ..._utils import Array, or_nan
from ..._utils.kernels import kernel

MAX_STEPS = 4096
_MIN_STEPS = 12
# Errors matter less as the state shrinks, but the labels there should still be good. Steps
# that followed the change alone would take half as much work again.
_MIN_IMPORTANCE = 0.3
# So that a state or a rate that passes through zero does not count as a large change, they are
# taken to be at least these fractions of the trajectory's size, and of that size over its duration.
_MIN_SIZE, _MIN_SPEED = 1e-3, 0.3
# The monitor that a whole trajectory gets for its duration alone. Without it, trajectories that
# coast end at costlier optima.
_MONITOR_FOR_TIME = 1.0
# The monitor of a step whose quadrature would miss the whole of the cost.
_MONITOR_FOR_COST = 3.0


def monitors(system: System, paths: list[Path]) -> list[Array]:
    """Return, for each step, the relative change of the state, of its rate and of the cost."""
    if not paths:
        return []
    lengths = np.array([len(path.h) for path in paths])
    firsts, scale = np.cumsum(lengths) - lengths, system.domain.scale
    h, U = (np.concatenate([path[part] for path in paths]) for part in (0, 2))
    before = np.concatenate([path.x[:-1] for path in paths])
    after = np.concatenate([path.x[1:] for path in paths])

    def of_whole(reduction: np.ufunc, of_steps: Array) -> Array:
        return np.asarray(reduction.reduceat(of_steps, firsts).repeat(lengths))

    size = np.mean([_norms(system.set_point.offset(X) / scale) for X in (before, after)], axis=0)
    largest, duration = of_whole(np.maximum, size) + 1e-300, of_whole(np.add, h)
    size += _MIN_SIZE * largest
    moves = (after - before)[:, : len(scale)] / scale
    rates = moves / h[:, None]
    speed = _norms(rates) + _MIN_SPEED * size / duration
    # Each step takes the mean of the turns at those of its nodes that lie between two steps.
    has_turn = np.ones(len(h) + 1)
    has_turn[firsts] = has_turn[-1] = 0.0
    turns = has_turn * np.pad(2 * _norms(np.diff(rates, axis=0)) / (speed[:-1] + speed[1:]), 1)
    turn = (turns[:-1] + turns[1:]) / np.maximum(has_turn[:-1] + has_turn[1:], 1)
    to_come = np.concatenate([largest_to_come(own) for own in np.split(size, firsts[1:])])
    change = np.hypot(_norms(moves) / size, turn)
    change *= np.maximum(np.sqrt(to_come / largest), _MIN_IMPORTANCE)

    model = system.unsampled
    if not model.running_cost.is_quadratic or model.limits or model.constraints:
        # A cost can have walls that a long step would jump. And only off all limits does the error
        # of its quadrature cancel against that of the dynamics.
        first, middle, last = (
            or_nan(model.running_cost, (), system.layout.plant_rows(X), U)
            for X in (before, (before + after) / 2, after)
        )
        error = h * np.abs(first - 2 * middle + last) / of_whole(np.add, np.abs(h * middle))
        change = np.maximum(change, _MONITOR_FOR_COST * np.cbrt(np.nan_to_num(error, posinf=0.0)))
    return np.split(change + _MONITOR_FOR_TIME * h / duration, firsts[1:])


def equidistributed(path: Path, monitor: Array, spacing: float) -> Array:
    """Return the times of steps that each hold about `spacing` of the monitor."""
    total = np.concatenate([[0.0], np.cumsum(monitor)])
    count = int(min(max(total[-1] / spacing + 1, _MIN_STEPS), MAX_STEPS // 2))
    times = np.interp(np.arange(count + 1) * (total[-1] / count), total, path.t)
    times[0] = 0.0
    return times


def resample(path: Path, times: Array) -> Path:
    old = path.t
    old_middles, middles = (old[:-1] + old[1:]) / 2, (times[:-1] + times[1:]) / 2
    x, u = interpolate(times, old, path.x), interpolate(middles, old_middles, path.u)
    return Path(h=times[1:] - times[:-1], x=x, u=u)


def interpolate(times: Array, known_times: Array, rows: Array) -> Array:
    """Interpolate rows linearly at increasing times, and hold the end rows outside them."""
    results = np.empty((len(times), rows.shape[1]))
    _interpolate(*map(as_kernel_array, (times, known_times, rows)), results)
    return results


@kernel
def _interpolate(times: Array, known_times: Array, rows: Array, results: Array) -> None:
    before, last = 0, len(rows) - 1
    for i in range(len(times)):
        while before < last and known_times[before + 1] <= times[i]:
            before += 1
        after, fraction = min(before + 1, last), 0.0
        if after > before and times[i] > known_times[before]:
            fraction = (times[i] - known_times[before]) / (known_times[after] - known_times[before])
        for j in range(rows.shape[1]):
            results[i, j] = rows[before, j] + fraction * (rows[after, j] - rows[before, j])


def largest_to_come(values: Array) -> Array:
    """Return the maximum of each value and all later ones."""
    return np.maximum.accumulate(values[::-1])[::-1]


def _norms(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
