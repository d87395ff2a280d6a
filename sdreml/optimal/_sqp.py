"""Sequential quadratic programming: solve a quadratic model, step along it, and repeat.

A path need not obey the dynamics until the end. That lets it take long steps from a rough guess,
and the model is called on all of a path's steps at once, never one after another.
"""

from collections.abc import Iterator

import numpy as np

from .._utils import Array, small_matvec
from ._hessian_choice import MOST_DAMPING, HessianChoice
from ._line_search import Taken, line_search, merit
from ._path import Batch, Iterate, Path, similar_lengths
from ._transcriptions import Transcription
from ._variants import penalty_of

# Steps can cycle across a kink. A nearly feasible path is left after so many without a lower cost.
_MOST_IDLE, _IDLE_VIOLATION = 7, 1e-2
# At least this share of the barrier's weights counts as predicted, lest a strong one end a descent.
_SHARE_OF_GAP = 0.03
# A step that predicts up to so many times the tolerance can be the last. That saves a third of the
# iterations from good guesses.
_FORESEEN = 100
# From this tolerance on, the costate is not held to more than a percent.
_FOR_COSTS_ALONE = 1e-4
# At a kink or a wall no step helps, though some reduction is predicted. This much is accepted.
_STALL_TOLERANCE, _STALL_AT_WALLS = 1e-4, 3e-4


def descend(
    transcription: Transcription,
    paths: list[Path],
    terminal_weight: Array,
    *,
    tolerance: float,
    most_iterations: int,
    costates: list[Array] | None = None,
) -> list[Iterate]:
    """Improve each path on its grid, until a step predicts less than `tolerance` of its cost.

    With `costates`, estimates at the nodes of each path, it begins with Newton's method.
    """
    results: dict[int, Iterate] = {}
    for members in similar_lengths(paths):
        batch = Batch.of([paths[i] for i in members], terminal_weight[members])
        choice = HessianChoice(transcription, batch)
        # Against walls that have just moved, that is no better.
        if costates is not None and penalty_of(transcription.system) is None:
            choice.begin_with_newton(batch, batch.stacked([costates[i] for i in members]))
        ended = _descend_batch(transcription, batch, choice, tolerance, most_iterations)
        results |= {int(members[column]): iterate for column, iterate in ended}
    return [results[i] for i in range(len(paths))]


def _descend_batch(
    transcription: Transcription,
    batch: Batch,
    choice: HessianChoice,
    tolerance: float,
    most_iterations: int,
) -> Iterator[tuple[int, Iterate]]:
    labels: Array = np.arange(len(batch))
    has_moved = np.zeros(len(batch), bool)
    at_a_stall = _STALL_TOLERANCE if penalty_of(transcription.system) is None else _STALL_AT_WALLS
    lowest, n_idle = np.full(len(batch), np.inf), np.zeros(len(batch), int)

    for count in range(1, most_iterations + 1):
        policy = transcription.subproblem(batch, choice.curvature)
        now = merit(transcription, batch, policy.costate)
        to_go = np.cumsum(now.step_costs[::-1], axis=0)[::-1] - policy.saving
        cost = to_go[0]
        predicted = np.abs(policy.predicted_reduction) / (np.abs(cost) + 1e-300)
        predicted *= 1 + choice.curvature.damping
        # A barrier holds the step back, by about the sum of its weights.
        gap = choice.curvature.barrier * np.count_nonzero(batch.h, axis=0) / (np.abs(cost) + 1e-300)
        predicted = np.maximum(predicted, _SHARE_OF_GAP * gap)
        is_stationary = (predicted <= tolerance) & (now.violation <= np.sqrt(tolerance))
        searching = np.flatnonzero(~is_stationary & np.isfinite(predicted))
        before = batch.x.copy()
        taken = line_search(transcription, batch, policy, members=searching, now=now)
        has_moved[labels] |= taken.length > 0
        is_foreseen = _is_foreseen(choice, taken, cost, tolerance)
        is_foreseen &= (predicted <= _FORESEEN * tolerance) & (gap <= tolerance)
        is_stationary |= is_foreseen
        is_stalled = choice.update(policy, batch, taken.length, predicted)
        is_stationary |= is_stalled & (np.maximum(predicted, now.violation**2) <= at_a_stall)

        is_done = is_stationary | (choice.curvature.damping > MOST_DAMPING)
        has_progressed = (now.lagrangian < lowest - tolerance * np.abs(cost)) | (
            now.violation > _IDLE_VIOLATION
        )
        lowest = np.where(has_progressed, now.lagrangian, lowest)
        n_idle = np.where(has_progressed, 0, n_idle + 1)
        is_done |= (count == most_iterations) | (n_idle > _MOST_IDLE)
        estimate = np.where(is_stationary, cost, now.lagrangian)
        estimate = np.where(np.isfinite(estimate), estimate, now.step_costs.sum(axis=0))
        for member in np.flatnonzero(is_done).tolist():
            path = batch.path(member)
            nodes = slice(len(path.x)), member
            # The model is about the path before the step: J + λᵀδx + δxᵀPδx.
            change = (path.x - before[nodes])[:, : policy.P.shape[-1]] * is_foreseen[member]
            mean_costate = policy.costate[nodes] + small_matvec(policy.P[nodes], change)
            iterate = Iterate(
                path=path,
                cost=estimate[member] if np.isfinite(estimate[member]) else np.inf,
                violation=now.violation[member],
                is_stationary=bool(is_stationary[member]),
                is_stuck=not (has_moved[labels[member]] or is_stationary[member]),
                to_go=to_go[nodes] + (mean_costate * change).sum(axis=1),
                costate=2 * mean_costate - policy.costate[nodes],
            )
            yield int(labels[member]), iterate
        if is_done.all():
            return
        if is_done.any():
            left = np.flatnonzero(~is_done)
            batch, labels = batch.take(left), labels[left]
            lowest, n_idle = lowest[left], n_idle[left]
            choice.keep(left, n_steps=len(batch.h))


def _is_foreseen(choice: HessianChoice, taken: Taken, cost: Array, tolerance: float) -> Array:
    """Mark the full steps that led to the predicted `cost`. Less than that error is then left."""
    is_plain = (taken.length == 1) & (choice.curvature.damping == 0)
    is_as_predicted = np.abs(taken.lagrangian - cost) <= tolerance * np.abs(cost)
    # Only Newton's model foresees the costate too.
    is_enough = choice.is_newton | (tolerance >= _FOR_COSTS_ALONE)
    return is_plain & is_as_predicted & is_enough & (taken.violation <= np.sqrt(tolerance))
