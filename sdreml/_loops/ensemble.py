"""Many closed loops advanced together, so that each call to the controller takes a stack."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._system.system import System
from .._utils.resources import one_blas_thread, row_slices
from .._utils.validation import Array
from . import rosenbrock
from .feedback import Feedback
from .timing import ContinuousInputs, HeldInputs, Timing

# Distances from the equilibrium, in half-widths of the domain.
SETTLED, _LOST = 1e-2, 1e3
_MOST_STEPS = 5000
#: Tolerances. The relative error of a cost is up to twice that, and the time goes as its −⅓ power.
ROUGH, FINE = 1e-3, 3e-5
# After so many steps, a loop on a rough plant is taken to slide along a jump. It then gets steps
# of at least this share of the horizon, whatever their error.
_SLIDING_FROM, _LEAST_STEP = 1500, 2e-4
# A sampled loop ends early once it has stayed this near for one time constant.
_CALM = 1e-4
# A loop advances if its time grows by this factor.
_PROGRESS = 1.1
# A loop gets twice the time if LQR's cost-to-go peaked this much lower in the last quarter of its
# time than in the quarter before. A limit cycle or an offset does not pass that for long.
_STILL_FALLING, _MOST_DOUBLINGS = 0.995, 12
# Under real conditions a body that sticks still creeps, and every sample takes a step.
_CLEARLY_FALLING, _MOST_REAL_DOUBLINGS = 0.9, 3


@dataclass(frozen=True, eq=False)
class Outcome:
    """One entry for each loop."""

    cost: Array
    #: Where and when it ended.
    ends: Array
    end_time: Array
    settled: Array
    #: Still in range when the step budget ran out, so that nothing is known.
    undecided: Array
    #: The time for which some input was at a limit, and the time spent away from the equilibrium.
    saturated_time: Array
    moving_time: Array
    #: The least and the greatest value of each state.
    lowest: Array
    highest: Array
    #: The same, over the last quarter of the time alone.
    late_lowest: Array
    late_highest: Array
    #: Whether it ran until its time was up, settled or not.
    finished: Array
    #: The states stepped through while away from the equilibrium, if asked for.
    paths: list[list[Array]]

    @classmethod
    def at_start(cls, starts: Array, keep_paths: bool = False) -> Outcome:
        count = len(starts)
        return cls(
            cost=np.zeros(count),
            ends=starts.copy(),
            end_time=np.zeros(count),
            settled=np.zeros(count, bool),
            undecided=np.zeros(count, bool),
            saturated_time=np.zeros(count),
            moving_time=np.zeros(count),
            lowest=starts.copy(),
            highest=starts.copy(),
            late_lowest=np.full(starts.shape, np.inf),
            late_highest=np.full(starts.shape, -np.inf),
            finished=np.zeros(count, bool),
            paths=[[] for _ in range(count)] if keep_paths else [],
        )

    def record(
        self, system: System, members: Array, h: Array, U: Array, X: Array, cost: Array
    ) -> None:
        """Take in one step of `members`, which began under the inputs U and ended at X."""
        before = self.ends[members]
        moving = system.distance(before) > SETTLED
        self.moving_time[members] += h * moving
        self.saturated_time[members] += h * (moving & ~system.is_free(U).all(axis=1))
        if self.paths:
            for member, x in zip(members[moving], before[moving]):
                self.paths[member].append(x)
        self.cost[members] += cost
        self.ends[members] = X
        self.end_time[members] += h
        self.lowest[members] = np.minimum(self.lowest[members], X)
        self.highest[members] = np.maximum(self.highest[members], X)


def default_horizon(system: System) -> float:
    """Return 25 time constants of LQR's slowest pole."""
    return 25 * system.time_constant


def total_costs(system: System, outcome: Outcome) -> Array:
    """Return the costs over the infinite horizon; infinite for a loop that has not settled."""
    return np.where(outcome.settled, outcome.cost + system.lqr_cost(outcome.ends), np.inf)


def run_ensemble(
    system: System,
    feedback: Feedback,
    starts: Array,
    t_final: float | None = None,
    tolerance: float = ROUGH,
    keep_paths: bool = False,
    *,
    timing: Timing | None = None,
) -> Outcome:
    """Run to `t_final`; without one, for the default horizon and on while a loop converges."""
    outcome = Outcome.at_start(starts, keep_paths)
    with np.errstate(all="ignore"), one_blas_thread():
        for rows in row_slices(len(starts), 8 * system.n_states**2, 2**22):
            _Batch(system, feedback, outcome, rows, t_final, tolerance, timing).run()
    return outcome


class _Batch:
    """Integrates some rows of an Outcome. `loops` are the numbers of those that still run."""

    def __init__(
        self,
        system: System,
        feedback: Feedback,
        outcome: Outcome,
        rows: slice,
        t_final: float | None,
        tolerance: float,
        timing: Timing | None,
    ) -> None:
        self.system, self.outcome, self.tolerance, self.first = (
            system,
            outcome,
            tolerance,
            rows.start,
        )
        count, horizon = rows.stop - rows.start, t_final or default_horizon(system)
        is_real = timing is not None or system.dynamics.may_jump
        self.falling = _CLEARLY_FALLING if is_real else _STILL_FALLING
        self.latest = t_final or horizon * 2 ** (
            _MOST_REAL_DOUBLINGS if is_real else _MOST_DOUBLINGS
        )
        self.inputs: ContinuousInputs | HeldInputs
        if timing is None:
            self.inputs = ContinuousInputs(system, feedback, count)
        else:
            self.inputs = HeldInputs(system, feedback, outcome.ends[rows], timing, horizon)
        self.h, self.deadline = np.full(count, 1e-4 * horizon), np.full(count, horizon)
        #: Steps that no event has forced.
        self.n_steps = np.zeros(count, int)
        #: Of LQR's cost-to-go, in the third and the last quarter of the time.
        self.peaks = np.zeros((count, 2))
        self.last_stirred = np.zeros(count)
        self.patience = None if system.dynamics.may_jump else feedback.patience
        #: The step count and the time at which each loop last made progress.
        self.marked_steps, self.marked_time = np.zeros(count, int), np.zeros(count)

    def run(self) -> None:
        loops = np.arange(len(self.h))
        budget = (
            _MOST_STEPS + self.inputs.n_events + 2 / _LEAST_STEP * self.system.dynamics.may_jump
        )
        while loops.size:
            loops = loops[self._advance(loops)]
            loops = loops[self._has_time(loops)]
            is_spent = (self.n_steps[loops] >= budget) | self._is_crawling(loops)
            self.outcome.undecided[self.first + loops[is_spent]] = True
            loops = loops[~is_spent]

    def _advance(self, loops: Array) -> Array:
        """Try one step of each loop, and return which of them are not lost."""
        system, outcome, members = self.system, self.outcome, self.first + loops
        X, t, deadline = outcome.ends[members], outcome.end_time[members], self.deadline[loops]
        drive = self.inputs.drive(loops, X, t)
        least = (
            _LEAST_STEP
            * deadline
            * (system.dynamics.may_jump & (self.n_steps[loops] > _SLIDING_FROM))
        )
        # Long steps of an L-stable method would damp an unstable mode.
        wanted = np.minimum(np.maximum(self.h[loops], least), deadline / 16)
        h = np.minimum(wanted, np.minimum(drive.longest_step, deadline - t))
        change, error = rosenbrock.step(system, drive.control, X, h, drive.U, drive.jacobian)

        after = system.shifted(X, change[:, :-1])
        size = np.maximum(system.distance(X), system.distance(after))
        state_error = np.abs(error[:, :-1] / system.domain.scale).max(axis=1) / (size + 0.01)
        cost_size = np.abs(outcome.cost[members] + change[:, -1])
        cost_error = np.abs(error[:, -1]) / (cost_size + 1e-6 * (system.typical_cost or 1.0))
        ratio = np.maximum(state_error, cost_error) / self.tolerance
        ratio[~np.isfinite(ratio)] = np.inf

        good = (ratio <= 1) | ((h <= least) & (ratio < np.inf))
        outcome.record(system, members[good], h[good], drive.U[good], after[good], change[good, -1])
        self.inputs.stepped(loops, good)
        was_cut = good & (h < wanted)
        self.n_steps[loops] += ~was_cut
        proposed = h * np.clip(0.9 * ratio ** (-1 / 3), 0.2, 5.0)
        self.h[loops] = np.where(was_cut, np.maximum(proposed, wanted), proposed)
        is_stuck = np.maximum(self.h[loops], least * good) < np.maximum(1e-7 * t, 1e-14 * deadline)
        if system.dynamics.may_jump:
            # On a plant that may jump, that is no sign of a blow-up.
            self.n_steps[loops[is_stuck & (ratio < np.inf)]] += _SLIDING_FROM
            is_stuck &= ratio == np.inf
        is_far = good & (system.distance(after) > _LOST)
        return ~(is_stuck | is_far | np.isnan(drive.U).any(axis=1))

    def _is_crawling(self, loops: Array) -> Array:
        if self.patience is None:
            return np.zeros(len(loops), bool)
        t = self.outcome.end_time[self.first + loops]
        has_advanced = t > _PROGRESS * self.marked_time[loops]
        advanced = loops[has_advanced]
        self.marked_steps[advanced], self.marked_time[advanced] = (
            self.n_steps[advanced],
            t[has_advanced],
        )
        return self.n_steps[loops] - self.marked_steps[loops] > self.patience

    def _has_time(self, loops: Array) -> Array:
        """Judge the loops that are at their deadline, and move it for those that still converge."""
        system, outcome, members = self.system, self.outcome, self.first + loops
        X, t = outcome.ends[members], outcome.end_time[members]
        share, distance = t / self.deadline[loops], system.distance(X)
        is_late = share > 0.75
        if (share >= 0.5).any():
            quarters = np.column_stack([(share >= 0.5) & ~is_late, is_late])
            self.peaks[loops] = np.maximum(
                self.peaks[loops], quarters * np.abs(system.lqr_cost(X))[:, None]
            )
            late = members[is_late]
            outcome.late_lowest[late] = np.minimum(outcome.late_lowest[late], X[is_late])
            outcome.late_highest[late] = np.maximum(outcome.late_highest[late], X[is_late])

        is_due = share >= 1 - 1e-12
        if self.inputs.n_events:
            self.last_stirred[loops[distance > _CALM]] = t[distance > _CALM]
            is_due |= t - self.last_stirred[loops] > system.time_constant
        outcome.settled[members] = is_settled = is_due & (distance <= SETTLED)
        is_falling = self.peaks[loops, 1] < self.falling * self.peaks[loops, 0]
        runs_on = is_due & ~is_settled & is_falling & (self.deadline[loops] < self.latest)
        outcome.finished[members] = is_due & ~runs_on
        self.deadline[loops[runs_on]] *= 2
        self.peaks[loops[runs_on]] = 0
        outcome.late_lowest[members[runs_on]], outcome.late_highest[members[runs_on]] = (
            np.inf,
            -np.inf,
        )
        return ~is_due | runs_on
