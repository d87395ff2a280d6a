"""One explicit step of many closed loops, by Dormand and Prince's pair of orders 5 and 4."""

import numpy as np

from .._system import System
from .._utils import Array
from .stages import IntegrationStep, Stages
from .timing import Drive


def step(system: System, drive: Drive, X: Array, h: Array) -> IntegrationStep:
    from scipy.integrate import RK45 as tableau

    # The last stage is the step's end.
    points, fractions = [*tableau.A, tableau.B], [*tableau.C, 1.0]
    stages, shape = Stages(system, drive, X), (system.n_states + 1, len(X))
    rates, changes = np.empty((2, len(points), *shape))
    rates[0] = stages.at_first()
    for i in range(1, len(points)):
        changes[i] = h * (points[i][:i] @ rates[:i].reshape(i, -1)).reshape(shape)
        rates[i], U = stages.at(changes[i, :-1], fractions[i] * h)

    def length(difference: Array) -> Array:
        return np.abs(difference[:-1] / system.domain.scale[:, None]).max(axis=0)

    # The last two stages are at the same time, so their rates differ by J times their distance.
    stiffness = h * length(rates[-1] - rates[-2]) / (length(changes[-1] - changes[-2]) + 1e-300)
    error = h * (tableau.E @ rates.reshape(len(rates), -1)).reshape(shape)
    return IntegrationStep(changes[-1], error, U, rates[0], rates[-1], stiffness)
