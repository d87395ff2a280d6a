"""The highest value of each constraint within a step, between its ends too."""

from typing import NamedTuple

import numpy as np

from .._system import System
from .._utils import Array, or_nan
from .._utils.hermite import hermite_offsets
from .timing import Drive

# Where a step is looked at.
_ALONG = np.linspace(0, 1, 5)[:, None, None]
# A peak within this share of its range from the limit is resolved: its step is shortened until the
# peak rises above the step's ends by less than so many times the tolerance.
_NEAR_LIMIT, _MOST_BULGE = 0.05, 10.0


class Peaks(NamedTuple):
    #: (N, c), in units of each range.
    values: Array
    #: Above 1 for a step that is too long to tell, as an error over its tolerance is.
    coarseness: Array


def peaks_within(
    system: System, drive: Drive, X: Array, after: Array, h: Array, so_far: Array, tolerance: float
) -> Peaks:
    """Follow the cubic through the step's ends and their rates. `so_far` are the earlier peaks."""
    constraints, n = system.constraints, system.n_states
    if constraints is None:
        return Peaks(so_far, coarseness=np.zeros(len(X)))
    after = np.where(np.isfinite(after), after, X)
    last_input = drive.control(after, h)
    rates = or_nan(
        system.dynamics.rates, (n,), np.vstack([X, after]), np.vstack([drive.U, last_input])
    )
    change, slopes = (after - X)[:, :n], h[:, None] * rates.reshape(2, len(X), n)
    first, last = np.where(np.isfinite(slopes), slopes, change)
    states = system.shifted(X, hermite_offsets(_ALONG, change, first, last))
    inputs = drive.U + _ALONG * (last_input - drive.U)
    if constraints.is_mixed.any():
        inputs[1:-1] = [
            drive.control(Y, share * h) for Y, share in zip(states[1:-1], _ALONG.flat[1:-1])
        ]
    shares = constraints.shares(np.concatenate(states), np.concatenate(inputs))
    shares = shares.reshape(len(_ALONG), len(X), -1)

    highest = shares.max(axis=0)
    rise = (highest - shares[[0, -1]].max(axis=0)) * (highest > np.maximum(so_far, -_NEAR_LIMIT))
    # The rise goes with h², and an error of the method with h³.
    return Peaks(highest, coarseness=(rise.max(axis=1) / (_MOST_BULGE * tolerance)) ** 1.5)
