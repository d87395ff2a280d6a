"""The linearised closed loop of a sampled problem, and its margins in sample time and delay."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._loops.feedback import Feedback
from .._loops.timing import Clock
from .._system import System
from .._system.linearization import slowest_real_pole
from .._system.timing import Sampling
from .._utils import Array
from ._margins import LinearLoop, bisect, linearize_law, linearize_model

# Margins are scanned in steps of this ratio, up to this many closed-loop time constants.
_SCAN_RATIO, _MAX_TIME_CONSTANTS = 1.1, 100


@dataclass(frozen=True, eq=False)
class SampledLoop(LinearLoop):
    """An ODE under a zero-order hold, with δuₖ = K·δxₖ + by_previous·(δuₖ₋₁, δuₖ₋₂, …).

    A and B are those of the plant before sampling.
    """

    by_previous: Array
    sampling: Sampling = field(kw_only=True)

    def leading_pole(self, clock: Clock | None = None) -> float:
        return super().leading_pole(Clock(self.sampling.period, self.sampling.delay))

    def saturated_pole(self) -> float:
        is_free = self.limit_side == 0
        if is_free.all() or not self.is_known:
            return np.nan
        return slowest_real_pole(self.A + self.B[:, is_free] @ self._steady_gain[is_free])

    def offset(self) -> float:
        return LinearLoop(
            self.A, self.B, self._steady_gain, self.residual, self.limit_side
        ).offset()

    def max_sample_time(self) -> float:
        """Return the longest stable sample time, with the same gains and delay."""
        period, delay = self.sampling.period, self.sampling.delay
        return self._last_stable(lambda T: self._growth(Clock(T, delay)) < 0, period)

    def max_delay(self) -> float:
        """Return the longest stable delay, at the problem's sample time."""
        period, delay = self.sampling.period, self.sampling.delay
        return self._last_stable(lambda d: self._growth(Clock(period, d)) < 0, delay)

    def _last_stable(self, is_stable: Callable[[float], bool], time: float) -> float:
        if not (pole := self.leading_pole()) < 0:
            return 0.0 if self.is_known else np.nan
        period = self.sampling.period
        while time < _MAX_TIME_CONSTANTS * max(period, -1 / pole):
            time, stable = max(_SCAN_RATIO * time, time + period / 8), time
            if not is_stable(time):
                return bisect(is_stable, stable, time)
        return math.inf

    @property
    def _steady_gain(self) -> Array:
        m = len(self.K)
        memory = np.eye(m) - self.by_previous.reshape(m, -1, m).sum(axis=1)
        return np.linalg.lstsq(memory, self.K, rcond=None)[0] if self.is_known else self.K

    def _newest_input(self, size: int) -> Array:
        remembered = np.eye(self.by_previous.shape[1], size, k=len(self.A))
        return super()._newest_input(size) + self.by_previous @ remembered

    @property
    def _n_remembered(self) -> int:
        return self.by_previous.shape[1] // len(self.K)


class DiscreteTimeLoop(SampledLoop):
    """The same for a discrete-time model, x⁺ = x + T·(A·x + B·u)."""

    def max_sample_time(self) -> float:
        """Return NaN, since the model is defined at one sample time only."""
        return np.nan

    def max_delay(self) -> float:
        """Return the longest stable delay that is a whole number of samples."""
        period, delay = self.sampling.period, self.sampling.delay
        first_unstable = self._last_stable(
            lambda d: self._growth(Clock(period, period * math.floor(d / period))) < 0, delay
        )
        return period * max(np.round(first_unstable / period) - 1, 0)

    def _flow(self, time: float) -> tuple[Array, Array]:
        return np.eye(len(self.A)) + time * self.A, time * self.B


def linearize_sampled(
    loop_class: type[SampledLoop], system: System, law: Feedback, equilibria: Array
) -> list[LinearLoop]:
    model, (U, jacobian, limit_side) = system.unsampled, linearize_law(system, law, equilibria)
    A, B, residual = linearize_model(model, system.layout.plant_rows(equilibria), U)
    K, by_previous = np.split(jacobian, [model.n_states], axis=2)
    by_previous = by_previous if by_previous.size else np.zeros((*U.shape, U.shape[1]))
    newest_first = by_previous.reshape(*U.shape, -1, U.shape[1])[:, :, ::-1].reshape(*U.shape, -1)
    members = zip(A, B, K * model.domain.scale, residual, limit_side, newest_first)
    return [loop_class(*parts, sampling=system.flow.sampling) for parts in members]
