"""Many closed loops, each run for as long as it takes to tell whether it settles."""

import numpy as np

from .._system import System
from .._utils import Array
from .budget import Budget
from .driver import ROUGH, SLIDING_STEP, Driver
from .feedback import Feedback
from .outcome import SETTLED, Outcome
from .sample_driver import driver_for
from .switching import SwitchingDriver
from .timing import ContinuousInputs, HeldInputs, Inputs, Timing

# A sampled loop ends early once it has stayed this near for one time constant.
_CALM = 1e-4
# A loop gets twice the time if LQR's cost-to-go peaked this much lower in the last quarter of its
# time than in the quarter before. A limit cycle or an offset does not pass that for long.
_STILL_FALLING, _MOST_DOUBLINGS = 0.995, 12
# Under real conditions a body that sticks still creeps, and every sample takes a step.
_CLEARLY_FALLING, _MOST_REAL_DOUBLINGS = 0.9, 3
# A violation is plain from this share of its range on. A loop that takes so many steps is left too.
_PLAIN_VIOLATION, _MOST_PLAIN_STEPS = 0.15, 150


def default_horizon(system: System) -> float:
    """Return 25 time constants of LQR's slowest pole."""
    return 25 * system.time_constant


def run_ensemble(
    system: System,
    feedback: Feedback,
    starts: Array,
    t_final: float | None = None,
    tolerance: float = ROUGH,
    *,
    keep_paths: bool = False,
    timing: Timing | None = None,
) -> Outcome:
    """Run to `t_final`; without one, for the default horizon and on while a loop converges."""
    outcome = Outcome(system, starts, keep_paths)
    horizon = _Horizon(system, len(starts), t_final, timing, feedback.most_steps)
    driver = _driver(system, feedback, outcome, tolerance, timing)
    driver.run(horizon)
    if driver.visited:
        system.audit.check(*(np.vstack(part) for part in zip(*driver.visited)))
    return outcome


def run_until_plain(
    system: System, feedback: Feedback, starts: Array, *, near: float, keep_paths: bool = False
) -> Outcome:
    """Run roughly until each loop is far beyond a limit, or `near` the set-point and so settled."""
    outcome, ending = Outcome(system, starts, keep_paths), _UntilPlain(system, len(starts), near)
    _driver(system, feedback, outcome, ROUGH / 2, timing=None).run(ending)
    return outcome


def _driver(
    system: System, feedback: Feedback, outcome: Outcome, tolerance: float, timing: Timing | None
) -> Driver:
    inputs: Inputs
    if timing is not None:
        inputs = HeldInputs(system, feedback.control_or_nan, outcome.starts, timing)
    elif system.sampling is None and not (system.dynamics.may_jump or feedback.has_free_jacobian):
        return SwitchingDriver(system, feedback, outcome, tolerance)
    else:
        inputs = ContinuousInputs(feedback, len(outcome.starts))
    return driver_for(system, inputs, outcome, tolerance)


class _Horizon:
    """Judges each loop at its deadline, and moves that for one that still converges."""

    def __init__(
        self,
        system: System,
        count: int,
        t_final: float | None,
        timing: Timing | None,
        most_steps: int,
    ) -> None:
        self.system, self.is_sampled = system, timing is not None or system.sampling is not None
        horizon, may_jump = t_final or default_horizon(system), system.dynamics.may_jump
        is_real = self.is_sampled or may_jump
        self.falling = _CLEARLY_FALLING if is_real else _STILL_FALLING
        self.deadline = np.full(count, horizon)
        doublings = _MOST_REAL_DOUBLINGS if is_real else _MOST_DOUBLINGS
        self.latest = t_final or horizon * 2**doublings
        n_events = 0 if timing is None else 2 * horizon / timing.period
        steps = most_steps + n_events + may_jump * 2 / SLIDING_STEP
        # The steps of a sampled problem are bounded by its deadline.
        self.budget = Budget(count, steps if system.sampling is None else np.inf)
        #: Of LQR's cost-to-go, in the third and the last quarter of the time.
        self.peaks = np.zeros((count, 2))
        self.last_stirred = np.zeros(count)

    def goes_on(self, loops: Array, outcome: Outcome, n_steps: Array) -> Array:
        has_time = self._has_time(loops, outcome)
        is_spent = self.budget.is_spent(self.system, loops, outcome, n_steps, self.deadline[loops])
        outcome.undecided[loops] = has_time & is_spent
        return has_time & ~is_spent

    def _has_time(self, loops: Array, outcome: Outcome) -> Array:
        system, X, t = self.system, outcome.ends[loops], outcome.end_time[loops]
        elapsed, distance = t / self.deadline[loops], system.distance(X)
        is_late = elapsed > 0.75
        if (elapsed >= 0.5).any():
            quarters = np.column_stack([(elapsed >= 0.5) & ~is_late, is_late])
            to_go = np.abs(system.lqr_cost(X))
            self.peaks[loops] = np.maximum(self.peaks[loops], quarters * to_go[:, None])
            late = loops[is_late]
            outcome.late_lowest[late] = np.minimum(outcome.late_lowest[late], X[is_late])
            outcome.late_highest[late] = np.maximum(outcome.late_highest[late], X[is_late])
        is_due = elapsed >= 1 - 1e-12
        if self.is_sampled:
            self.last_stirred[loops[distance > _CALM]] = t[distance > _CALM]
            is_due |= t - self.last_stirred[loops] > system.time_constant

        outcome.settled[loops] = is_settled = is_due & (distance <= SETTLED)
        is_falling = self.peaks[loops, 1] < self.falling * self.peaks[loops, 0]
        runs_on = is_due & ~is_settled & is_falling & (self.deadline[loops] < self.latest)
        outcome.finished[loops] = is_due & ~runs_on
        extended = loops[runs_on]
        self.deadline[extended] *= 2
        self.peaks[extended] = 0
        outcome.late_lowest[extended], outcome.late_highest[extended] = np.inf, -np.inf
        return ~is_due | runs_on


class _UntilPlain:
    def __init__(self, system: System, count: int, near: float) -> None:
        self.system, self.near = system, near
        self.deadline = np.full(count, default_horizon(system))

    def goes_on(self, loops: Array, outcome: Outcome, n_steps: Array) -> Array:
        outcome.settled[loops] = self.system.distance(outcome.ends[loops]) < self.near
        is_open = ~outcome.settled[loops] & (outcome.peaks[loops].max(axis=1) < _PLAIN_VIOLATION)
        has_time = outcome.end_time[loops] < self.deadline[loops] * (1 - 1e-12)
        return is_open & has_time & (n_steps < _MOST_PLAIN_STEPS)
