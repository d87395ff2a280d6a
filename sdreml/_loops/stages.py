"""What the methods of integration share."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._system import System
from .._utils import Array, or_nan
from .timing import Drive


class IntegrationStep(NamedTuple):
    #: Of (x, cost).
    change: Array
    error: Array
    last_input: Array
    #: h times the size of the loop's Jacobian, where that limits the step.
    stiffness: Array | float = 0.0


def rates_at(
    system: System, drive: Drive, X: Array, change: Array, elapsed: Array | None
) -> tuple[Array, Array]:
    """Return (ẋ, ℓ) and u at X + change. The step's first stage has no time `elapsed`."""
    Y = system.layout.shifted(X, change)
    # A stage that has gone wrong stays NaN, but the user's functions see only finite states.
    is_broken = None if np.isfinite(Y.sum()) else ~np.isfinite(Y).all(axis=1)
    if is_broken is not None:
        Y[is_broken] = X[is_broken]
    U = drive.U if elapsed is None else drive.control(Y, elapsed)
    rates = or_nan(partial(_rates, system), (system.n_states + 1,), Y, U)
    if is_broken is not None:
        rates[is_broken] = np.nan
    return rates, U


def _rates(system: System, X: Array, U: Array) -> Array:
    return np.concatenate([system.dynamics.rates(X, U), system.running_cost(X, U)[:, None]], axis=1)
