"""Choose the length of an SQP step, by a funnel on the defects in place of a penalty."""

from typing import NamedTuple

import numpy as np

from .._utils import Array
from ._path import Batch
from ._riccati_pass import Policy, forward_pass
from ._transcriptions import Transcription
from ._variants import penalty_of

# Step lengths to try, in two rounds; the second only where the first fails.
_STEP_LENGTHS = ((1.0,), (0.5, 0.25, 0.08))
# The model does not see a wall until the path is at it.
_LENGTHS_AT_WALLS = (*_STEP_LENGTHS, (0.025, 0.008))
# A step must bring this share of its predicted reduction, in the cost or else in the defects.
_LEAST_COST_RATIO, _LEAST_DEFECT_RATIO = 0.1, 0.3
# The defects that a path may take on for a lower cost.
_FUNNEL = 0.5
# A step that lowers the defects may raise the cost by this share for each unit of them, up to
# the most. Without that bound, the solver works 2.5 times as long.
_COST_FOR_DEFECTS, _MOST_DEFECTS_COUNTED = 0.5, 4
# A step of more half-widths of the domain than this is not shown to the user's model.
_WILD = 1e3


class Merit(NamedTuple):
    step_costs: Array
    #: J + Σ λᵀc, where c are the defects: what the cost would be once they are repaired.
    lagrangian: Array
    #: Σ |c|, relative to the size of the path.
    violation: Array


class Taken(NamedTuple):
    """The length of each member's step, and the merit that it led to."""

    length: Array
    lagrangian: Array
    violation: Array


def merit(transcription: Transcription, batch: Batch, costate: Array) -> Merit:
    system, (defects, costs) = transcription.system, transcription.evaluate(batch)
    repair = np.einsum("kbi,kbi->b", transcription.multipliers(costate, batch.h), defects)

    def lengths(vectors: Array) -> Array:
        return np.sqrt((vectors * vectors) @ system.domain.scale**-2.0)

    size = lengths(system.set_point.offset(batch.x)).max(axis=0)
    violation = lengths(defects).sum(axis=0) / size
    return Merit(step_costs=costs, lagrangian=costs.sum(axis=0) + repair, violation=violation)


def line_search(
    transcription: Transcription, batch: Batch, policy: Policy, *, members: Array, now: Merit
) -> Taken:
    """Move `members` in place, and return the step that each took.

    A step must lower the defects, or else lower the cost while they stay within the funnel.
    """
    taken = Taken(np.zeros(len(batch)), now.lagrangian.copy(), now.violation.copy())
    for lengths in _STEP_LENGTHS if penalty_of(transcription.system) is None else _LENGTHS_AT_WALLS:
        if not members.size:
            break
        tried, length = np.tile(members, len(lengths)), np.repeat(lengths, len(members))
        trial = _trial(transcription, batch, policy, tried, length)
        after = merit(transcription, trial, policy.costate[: len(trial.x), tried])
        cost, violation = now.lagrangian[tried], now.violation[tried]
        predicted, actual = np.abs(policy.predicted_reduction[tried]), cost - after.lagrangian

        is_cheaper = actual >= _LEAST_COST_RATIO * length * predicted
        is_cheaper &= after.violation <= _FUNNEL
        allowed = _COST_FOR_DEFECTS * np.abs(cost) * np.minimum(violation, _MOST_DEFECTS_COUNTED)
        is_truer = after.violation <= (1 - _LEAST_DEFECT_RATIO * length) * violation
        is_truer &= actual >= -allowed

        is_accepted = (is_cheaper | is_truer).reshape(len(lengths), -1)
        found = is_accepted.any(axis=0)
        best = (is_accepted.argmax(axis=0) * len(members) + np.arange(len(members)))[found]
        moved, n_steps = members[found], len(trial.h)
        batch.x[:n_steps, moved], batch.x[n_steps:, moved] = trial.x[:-1, best], trial.x[-1, best]
        batch.u[:n_steps, moved] = trial.u[:, best]
        for part, tried_part in zip(taken, (length, after.lagrangian, after.violation)):
            part[moved] = tried_part[best]
        members = members[~found]
    return taken


def _trial(
    transcription: Transcription, batch: Batch, policy: Policy, members: Array, length: Array
) -> Batch:
    system, trial = transcription.system, batch.take(members)
    change, trial.u[:] = forward_pass(policy, members, length, trial.u, system.actuator.sides)
    is_wild = ~(np.abs(change) < _WILD * system.domain.scale).all(axis=(0, 2))
    change[:, is_wild], trial.u[:, is_wild] = 0.0, system.set_point.control
    trial.x[..., : system.n_states] += change
    trial.terminal_weight[is_wild] = np.nan
    return trial
