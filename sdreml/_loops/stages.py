"""What the methods of integration share. Their stages hold a column for each closed loop."""

from typing import NamedTuple

import numpy as np

from .._system import System
from .._utils import Array
from .timing import Drive


class IntegrationStep(NamedTuple):
    #: Of (x, cost), as arrays (n + 1, N).
    change: Array
    error: Array
    last_input: Array
    #: (ẋ, ℓ) at the beginning of the step, and at its end if the method has evaluated that.
    first_rates: Array
    last_rates: Array | None = None
    #: h times the size of the closed loop's Jacobian, where that limits the step.
    stiffness: Array | float = 0.0


class Stages:
    """Evaluates the closed loops within one step from the rows X."""

    def __init__(self, system: System, drive: Drive, X: Array) -> None:
        self._function, self._drive, m = system.rates_and_cost, drive, system.n_controls
        #: The columns (u, x, p) at the beginning of the step.
        self.first = np.empty((m + X.shape[1], len(X)))
        self.first[:m], self.first[m:] = drive.U.T, X.T
        self._inputs, self._states = slice(m), slice(m, m + system.n_states)

    def at_first(self) -> Array:
        """Return (ẋ, ℓ) at the beginning of the step."""
        return self._function.values(self.first)

    def at(self, change: Array, elapsed: Array) -> tuple[Array, Array]:
        """Return (ẋ, ℓ) and the rows of u, after a change of the state and the time `elapsed`."""
        columns = self.first.copy()
        columns[self._states] += change
        # A stage that has gone wrong stays NaN, but the user's functions see only finite states.
        is_broken = None if np.isfinite(change.sum()) else ~np.isfinite(change).all(axis=0)
        if is_broken is not None:
            columns[:, is_broken] = self.first[:, is_broken]
        U = self._drive.control(columns[self._inputs.stop :].T, elapsed)
        columns[self._inputs] = U.T
        rates = self._function.values(columns)
        if is_broken is not None:
            rates[:, is_broken] = np.nan
        return rates, U
