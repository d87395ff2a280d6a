"""Choose the steps of a path: short where it turns or changes speed, long where it coasts."""

import numpy as np

from ..._system import System
from ..._utils import Array
from .._path import Path, interpolate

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


def monitor(system: System, path: Path) -> Array:
    """Return the mesh monitor of each step: the relative change of the state and of its rate."""
    scale = system.domain.scale
    size = _lengths(system.set_point.offset(path.x) / scale)
    size = (size[:-1] + size[1:]) / 2 + _LEAST_SIZE * size.max() + 1e-300
    moves = np.diff(path.x[:, : len(scale)], axis=0) / scale
    rates = moves / path.h[:, None]
    speed = _lengths(rates) + _LEAST_SPEED * size / path.h.sum()
    turns = 2 * _lengths(np.diff(rates, axis=0)) / (speed[:-1] + speed[1:])
    turns = np.concatenate([turns[:1], turns, turns[-1:]]) if turns.size else np.zeros(2)
    change = np.hypot(_lengths(moves) / size, (turns[:-1] + turns[1:]) / 2)
    still_to_come = np.maximum.accumulate(size[::-1])[::-1] / size.max()
    importance = np.maximum(np.sqrt(still_to_come), _LEAST_IMPORTANCE)
    return change * importance + _MONITOR_FOR_TIME * path.h / path.h.sum()


def remesh(system: System, path: Path, spacing: float) -> Path:
    """Interpolate the path onto steps that each hold `spacing` of the mesh monitor."""
    total = np.concatenate([[0.0], np.cumsum(monitor(system, path))])
    count = int(np.clip(np.ceil(total[-1] / spacing), _LEAST_STEPS, MOST_STEPS // 2))
    return resample(path, np.interp(np.linspace(0, total[-1], count + 1), total, path.t))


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
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
