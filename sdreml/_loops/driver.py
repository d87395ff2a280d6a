"""Advance many closed loops together, so that each call of the model or a law takes a stack."""

from typing import Protocol

import numpy as np

from .._system import System
from .._utils import Array, one_blas_thread, row_slices
from .._utils.deadline import tick
from . import rosenbrock
from .outcome import SETTLED, Outcome, Stride
from .peaks import peaks_within
from .stages import IntegrationStep
from .timing import Drive, Inputs

#: Tolerances. The relative error of a cost is up to twice that, and the time goes as its −⅓ power.
ROUGH, FINE = 1e-3, 3e-5
# A step may be this share of the time to the deadline: longer ones of an L-stable method would
# damp an unstable mode. The first is far shorter.
_LONGEST_STEP, _FIRST_STEP = 1 / 16, 1e-4
# The usual control of the step: aim a little below the tolerance, and change by bounded factors.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 5.0
# Errors of the cost count relative to it, but to no less than this share of a typical one.
_LEAST_COST = 1e-6
# LQR's cost-to-go may understate a loop's own by this factor.
_CAUTION = 10.0
# A loop is lost so many half-widths of the domain away, or when its steps shrink below these
# shares of its time and of its deadline.
LOST, _STUCK, _STUCK_AT_FIRST = 1e3, 1e-7, 1e-14
# After so many steps, a loop on a rough plant is taken to slide along a jump.
_SLIDING_FROM = 1500
#: It then gets steps of at least this share of its deadline, whatever their error.
SLIDING_STEP = 2e-4


class Ending(Protocol):
    """Decides when each loop ends, and marks in the outcome how."""

    #: The time that no step of each loop passes.
    deadline: Array

    def goes_on(self, loops: Array, outcome: Outcome, n_steps: Array) -> Array:
        """Mark the loops that are to take another step."""


class StepProgress:
    """How far the integration of each closed loop has come. Two drivers may share one."""

    def __init__(self, count: int) -> None:
        #: The next step's length, or NaN before the first.
        self.h = np.full(count, np.nan)
        #: Steps that no event has forced.
        self.n_steps = np.zeros(count, int)
        #: States and inputs from ever fewer of the steps, at which to audit the model's graph.
        self.visited: list[tuple[Array, Array]] = []


class Driver:
    """Chooses the steps of all loops of an outcome. `loops` are the numbers of some of them."""

    #: The power of the step's length that its estimated error goes with.
    error_order = 3

    def __init__(
        self,
        system: System,
        inputs: Inputs,
        outcome: Outcome,
        tolerance: float,
        progress: StepProgress | None = None,
    ) -> None:
        self.system, self.inputs, self.outcome, self.tolerance = system, inputs, outcome, tolerance
        count = len(outcome.starts)
        self.progress = progress or StepProgress(count)
        self.is_sliding = np.zeros(count, bool)
        self._n_calls = 0

    def run(self, ending: Ending) -> None:
        count, n = len(self.progress.h), self.system.n_states
        with np.errstate(all="ignore"), one_blas_thread():
            for rows in row_slices(count, 8 * n**2, 2**22):
                self.finish(np.arange(count)[rows], ending)

    def finish(self, loops: Array, ending: Ending) -> None:
        while loops.size:
            loops = self.going_on(loops, ending)

    def going_on(self, loops: Array, ending: Ending) -> Array:
        """Advance the loops by one step, and return those that are to take another."""
        loops = loops[self.advance(loops, ending.deadline[loops])]
        return loops[ending.goes_on(loops, self.outcome, self.progress.n_steps[loops])]

    def step(self, loops: Array, drive: Drive, X: Array, h: Array) -> IntegrationStep:
        return rosenbrock.step(self.system, drive, X, h)

    def note_visit(self, X: Array, U: Array) -> None:
        self._n_calls += 1
        if self._n_calls > len(self.progress.visited) ** 2 / 4:
            self.progress.visited.append((X, U))

    def advance(self, loops: Array, deadline: Array) -> Array:
        """Try one step of each loop, and return which of them are not lost."""
        tick()
        system, outcome = self.system, self.outcome
        X, t = outcome.ends[loops], outcome.end_time[loops]
        drive = self.inputs.drive(loops, X, t)
        self.note_visit(X, drive.U)
        least = SLIDING_STEP * deadline * self.is_sliding[loops]
        wanted = np.where(
            np.isnan(self.progress.h[loops]), _FIRST_STEP * deadline, self.progress.h[loops]
        )
        wanted = np.clip(wanted, least, _LONGEST_STEP * deadline)
        h = np.minimum(wanted, np.minimum(drive.longest_step, deadline - t))
        step = self.step(loops, drive, X, h)

        after = system.layout.shifted(X, step.change[:-1].T)
        measured = outcome.gauge.read(loops, after)
        size = np.maximum(outcome.distance[loops], measured.distance) + SETTLED
        state_error = np.abs(step.error[:-1] / system.domain.scale[:, None]).max(axis=0) / size
        state_error *= self._importance(loops)
        cost_size = np.abs(outcome.cost[loops] + step.change[-1])
        cost_size += _LEAST_COST * (system.scales.typical_cost or 1.0)
        ratio = np.maximum(state_error, np.abs(step.error[-1]) / cost_size) / self.tolerance
        peaks = peaks_within(system, drive, X, step, h, outcome.peaks[loops], self.tolerance)
        ratio = np.maximum(ratio, peaks.coarseness)
        ratio[~np.isfinite(ratio)] = np.inf
        good = (ratio <= 1) | ((h <= least) & (ratio < np.inf))
        stride = Stride(loops, h, after, step.change[-1], drive.U, step.last_input, peaks.values)
        outcome.record(system, stride, measured, is_taken=good)
        self.inputs.stepped(loops, good)

        was_cut = good & (h < wanted)
        self.progress.n_steps[loops] += ~was_cut
        proposed = h * np.clip(
            _SAFETY * ratio ** (-1 / self.error_order), _LEAST_FACTOR, _MOST_FACTOR
        )
        self.progress.h[loops] = np.where(was_cut, np.maximum(proposed, wanted), proposed)
        shortest = np.maximum(_STUCK * t, _STUCK_AT_FIRST * deadline)
        is_stuck = np.maximum(self.progress.h[loops], least * good) < shortest
        if system.dynamics.may_jump:
            # On a plant that may jump, that is no sign of a blow-up.
            self.is_sliding[loops] |= is_stuck | (self.progress.n_steps[loops] > _SLIDING_FROM)
            is_stuck &= ratio == np.inf
        is_far = outcome.have_escaped(loops, LOST)
        return ~(is_stuck | is_far | np.isnan(drive.U).any(axis=1))

    def _importance(self, loops: Array) -> Array | float:
        """Return the share of the cost that is still to come, which an error of the state changes.

        Counting errors by it saves a fifth of the steps. A limit may yet be met at any time.
        """
        if self.system.constraints is not None:
            return 1.0
        to_go = self.outcome.to_go[loops] + 1e-300
        # A wasteful law spends far more than LQR would, before and after.
        whole = np.minimum(
            to_go + np.abs(self.outcome.cost[loops]), self.outcome.first_to_go[loops] + 1e-300
        )
        share = _CAUTION * to_go / whole
        return np.minimum(np.maximum(share, self.tolerance / ROUGH), 1.0)
