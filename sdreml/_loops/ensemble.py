"""Many closed loops, each run for as long as it takes to tell whether it settles."""

import numpy as np

from .._system import System
from .._utils import Array
from .budget import Budget
from .driver import ROUGH, SLIDING_STEP, Driver
from .endings import check_endings
from .feedback import Feedback
from .horizon import Horizon
from .outcome import Outcome
from .sample_driver import driver_for
from .switching import SwitchingDriver
from .timing import Clock, ContinuousInputs, HeldInputs, Inputs

# A violation is plain from this share of its range on. A loop that takes so many steps is left too.
_PLAIN_VIOLATION, _MOST_PLAIN_STEPS = 0.15, 150
_PLAIN_TOLERANCE = 3e-4


def run_ensemble(
    system: System,
    feedback: Feedback,
    starts: Array,
    t_final: float | None = None,
    tolerance: float = ROUGH,
    *,
    keep_paths: bool = False,
    timing: Clock | None = None,
) -> Outcome:
    """Run to `t_final`; without one, for the default horizon and on while a loop progresses."""
    outcome = Outcome(system, starts, keep_paths)
    ending = _UntilJudged(system, starts, t_final, timing, feedback.most_steps)
    driver = _driver(system, feedback, outcome, tolerance, timing)
    driver.run(ending)
    check_endings(system, feedback, outcome)
    if driver.progress.visited:
        system.source.audit.check(*(np.vstack(part) for part in zip(*driver.progress.visited)))
    return outcome


def run_until_plain(
    system: System, feedback: Feedback, starts: Array, *, near: float, keep_paths: bool = False
) -> Outcome:
    """Run roughly until each loop is far beyond a limit, or `near` the set-point and so settled."""
    outcome, ending = Outcome(system, starts, keep_paths), _UntilPlain(system, starts, near)
    _driver(system, feedback, outcome, _PLAIN_TOLERANCE, timing=None).run(ending)
    check_endings(system, feedback, outcome)
    return outcome


def _driver(
    system: System, feedback: Feedback, outcome: Outcome, tolerance: float, timing: Clock | None
) -> Driver:
    inputs: Inputs
    if timing is not None:
        inputs = HeldInputs(system, feedback.control_or_nan, outcome.starts, timing)
    elif not system.timing.is_sampled and not (
        system.dynamics.may_jump or feedback.has_free_jacobian
    ):
        return SwitchingDriver(system, feedback, outcome, tolerance)
    else:
        inputs = ContinuousInputs(feedback, len(outcome.starts))
    return driver_for(system, inputs, outcome, tolerance)


def _period(system: System, timing: Clock | None) -> float | None:
    if timing is not None:
        return timing.period
    return system.timing.sample_time


class _UntilJudged:
    """Ends each loop at its horizon, or when its budget of steps is spent."""

    def __init__(
        self,
        system: System,
        starts: Array,
        t_final: float | None,
        timing: Clock | None,
        most_steps: int,
    ) -> None:
        self.system = system
        self.horizon = Horizon(system, starts, t_final, _period(system, timing))
        self.deadline = self.horizon.deadline
        n_events = 0 if timing is None else 2 * self.horizon.first_deadline / timing.period
        steps = most_steps + n_events + system.dynamics.may_jump * 2 / SLIDING_STEP
        # The steps of a sampled problem are bounded by its deadline.
        self.budget = Budget(len(starts), steps if not system.timing.is_sampled else np.inf)

    def goes_on(self, loops: Array, outcome: Outcome, n_steps: Array) -> Array:
        has_time = self.horizon.has_time(loops, outcome)
        is_spent = self.budget.is_spent(loops, outcome, n_steps, self.deadline[loops])
        outcome.undecided[loops] = has_time & is_spent & ~outcome.settled[loops]
        return has_time & ~is_spent


class _UntilPlain:
    def __init__(self, system: System, starts: Array, near: float) -> None:
        self.system, self.near = system, near
        self.horizon = Horizon(system, starts, t_final=None, period=_period(system, timing=None))
        self.deadline = self.horizon.deadline

    def goes_on(self, loops: Array, outcome: Outcome, n_steps: Array) -> Array:
        has_time = self.horizon.has_time(loops, outcome)
        outcome.settled[loops] = outcome.distance[loops] < self.near
        is_open = ~outcome.settled[loops] & (
            outcome.peaks[loops].max(axis=1, initial=0.0) < _PLAIN_VIOLATION
        )
        if self.system.timing.is_sampled:
            return np.asarray(is_open & has_time)
        n_doublings = np.log2(self.deadline[loops] / self.horizon.first_deadline)
        return np.asarray(is_open & has_time & (n_steps < _MOST_PLAIN_STEPS * (1 + n_doublings)))
