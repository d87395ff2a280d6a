"""The highest value of each constraint within a step, between its ends too."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._system import System
from .._utils import Array
from .._utils.hermite import hermite_offsets
from .stages import IntegrationStep, Stages
from .timing import Drive

# Where a step is looked at.
_ALONG = np.linspace(0, 1, 5)
# The weights there of the change over the step, and of h·ẋ at its ends.
_WEIGHTS = hermite_offsets(_ALONG[:, None], *np.eye(3))
# A peak within this share of its range from the limit is resolved: its step is shortened until the
# peak rises above the step's ends by less than so many times the tolerance.
_NEAR_LIMIT, _MOST_BULGE = 0.05, 10.0
# A long step is searched for an obstacle at points this many half-widths apart, or at so many.
_SPACING, _MAX_POINTS = 0.01, 65
# The search then narrows so many times around the highest point, each time to a quarter.
_N_NARROWINGS, _AROUND = 4, np.linspace(-1, 1, 9)[:, None]
# Rougher integrations only give first guesses and samples, and are not searched.
_MAX_TOLERANCE_TO_SEARCH = 1e-3


class Peaks(NamedTuple):
    #: (N, c), in units of each range.
    values: Array
    #: Above 1 for a step that is too long to tell, as an error over its tolerance is.
    coarseness: Array


def peaks_within(
    system: System,
    drive: Drive,
    X: Array,
    step: IntegrationStep,
    h: Array,
    so_far: Array,
    tolerance: float,
) -> Peaks:
    """Follow the cubic through the step's ends and their rates. `so_far` are the earlier peaks."""
    constraints, n, m = system.constraints, system.n_states, system.n_controls
    if constraints is None:
        return Peaks(so_far, coarseness=np.zeros(len(X)))
    stages, change = (
        Stages(system, drive, X),
        np.where(np.isfinite(step.change), step.change, 0.0)[:n],
    )
    last_rates, last_input = step.last_rates, step.last_input
    if last_rates is None:
        last_rates, last_input = stages.at(change, h)
    slopes = h * np.array([step.first_rates[:n], last_rates[:n]])
    first, last = np.where(np.isfinite(slopes), slopes, change)
    # The columns (u, x, p) at each time: (·, times, N).
    columns = stages.first[:, None].repeat(len(_ALONG), axis=1)
    columns[m : m + n] += np.moveaxis(np.tensordot(_WEIGHTS, [change, first, last], axes=1), 0, 1)
    columns[:m, -1] = last_input.T
    if constraints.is_mixed.any():
        for i in range(1, len(_ALONG) - 1):
            columns[:m, i] = drive.control(columns[m:, i].T, _ALONG[i] * h).T
    values = _normalized(system, columns)

    highest, at_ends = values.max(axis=1), np.maximum(values[:, 0], values[:, -1])
    rise = (highest - at_ends) * (highest > np.maximum(so_far.T, -_NEAR_LIMIT))
    # The rise goes with h², and an error of the method with h³.
    coarseness, highest = (rise.max(axis=0) / (_MOST_BULGE * tolerance)) ** 1.5, highest.T
    change, first, last = change.T, first.T, last.T
    if constraints.is_linear or tolerance > _MAX_TOLERANCE_TO_SEARCH:
        return Peaks(highest, coarseness)

    def curve(steps: Array, along: Array) -> Array:
        offsets = hermite_offsets(along[..., None], change[steps], first[steps], last[steps])
        return system.layout.shifted(X[steps], offsets)

    return Peaks(np.maximum(highest, search_steps(system, curve, change, so_far)), coarseness)


def search_steps(
    system: System, curve: Callable[[Array, Array], Array], change: Array, so_far: Array
) -> Array:
    """Search N steps for the peak of each constraint on the state alone, as (N, c).

    Where the motion is simple, one step can cross a whole obstacle. ``curve(steps, along)`` gives
    the rows (L, K, n + k) at the fractions `along` (L, K) of those K steps. `change` is (N, n).
    """
    constraints = system.constraints
    assert constraints is not None

    def values_at(steps: Array, along: Array) -> Array:
        X = np.concatenate(curve(steps, along))
        values = _normalized(system, np.concatenate([system.set_point.control_rows(X).T, X.T])).T
        return values.reshape(*along.shape, -1)

    longest = np.abs(change / system.domain.scale).max(initial=0.0)
    grid = np.linspace(0, 1, int(np.clip(longest / _SPACING + 2, len(_ALONG), _MAX_POINTS)))
    values = values_at(np.arange(len(change)), np.tile(grid[:, None], len(change)))
    highest = np.where(constraints.is_mixed, -np.inf, values.max(axis=0))
    # Between two points, a concave function rises by no more than it does between any others.
    ceiling = highest + np.abs(np.diff(values, axis=0)).max(axis=0)
    steps, columns = np.nonzero(ceiling > np.maximum(so_far, 0.0))
    if not steps.size:
        return highest
    center, radius = grid[values.argmax(axis=0)[steps, columns]], grid[1]
    pairs = np.arange(len(steps))
    for _ in range(_N_NARROWINGS):
        along = np.clip(center + radius * _AROUND, 0, 1)
        found = values_at(steps, along)[:, pairs, columns]
        center, radius = along[found.argmax(axis=0), pairs], radius / 4
    highest[steps, columns] = np.maximum(highest[steps, columns], found.max(axis=0))
    return highest


def _normalized(system: System, columns: Array) -> Array:
    """Return the normalised constraints at columns (u, x, p). An undefined one is violated."""
    values = system.functions.normalized_constraints.values(columns.reshape(len(columns), -1))
    return np.where(np.isnan(values), 1.0, values).reshape(-1, *columns.shape[1:])
