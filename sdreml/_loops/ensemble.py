"""Many closed loops advanced together, so that each call to the controller takes a stack."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from .._utils.resources import one_blas_thread, row_slices
from .._utils.validation import Array
from ..problems._system import System
from . import rosenbrock
from .feedback import Feedback

# Distances from the equilibrium, in half-widths of the domain.
SETTLED, _LOST = 1e-2, 1e3
_MOST_STEPS = 5000
#: Tolerances. The relative error of a cost is up to twice that, and the time goes as its −⅓ power.
ROUGH, FINE = 1e-3, 3e-5
# Steps for which a controller's Jacobian is kept. A rejected step counts as three.
_JACOBIAN_LIFE = 12
# A loop gets twice the time if LQR's cost-to-go peaked this much lower in the last quarter of its
# time than in the quarter before. A limit cycle or an offset does not pass that for long.
_STILL_FALLING, _MOST_DOUBLINGS = 0.995, 12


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
    return 25 * system.lqr.time_constant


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
) -> Outcome:
    """Run to `t_final`; without one, for the default horizon and on while a loop converges."""
    outcome = Outcome.at_start(starts, keep_paths)
    horizon = t_final or default_horizon(system)
    latest = t_final or horizon * 2**_MOST_DOUBLINGS
    with np.errstate(all="ignore"), one_blas_thread():
        for rows in row_slices(len(starts), 8 * system.n_states**2, 2**22):
            count = rows.stop - rows.start
            loops = _Loops(
                members=np.arange(rows.start, rows.stop),
                h=np.full(count, 1e-4 * horizon),
                deadline=np.full(count, horizon),
                peaks=np.zeros((count, 2)),
                slopes=np.zeros((count, system.n_controls, system.n_states)),
                age=np.full(count, _JACOBIAN_LIFE),
            )
            for _ in range(_MOST_STEPS):
                is_alive = _advance(system, feedback, loops, tolerance, outcome)
                loops = loops.take(is_alive & _has_time(system, loops, latest, outcome))
                if not loops.members.size:
                    break
            outcome.undecided[loops.members] = True
    return outcome


@dataclass(eq=False)
class _Loops:
    """The integrator's state for the loops that still run."""

    members: Array
    h: Array
    deadline: Array
    #: Of LQR's cost-to-go, in the third and the last quarter of the time.
    peaks: Array
    #: The controller's Jacobian, and the steps since it was taken.
    slopes: Array
    age: Array

    def take(self, rows: Array) -> _Loops:
        if rows.all():
            return self
        return _Loops(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})


def _advance(
    system: System, feedback: Feedback, loops: _Loops, tolerance: float, outcome: Outcome
) -> Array:
    """Try one step of each loop, and return which of them are not lost."""
    X, t = outcome.ends[loops.members], outcome.end_time[loops.members]
    # Long steps of an L-stable method would damp an unstable mode.
    h = np.minimum(np.minimum(loops.h, loops.deadline / 16), loops.deadline - t)
    due = (loops.age >= _JACOBIAN_LIFE) | feedback.is_cheap_to_linearize
    U = np.empty(loops.slopes.shape[:2])
    if due.any():
        U[due], loops.slopes[due] = feedback.linearize(X[due])
    if not due.all():
        U[~due] = feedback.control_or_nan(X[~due])
    change, error = rosenbrock.step(system, feedback.control_or_nan, X, h, U, loops.slopes)

    after = X + change[:, :-1]
    size = np.maximum(system.distance(X), system.distance(after))
    state_error = np.abs(error[:, :-1] / system.domain.scale).max(axis=1) / (size + 0.01)
    cost_size = np.abs(outcome.cost[loops.members] + change[:, -1])
    cost_error = np.abs(error[:, -1]) / (cost_size + 1e-6 * (system.typical_cost or 1.0))
    ratio = np.maximum(state_error, cost_error) / tolerance
    ratio[~np.isfinite(ratio)] = np.inf

    good = ratio <= 1
    outcome.record(system, loops.members[good], h[good], U[good], after[good], change[good, -1])
    loops.age = np.where(due, 0, loops.age) + np.where(good, 1, 3)
    loops.h = h * np.clip(0.9 * ratio ** (-1 / 3), 0.2, 5.0)
    is_stuck = (loops.h < 1e-7 * t) | (loops.h < 1e-14 * loops.deadline)
    is_stuck &= t + h * good < loops.deadline * (1 - 1e-12)
    return ~(is_stuck | (good & (system.distance(after) > _LOST)) | np.isnan(U).any(axis=1))


def _has_time(system: System, loops: _Loops, latest: float, outcome: Outcome) -> Array:
    """Judge the loops that are at their deadline, and move it for those that still converge."""
    X, share = outcome.ends[loops.members], outcome.end_time[loops.members] / loops.deadline
    quarters = np.column_stack([(share >= 0.5) & (share <= 0.75), share > 0.75])
    loops.peaks = np.maximum(loops.peaks, quarters * np.abs(system.lqr_cost(X))[:, None])
    is_due = share >= 1 - 1e-12
    outcome.settled[loops.members] = is_settled = is_due & (system.distance(X) <= SETTLED)
    is_falling = loops.peaks[:, 1] < _STILL_FALLING * loops.peaks[:, 0]
    runs_on = is_due & ~is_settled & is_falling & (loops.deadline < latest)
    loops.deadline[runs_on] *= 2
    loops.peaks[runs_on] = 0
    return ~is_due | runs_on
