"""Check the constraints where closed loops ended, which no recorded step may have covered."""

import numpy as np

from .._system import System
from .._system.timing import DiscreteTime
from .._utils import Array, or_nan
from .driver import ROUGH, Driver
from .feedback import Feedback
from .outcome import Outcome
from .timing import Clock, HeldInputs

# The steps in which a sample that diverged is followed.
_MAX_STEPS = 300
# A sample is complete once less than this fraction of it is left.
_END_TOLERANCE = 1e-6


@np.errstate(all="ignore")
def check_endings(system: System, feedback: Feedback, outcome: Outcome) -> None:
    """Raise the peaks of `outcome` by the last states, and by any sample that diverged."""
    if system.constraints is None or not len(outcome.starts):
        return
    outcome.peaks[:] = np.maximum(outcome.peaks, _state_peaks(system, outcome.ends))
    loops = np.flatnonzero(~outcome.finished & outcome.kept)
    if not system.timing.is_sampled or not loops.size:
        return
    X = outcome.ends[loops]
    U = feedback.control_or_nan(X)
    has_input = np.isfinite(U).all(axis=1)
    if has_input.any():
        follow = (
            _peaks_after_step if isinstance(system.timing, DiscreteTime) else _peaks_within_sample
        )
        peaks, loops = follow(system, X[has_input], U[has_input]), loops[has_input]
        outcome.peaks[loops] = np.maximum(outcome.peaks[loops], peaks)


def _state_peaks(system: System, X: Array) -> Array:
    """Return the constraints on the state alone. Others, and unknown states, give −∞."""
    assert system.constraints is not None
    values = system.constraints.normalized(X, system.set_point.control_rows(X))
    is_unknown = system.constraints.is_mixed | np.isnan(X).any(axis=1, keepdims=True)
    return np.where(is_unknown, -np.inf, values)


def _peaks_after_step(system: System, X: Array, U: Array) -> Array:
    flow, n = system.flow, system.n_states

    def change_and_peaks(X: Array, U: Array) -> Array:
        sample = flow.of_rows(X, U)
        return np.hstack([sample.change.T, flow.largest_constraints(X, U, sample)])

    both = or_nan(change_and_peaks, (n + len(system.constraint_names),), X, U)
    return np.fmax(_state_peaks(system, system.layout.shifted(X, both[:, :n])), both[:, n:])


def _peaks_within_sample(system: System, X: Array, U: Array) -> Array:
    """Integrate one sample with adaptive steps, since its fixed ones overflow as it diverges."""
    model, sampling, starts = system.unsampled, system.flow.sampling, system.layout.plant_rows(X)
    previous = system.layout.split(X)[1].reshape(len(X), -1, U.shape[1]) if sampling.delay else None
    timing = Clock(sampling.period, sampling.delay, before=previous)
    outcome, loops = Outcome(model, starts), np.arange(len(X))
    # All loops read their one input at once, at the first step.
    driver = Driver(model, HeldInputs(model, lambda _: U, starts, timing), outcome, ROUGH)
    for _ in range(_MAX_STEPS):
        loops = loops[driver.advance(loops, np.full(len(loops), sampling.period))]
        loops = loops[outcome.end_time[loops] < (1 - _END_TOLERANCE) * sampling.period]
        if not loops.size:
            break
    return outcome.peaks
