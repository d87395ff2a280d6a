"""Choose the steps of a path: short where it turns or changes speed, long where it coasts."""

import numpy as np

from ..._system import System
from ..._utils import Array, or_nan
from .._path import Batch, Path, flat, interpolate, similar_lengths

MOST_STEPS = 4096
_LEAST_STEPS = 12
# Errors matter less as the state shrinks, but the labels there should still be good. Steps
# that followed the change alone would take half as much work again.
_LEAST_IMPORTANCE = 0.3
# So that a state or a rate that passes through zero does not count as a large change, they are
# taken to be at least these shares of the path's size, and of that size over its duration.
_LEAST_SIZE, _LEAST_SPEED = 1e-3, 0.3
# Steps that a whole path gets for its duration alone, in units of the mesh monitor. Without them,
# paths that coast end at costlier optima.
_MONITOR_FOR_TIME = 1.0
# The monitor of a step whose quadrature would miss the whole of the cost.
_MONITOR_FOR_COST = 3.0


def monitor(system: System, batch: Batch) -> Array:
    """Return the mesh monitor of each step, (T, B).

    It is the relative change of the state, of its rate, and of the running cost.
    """
    scale, is_real = system.domain.scale, batch.h > 0
    h, duration = np.where(is_real, batch.h, 1.0), batch.h.sum(axis=0)
    size = _lengths(system.set_point.offset(batch.x) / scale)
    size = (size[:-1] + size[1:]) / 2 + _LEAST_SIZE * size.max(axis=0) + 1e-300
    moves = np.diff(batch.x[..., : len(scale)], axis=0) / scale
    rates = moves / h[..., None]
    speed = _lengths(rates) + _LEAST_SPEED * size / duration
    turns = 2 * _lengths(np.diff(rates, axis=0)) / (speed[:-1] + speed[1:]) * is_real[1:]
    # Each step takes the mean of the turns at those of its ends that have one.
    n_turns = _at_both_ends(is_real[1:].astype(float))
    change = np.hypot(_lengths(moves) / size, _at_both_ends(turns) / np.maximum(n_turns, 1))
    still_to_come = np.maximum.accumulate((size * is_real)[::-1])[::-1] / size.max(axis=0)
    importance = np.maximum(np.sqrt(still_to_come), _LEAST_IMPORTANCE)
    change = np.maximum(change * importance, _cost_monitor(system, batch))
    return (change + _MONITOR_FOR_TIME * h / duration) * is_real


def _cost_monitor(system: System, batch: Batch) -> Array:
    """A cost can have walls that the state does not show, and that a long step would jump."""
    if system.running_cost.is_quadratic:
        return np.zeros(batch.h.shape)
    middles = (batch.x[:-1] + batch.x[1:]) / 2
    first, middle, last = (
        or_nan(system.running_cost, (), flat(X), flat(batch.u)).reshape(batch.h.shape)
        for X in (batch.x[:-1], middles, batch.x[1:])
    )
    error = batch.h * np.abs(first - 2 * middle + last) / np.abs(batch.h * middle).sum(axis=0)
    return _MONITOR_FOR_COST * np.cbrt(np.nan_to_num(error, posinf=0.0))


def _at_both_ends(inner: Array) -> Array:
    padded = np.pad(inner, ((1, 1), (0, 0)))
    return padded[:-1] + padded[1:]


def remesh(system: System, paths: list[Path], spacing: float) -> list[Path]:
    """Interpolate each path onto steps that each hold `spacing` of the mesh monitor."""
    new = list(paths)
    for members in similar_lengths(paths):
        totals = np.cumsum(monitor(system, Batch.of([paths[i] for i in members])), axis=0)
        counts = np.clip(np.ceil(totals[-1] / spacing), _LEAST_STEPS, MOST_STEPS // 2).astype(int)
        for i, total, count in zip(members, np.pad(totals, ((1, 0), (0, 0))).T, counts):
            t, levels = paths[i].t, np.arange(count + 1) * (total[-1] / count)
            new[i] = resample(paths[i], np.interp(levels, total[: len(t)], t))
    return new


def bisect(path: Path) -> Path:
    """Halve every step."""
    positions = np.arange(2 * len(path.h) + 1) / 2
    return resample(path, np.interp(positions, np.arange(len(path.x)), path.t))


def resample(path: Path, times: Array) -> Path:
    old = path.t
    old_middles, middles = (old[:-1] + old[1:]) / 2, (times[:-1] + times[1:]) / 2
    x, u = interpolate(times, old, path.x), interpolate(middles, old_middles, path.u)
    return Path(h=np.diff(times), x=x, u=u)


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("...j,...j->...", rows, rows))
