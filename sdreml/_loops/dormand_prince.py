"""One explicit step of many closed loops, by Dormand and Prince's pair of orders 5 and 4."""

import numpy as np

from .._system import System
from .._utils import Array
from .stages import IntegrationStep, rates_at
from .timing import Drive


def step(system: System, drive: Drive, X: Array, h: Array) -> IntegrationStep:
    from scipy.integrate import RK45 as tableau

    # The last stage is the step's end.
    points, shares = [*tableau.A, tableau.B], [*tableau.C, 1.0]
    count, n = len(X), system.n_states
    stages, changes = np.empty((2, len(points), count * (n + 1)))
    for i, (weights, along) in enumerate(zip(points, shares)):
        change = np.dot(weights[:i], stages[:i], out=changes[i]).reshape(count, n + 1)
        rate, U = rates_at(system, drive, X, change[:, :-1], along * h if i else None)
        stages[i] = (h[:, None] * rate).ravel()

    def length(difference: Array) -> Array:
        return np.abs(difference.reshape(count, n + 1)[:, :-1] / system.domain.scale).max(axis=1)

    # The last two stages are at the same time, so they differ by h·J times their distance.
    stiffness = length(stages[-1] - stages[-2]) / (length(changes[-1] - changes[-2]) + 1e-300)
    return IntegrationStep(change, (tableau.E @ stages).reshape(count, n + 1), U, stiffness)
