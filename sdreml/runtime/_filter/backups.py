"""Choose how far the filter looks ahead, and the backup inputs with which it does.

A backup is a constant input that stops a constraint from rising, as full braking does. An input u
is safe for that constraint if some backup, applied after u, keeps it satisfied. Everything here is
found by trying candidates from probe states, so it depends on no units.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..._system import Box, System
from ..._utils import Array
from .._stepper import PredictionStep
from .prediction import Predictor, or_satisfied

# Probes cover so many times the domain, since closed loops leave it.
_N_PROBES, _SPREAD = 400, 1.5
# In continuous time, u is held for as long as a fast constraint takes to move by this fraction of
# its range, and for at most this fraction of the closed loop's time constant.
_MOVE_IN_A_HOLD, _FRACTION_OF_TIME_CONSTANT = 0.05, 0.05
# An input with no limit has backups at so many times its typical size.
_UNLIMITED_REACH = 3.0
# There are 3ᵐ candidates, and a constraint keeps at most so many.
_MAX_INPUTS, _MAX_BACKUPS = 4, 6
# The reference takes so many steps of each length, and then doubles it, up to so many times.
_STEPS_PER_LENGTH, _MAX_DOUBLINGS = 4, 8
# As fractions of a range: a rise that matters, and the distance from the limit at which it does.
_MIN_RISE, _NEAR = 5e-4, 0.4
# The error that a predicted peak may have: a fraction of the range, plus a fraction of the rise.
_ABSOLUTE_ERROR, _RELATIVE_ERROR = 1e-3, 0.02
# "Nearly all" probes, and the fewest from which anything is concluded.
_QUANTILE, _MIN_PROBES = 0.9, 4
# The fraction of probes that may be far from a limit, and yet predicted to pass it.
_MAX_FALSE_ALARMS = 0.005
# As a fraction of a range. After a smaller fall, a constraint may truly rise again.
_CLEARING_FALL = 0.2
_STEP_COUNTS = (1, 2, 4)
# Between the powers of t in the responses of two integrators and of three.
_SLUGGISH_POWER = 2.5


class Backup(NamedTuple):
    constraint: int
    #: (K, m)
    inputs: Array
    steps: list[PredictionStep]


class _Trials(NamedTuple):
    """Every candidate, from every probe."""

    X: Array
    U: Array
    candidates: Array
    #: The times (T,), and each constraint's rise until then or until its first peak: (T, K, N, c).
    times: Array
    rises: Array
    #: Marks where some candidate makes a constraint fall far, before any violation: (N, c).
    is_cleared: Array


def holding_time(predictor: Predictor, on_state: Array) -> float:
    """Return how long the prediction holds u: the sample time, or a short time without one."""
    system = predictor.system
    if (period := system.timing.sample_time) is not None:
        return period
    X = system.row_box.probes(_N_PROBES)
    U = np.clip(system.lqr.control(X), *system.scales.allowed_inputs.sides)
    longest = _FRACTION_OF_TIME_CONSTANT * system.scales.time_constant
    instant = 1e-6 * longest
    later = predictor.shifted(X, instant * predictor.rates(X, U))
    speeds = np.abs(predictor.constraints(later, U) - predictor.constraints(X, U)) / instant
    fastest = np.quantile(np.nan_to_num(speeds[:, on_state], posinf=0.0), _QUANTILE, axis=0).max()
    return float(_MOVE_IN_A_HOLD / max(fastest, _MOVE_IN_A_HOLD / longest))


@np.errstate(all="ignore")
def choose_backups(predictor: Predictor, on_state: Array, period: float) -> list[Backup]:
    """Return the backups of those constraints `on_state` that can rise whatever the input is."""
    if predictor.system.n_controls > _MAX_INPUTS:
        return []
    trials = _try_candidates(predictor, on_state, period)
    backups = (_backup(predictor, trials, int(i), period) for i in np.flatnonzero(on_state))
    return [backup for backup in backups if backup is not None]


@np.errstate(all="ignore")
def is_sluggish(predictor: Predictor, backup: Backup, period: float) -> bool:
    """Whether the constraint's response to its backup grows like t³ or faster, from the set-point.

    Full braking on such a chain of integrators ends with so much speed the other way that the
    swings grow, as in a pilot-induced oscillation.
    """
    plant, count = predictor.system.unsampled, len(backup.inputs)
    n_periods = max(round(sum(step.h for step in backup.steps) / period / 8), 1)
    step, X = (
        predictor.exponential_step(n_periods * period),
        np.tile(plant.equilibrium_row, (count, 1)),
    )
    U = plant.set_point.control_rows(X)
    first, responses = predictor.constraints(X, U)[:, backup.constraint], []
    # A rate limit does not count: its backups are too approximate to give up on.
    for _ in range(4):
        X = predictor.shifted(X, predictor.change(step, X, backup.inputs, backup.inputs))
        responses.append(np.abs(predictor.constraints(X, U)[:, backup.constraint] - first).max())
    return bool(responses[3] > 2**_SLUGGISH_POWER * responses[1])


def candidate_inputs(system: System) -> Array:
    """Return each combination of uₑ and the two extremes of each input, the simplest first."""
    steady, allowed = system.set_point.control, np.array(system.scales.allowed_inputs.sides)
    reach = _UNLIMITED_REACH * system.scales.input_scale
    low, high = np.where(np.isfinite(allowed), allowed, steady + [-reach, reach])
    candidates = np.array(list(itertools.product(*zip(steady, low, high))))
    return candidates[np.argsort((candidates != steady).sum(axis=1), kind="stable")]


def probes(predictor: Predictor, on_state: Array) -> tuple[Array, Array]:
    """Return rows (x, p) that satisfy the constraints on the state, and an input for each."""
    plant, candidates = predictor.system.unsampled, candidate_inputs(predictor.system)
    assert plant.constraints is not None
    center, reach = plant.domain.center, _SPREAD * plant.domain.scale
    sides = np.array([center - reach, center + reach])
    if (bounds := plant.constraints.state_bounds) is not None:
        sides = np.clip(sides, *bounds.sides)
    inputs = Box(candidates.min(axis=0), candidates.max(axis=0))
    rows = inputs.joined(Box(*sides)).joined(plant.parameters).probes(_N_PROBES)
    U, X = np.hsplit(rows, [plant.n_controls])
    is_allowed = (predictor.constraints(X, U)[:, on_state] <= 0).all(axis=1)
    return X[is_allowed], U[is_allowed]


def _try_candidates(predictor: Predictor, on_state: Array, period: float) -> _Trials:
    (X, U), candidates = probes(predictor, on_state), candidate_inputs(predictor.system)
    # The shortest length comes twice, so that the times pass through each power of two.
    lengths = period * 2.0 ** np.r_[0, np.arange(_MAX_DOUBLINGS)]
    steps = [step for h in lengths for step in [predictor.exponential_step(h)] * _STEPS_PER_LENGTH]
    peaks = _peaks(predictor, steps, X, U, candidates)
    rises = np.nan_to_num(peaks - predictor.constraints(X, U), nan=np.inf, posinf=np.inf)
    is_satisfied = np.logical_and.accumulate(peaks < 0, axis=0)
    is_cleared = (is_satisfied & (rises < -_CLEARING_FALL)).any(axis=(0, 1))
    # Once a step adds nothing, the first peak has passed.
    gains = np.diff(rises, axis=0, prepend=0.0)
    is_rising = np.logical_and.accumulate(~(gains <= 0), axis=0)
    rises = np.maximum.accumulate(np.where(is_rising, rises, 0.0), axis=0)
    return _Trials(X, U, candidates, np.cumsum([step.h for step in steps]), rises, is_cleared)


def _peaks(
    predictor: Predictor, steps: list[PredictionStep], X: Array, U: Array, candidates: Array
) -> Array:
    """Return the peaks in each step, under each candidate and from each probe: (T, K, N, c)."""
    count, backups = len(candidates), candidates.repeat(len(X), axis=0)
    peaks = predictor.backup_peaks(steps, np.tile(X, (count, 1)), np.tile(U, (count, 1)), backups)
    return np.reshape(peaks, (len(steps), count, len(X), peaks[0].shape[1]))


def _backup(predictor: Predictor, trials: _Trials, i: int, period: float) -> Backup | None:
    """Take the longest horizon that is needed, and that a few steps predict accurately."""
    first_values = predictor.constraints(trials.X, trials.U)[:, i]
    least_rises = trials.rises[..., i].min(axis=1)
    whole_rise = least_rises[-1]
    matters = (whole_rise > _MIN_RISE) & (np.abs(first_values + whole_rise) < _NEAR)
    if matters.sum() < _MIN_PROBES:
        return None
    rises = trials.rises[:, :, matters, i]
    is_safe = (first_values + whole_rise < -_NEAR) & trials.is_cleared[:, i]
    peak_times = trials.times[(least_rises >= whole_rise)[:, matters].argmax(axis=0)]
    # Twice what the probes need, since closed loops can be faster than any of them.
    longest = int(np.ceil(np.log2(2 * np.quantile(peak_times, _QUANTILE) / period)))

    for n_periods in 2 ** np.arange(longest, -1, -1):
        horizon = n_periods * period
        reference = rises[np.abs(trials.times - horizon).argmin()]
        inputs = trials.candidates[fewest(reference)]
        for count in (count for count in _STEP_COUNTS if count <= n_periods):
            steps = [predictor.exponential_step(horizon / count)] * count
            peaks = _peaks(predictor, steps, trials.X, trials.U, inputs)[..., i].max(axis=0)
            predicted_rises = peaks.min(axis=0)[matters] - first_values[matters]
            # Far from the limit, a backup may drive the plant to where the steps are meaningless.
            # The filter would then act there for no reason, and could stall the closed loop.
            is_false_alarm = is_safe & (or_satisfied(peaks).min(axis=0) > 0)
            if is_false_alarm.mean() <= _MAX_FALSE_ALARMS and _is_accurate(
                predicted_rises, reference.min(axis=0)
            ):
                return Backup(i, inputs, steps)
    return None


def fewest(rises: Array) -> list[int]:
    """Choose candidates greedily, until the best of them does as well as the best of all."""
    chosen, least = list[int](), np.ones(rises.shape[1])
    while len(chosen) < _MAX_BACKUPS:
        totals = np.minimum(rises, least).sum(axis=1)
        # Of equal candidates, the first moves the fewest inputs.
        chosen.append(int((totals <= totals.min() * (1 + 1e-9)).argmax()))
        least = np.minimum(least, rises[chosen[-1]])
        if _is_accurate(least, rises.min(axis=0)):
            break
    return chosen


def _is_accurate(rises: Array, reference: Array) -> bool:
    is_close = np.abs(rises - reference) <= _ABSOLUTE_ERROR + _RELATIVE_ERROR * reference
    return bool(is_close.mean() >= _QUANTILE)
