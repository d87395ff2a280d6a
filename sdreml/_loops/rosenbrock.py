"""One step of many closed loops, each of its own length.

The method is ROS34PW2 (Rang and Angermann, 2005): linearly implicit, L-stable, and of third order
with any approximation to the Jacobian.
"""

import numpy as np

from .._graph.compiled import as_kernel_array
from .._system import System
from .._utils import Array
from . import linear_solves
from .stages import IntegrationStep, Stages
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
    """Each stage solves (I − γh·J)·k = h·(ẋ + J·v), where v is a sum of the earlier k.

    That is (I − γh·J)·(k + v/γ) = h·ẋ + v/γ, which needs no product with J.
    """
    count, n, stages = len(X), system.n_states, Stages(system, drive, X)
    function, gains = system.rates_and_cost, as_kernel_array(np.nan_to_num(drive.jacobian))
    J, factors, order = np.zeros((count, n, n)), np.empty((count, n, n)), np.empty((count, n), int)
    linear_solves.close_loop(function.jacobian_pattern, function.jacobian(stages.first), gains, J)
    linear_solves.factorize(J, _GAMMA * h, system.domain.scale, factors, order)

    increments = np.empty((len(_SOLUTION), n + 1, count))

    def combine(weights: tuple[float, ...]) -> Array:
        earlier = increments[: len(weights)].reshape(len(weights), (n + 1) * count)
        return np.dot(weights, earlier).reshape(n + 1, count)

    first_rates = stages.at_first()
    for i, (point, slope) in enumerate(zip(_STAGE_POINTS, _STAGE_SLOPES)):
        rates, U = stages.at(combine(point)[:-1], sum(point) * h) if i else (first_rates, drive.U)
        shift = combine(slope)[:-1] / _GAMMA
        linear_solves.solve(factors, order, h * rates[:-1] + shift, increments[i])
        increments[i, :-1] -= shift
        increments[i, -1] = h * rates[-1]
    change = combine(_SOLUTION)
    return IntegrationStep(change, change - combine(_EMBEDDED), U, first_rates)
