"""Explicit steps for as long as a loop is not stiff, and implicit ones from then on.

The explicit method has a higher order and needs no Jacobian, and so takes half of the time,
or a tenth with many states.
"""

import numpy as np

from .._system import System
from .._utils import Array
from . import dormand_prince
from .driver import Driver, Ending, StepProgress
from .feedback import Feedback
from .outcome import Outcome
from .stages import IntegrationStep
from .timing import ContinuousInputs, Drive, PlainInputs

# Explicit steps are stable up to a stiffness of 3.3. A loop is handed over after so many near that.
_STIFF, _MOST_STIFF_STEPS = 2.5, 8
# So is one that takes very many steps, as along a jump of the law.
_MOST_EXPLICIT_STEPS = 300
# With LQR's fastest pole so many times its slowest, explicit steps are not tried.
_STIFF_POLES = 200
# With long steps the estimate understates the error, and far more so where the rate has a kink.
_CAUTION, _CAUTION_AT_KINKS = 2.0, 40.0


class SwitchingDriver(Driver):
    def __init__(
        self, system: System, feedback: Feedback, outcome: Outcome, tolerance: float
    ) -> None:
        count = len(outcome.starts)
        super().__init__(system, ContinuousInputs(feedback, count), outcome, tolerance)
        # The two take turns at the same closed loops.
        self._explicit = _ExplicitDriver(system, feedback, outcome, tolerance, self.progress)

    def finish(self, loops: Array, ending: Ending) -> None:
        explicit, system, stiff = self._explicit, self.system, loops[:0]
        if np.abs(system.lqr.nominal.poles).max() * system.scales.time_constant > _STIFF_POLES:
            super().finish(loops, ending)
            return
        while loops.size:
            loops = explicit.going_on(loops, ending)
            is_stiff = explicit.n_stiff_steps[loops] >= _MOST_STIFF_STEPS
            is_stiff |= self.progress.n_steps[loops] >= _MOST_EXPLICIT_STEPS
            loops, stiff = loops[~is_stiff], np.append(stiff, loops[is_stiff])
        super().finish(np.sort(stiff), ending)


class _ExplicitDriver(Driver):
    error_order = 5

    def __init__(
        self,
        system: System,
        feedback: Feedback,
        outcome: Outcome,
        tolerance: float,
        progress: StepProgress,
    ) -> None:
        self._inputs = PlainInputs(feedback, len(outcome.starts))
        super().__init__(system, self._inputs, outcome, tolerance, progress)
        self.n_stiff_steps = np.zeros(len(outcome.starts), int)

    def step(self, loops: Array, drive: Drive, X: Array, h: Array) -> IntegrationStep:
        step = dormand_prince.step(self.system, drive, X, h)
        self._inputs.ended_with(step.last_input)
        self.n_stiff_steps[loops] += step.stiffness > _STIFF
        is_rough = _meets_kink(self.system, drive, X, step) | (
            self.system.unsampled.kinks is not None
        )
        caution = np.where(is_rough, _CAUTION_AT_KINKS, _CAUTION)
        return step._replace(error=caution * step.error)


def _meets_kink(system: System, drive: Drive, X: Array, step: IntegrationStep) -> Array:
    """Mark the steps in which an input meets or leaves a limit, or an angle is wrapped."""
    meets = (system.actuator.is_free(drive.U) != system.actuator.is_free(step.last_input)).any(
        axis=1
    )
    if angles := list(system.set_point.periodic):
        unwrapped = system.set_point.offset(X) + step.change[:-1].T
        meets |= (np.abs(unwrapped[:, angles]) > np.pi).any(axis=1)
    return meets
