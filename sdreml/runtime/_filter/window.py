"""With preview, the look-ahead at limits that move with p.

Such a limit may be far away now, and yet need action at once. So its backup inputs are followed
through the whole window, and the state at each sample is compared with that sample's limit.
"""

import math
from functools import reduce

import numpy as np

from ..._graph.arrays import each
from ..._utils import Array
from .backups import Backup, candidate_inputs, fewest, probes
from .prediction import Predictor, or_satisfied

# The most steps through a window. A longer window takes steps of several samples.
_MAX_STEPS = 24
# Higher than any constraint that is of interest, in ranges.
_HIGH = 1e3


@np.errstate(all="ignore")
def with_moving_limits(
    predictor: Predictor, backups: list[Backup], on_state: Array
) -> list[Backup]:
    """Give each moving limit steps through the window, and inputs that lower it fastest."""
    if not predictor.moving.any():
        return backups
    usual = {backup.constraint: backup for backup in backups}
    period = predictor.system.flow.sampling.period
    for i in np.flatnonzero(predictor.moving).tolist():
        braking = usual.get(i, Backup(i, np.empty((0, predictor.system.n_controls)), []))
        n_braking = round(sum(step.h for step in braking.steps) / period)
        n_samples = max(predictor.system.layout.n_preview - 1, n_braking, 1)
        stride = math.ceil(n_samples / _MAX_STEPS)
        steps = [predictor.exponential_step(stride * period)] * math.ceil(n_samples / stride)
        lowering = _lowering_inputs(predictor, Backup(i, braking.inputs, steps), on_state)
        usual[i] = Backup(i, np.unique(np.vstack([braking.inputs, lowering]), axis=0), steps)
    return list(usual.values())


def peak_over_window(
    predictor: Predictor, backup: Backup, X: Array, U: Array, backup_input: Array, future: Array
) -> Array:
    """Return the constraint's largest value at the samples to come, as a column.

    A constant input can take the state past its lowest point and back, where feedback would stop
    there. So that rebound does not count.
    """
    sampling, column, t = predictor.system.flow.sampling, [backup.constraint], 0.0
    period, last = sampling.period, future.shape[1] - 1
    # The part of the first of these samples that the hold has already covered.
    covered = sampling.delay % period

    def value(X: Array, sample: int) -> Array:
        return predictor.constraints(predictor.with_p(X, future[:, min(sample, last)]), U)[
            :, column
        ]

    first, *later = backup.steps
    steps = [predictor.exponential_step(first.h - covered) if covered else first, *later]
    before, lowest, peaks, sample = value(X, 0), np.full((1, 1), _HIGH), [], 0
    for step in steps:
        first_p, last_p = predictor.line_through(future, sample * period, sample * period + first.h)
        first_U, last_U = (predictor.toward(backup_input, U, own) for own in (t, t + step.h))
        change = predictor.change(step, predictor.with_p(X, first_p), first_U, last_U, last_p)
        stride = round(first.h / period)
        for within in range(1, stride + 1):
            sample += 1
            if sample > last + 1 and within < stride:
                continue
            there = predictor.shifted(X, change * (1 - (stride - within) * period / step.h))
            under_present_p, highest = value(there, 0), value(there, sample)
            if sampling.model_sample_time is None:
                highest = np.maximum(highest, value(there, sample - 1))
            lowest = each(
                "where", under_present_p < before, np.minimum(lowest, under_present_p), lowest
            )
            peaks.append(or_satisfied(highest - np.maximum(under_present_p - lowest, 0.0)))
            before = under_present_p
        X, t = predictor.shifted(X, change), t + step.h
    return reduce(np.maximum, peaks)


def _lowering_inputs(predictor: Predictor, backup: Backup, on_state: Array) -> Array:
    """Choose the few candidates that bring the constraint lowest, early and late in the window."""
    (X, _), candidates = probes(predictor, on_state), candidate_inputs(predictor.system)
    X, U = np.tile(X, (len(candidates), 1)), candidates.repeat(len(X), axis=0)
    lowest, reached = predictor.constraints(X, U)[:, backup.constraint], []
    for step in backup.steps:
        X = predictor.shifted(X, predictor.change(step, X, U, U))
        lowest = np.fmin(lowest, predictor.constraints(X, U)[:, backup.constraint])
        reached.append(np.maximum(lowest, -1.0).reshape(len(candidates), -1))
    values = np.hstack([reached[len(reached) // 4], reached[-1]])
    return candidates[fewest(values - values.min(axis=0))]
