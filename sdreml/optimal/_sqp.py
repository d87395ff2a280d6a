"""Sequential quadratic programming: solve a quadratic model, step along it, and repeat.

A path need not obey the dynamics until the end. That lets it take long steps from a rough guess,
and the model is called on all of a path's steps at once, never one after another.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._utils import Array
from ._line_search import line_search, merit
from ._path import Batch, Path, similar_lengths
from ._transcriptions import Transcription

# Newton's method takes over when the predicted reduction is below this share of the cost. It
# saves a third of the work.
_NEWTON_FROM = 1e-1
# Without a graph, its curvature takes n²/2 calls of the model, where a Jacobian takes 2n.
_MOST_STATES_FOR_NEWTON = 8
# Damping begins where a step fails, and moves by the factor between the least and the most. It
# brings home a few paths on which the cart-pole falls.
_FIRST_DAMPING, _DAMPING_FACTOR, _LEAST_DAMPING, _MOST_DAMPING = 1.0, 10, 0.05, 1e4
# At a kink in the model no step helps, though some reduction is predicted. This much is accepted.
_STALL_TOLERANCE = 1e-4


class Iterate(NamedTuple):
    """Where a path got to."""

    path: Path
    #: An estimate, unless the path is stationary. Infinite if the model fails on the path.
    cost: float
    #: Whether the first-order conditions hold.
    is_stationary: bool
    #: The cost-to-go at each node, (T + 1,), and its gradient, (T + 1, n).
    to_go: Array
    costate: Array


def descend(
    transcription: Transcription,
    paths: list[Path],
    terminal_weight: Array,
    *,
    tolerance: float,
    most_iterations: int,
) -> list[Iterate]:
    """Improve each path on its grid, until a step predicts less than `tolerance` of its cost."""
    results: dict[int, Iterate] = {}
    for members in similar_lengths(paths):
        batch = Batch.of([paths[i] for i in members], terminal_weight[members])
        ended = _descend_batch(transcription, batch, tolerance, most_iterations)
        results |= {int(members[column]): iterate for column, iterate in ended}
    return [results[i] for i in range(len(paths))]


def _descend_batch(
    transcription: Transcription, batch: Batch, tolerance: float, most_iterations: int
) -> Iterator[tuple[int, Iterate]]:
    system = transcription.system
    labels: Array = np.arange(len(batch))
    damping: Array = np.zeros(len(batch))
    newton_costate = np.zeros((len(batch.x), len(batch), system.n_states))
    has_curvature = system.n_states <= _MOST_STATES_FOR_NEWTON or system.dynamics.is_exact

    for count in range(1, most_iterations + 1):
        used_newton = newton_costate.any(axis=(0, 2))
        policy = transcription.subproblem(batch, damping, newton_costate)
        now = merit(transcription, batch, policy.costate)
        to_go = np.cumsum(now.step_costs[::-1], axis=0)[::-1] - policy.saving
        cost = to_go[0]
        predicted = np.abs(policy.predicted_reduction) * (1 + damping) / (np.abs(cost) + 1e-300)
        is_stationary = (predicted <= tolerance) & (now.violation <= np.sqrt(tolerance))

        searching = np.flatnonzero(~is_stationary & np.isfinite(predicted))
        length = line_search(transcription, batch, policy, members=searching, now=now)
        has_moved = length > 0
        is_stalled = ~has_moved & ~used_newton
        is_stationary |= is_stalled & (np.maximum(predicted, now.violation**2) <= _STALL_TOLERANCE)

        # Where Newton's model fails, Gauss–Newton goes on. Where that fails, it is damped.
        damping = np.where(length == 1, damping / _DAMPING_FACTOR, damping)
        damping[damping < _LEAST_DAMPING] = 0.0
        damping[is_stalled] = np.maximum(_DAMPING_FACTOR * damping[is_stalled], _FIRST_DAMPING)
        wants_newton = has_moved & (predicted < _NEWTON_FROM) & has_curvature
        newton_costate = np.where(wants_newton[:, None], policy.costate, 0.0)

        is_done = is_stationary | (damping > _MOST_DAMPING) | (count == most_iterations)
        estimate = np.where(is_stationary, cost, now.lagrangian)
        for member in np.flatnonzero(is_done).tolist():
            path = batch.path(member)
            iterate = Iterate(
                path=path,
                cost=estimate[member] if np.isfinite(estimate[member]) else np.inf,
                is_stationary=bool(is_stationary[member]),
                to_go=to_go[: len(path.x), member].copy(),
                costate=policy.costate[: len(path.x), member].copy(),
            )
            yield int(labels[member]), iterate
        if is_done.all():
            return
        if is_done.any():
            left = np.flatnonzero(~is_done)
            batch = batch.take(left)
            newton_costate = newton_costate[: len(batch.x), left]
            labels, damping = labels[left], damping[left]
