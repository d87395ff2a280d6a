"""One step of many closed loops, each of its own length.

The method is ROS34PW2 (Rang and Angermann, 2005): linearly implicit, L-stable, and of third order
with any approximation to the Jacobian.
"""

from functools import partial

import numpy as np

from .._system import System
from .._utils import Array, or_nan
from .._utils.linalg import invert_implicit, matvec
from .feedback import loop_jacobian
from .stages import IntegrationStep, rates_at
from .timing import Drive

_GAMMA = 0.435866521508459
_STAGE_POINTS = ((), (0.87173304301691801,), (0.84457060015369423, -0.11299064236484185), (0, 0, 1))
_STAGE_SLOPES = (
    (),
    (-0.87173304301691801,),
    (-0.90338057013044082, 0.054180672388095326),
    (0.24212380706095346, -1.2232505839045147, 0.54526025533510214),
)
_SOLUTION = (0.24212380706095346, -1.2232505839045147, 1.5452602553351020, _GAMMA)
_EMBEDDED = (0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295)


def step(system: System, drive: Drive, X: Array, h: Array) -> IntegrationStep:
    count, n = len(X), system.n_states
    J = np.nan_to_num(
        or_nan(partial(loop_jacobian, system), (n, n), X, drive.U, np.nan_to_num(drive.jacobian))
    )
    inverse = invert_implicit(np.eye(n) - _GAMMA * h[:, None, None] * J)

    stages = np.empty((len(_SOLUTION), count, n + 1))

    def combine(weights: tuple[float, ...]) -> Array:
        earlier = stages[: len(weights)].reshape(len(weights), count * (n + 1))
        return np.dot(weights, earlier).reshape(count, n + 1)

    for i, (point, slope) in enumerate(zip(_STAGE_POINTS, _STAGE_SLOPES)):
        rate, U = rates_at(system, drive, X, combine(point)[:, :-1], sum(point) * h if i else None)
        rate[:, :-1] = matvec(inverse, rate[:, :-1] + matvec(J, combine(slope)[:, :-1]))
        stages[i] = h[:, None] * rate
    change = combine(_SOLUTION)
    return IntegrationStep(change, error=change - combine(_EMBEDDED), last_input=U)
