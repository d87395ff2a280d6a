"""The linearised closed loop: its leading pole, and its margins in sample time and delay."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from .._loops.feedback import STEP, Feedback, SDREFeedback
from .._loops.timing import Clock
from .._system import System
from .._system.linearization import slowest_real_pole
from .._system.plant import Plant
from .._utils import Array
from .._utils.differences import central_jacobian

# Sample times are scanned in steps of this ratio, so a narrow unstable interval can be missed.
_SCAN_RATIO = 1.08
_N_FREQUENCIES = 400
# Delayed inputs beyond this number are merged, since each enlarges the closed-loop matrix.
_MAX_PENDING = 100


@dataclass(frozen=True, eq=False)
class LinearLoop:
    """δẋ = A·δx + B·δu + residual under δu = K·δx, in half-widths of the domain."""

    A: Array
    B: Array
    K: Array
    residual: Array
    #: For each input that is at a limit in steady state, +1 (upper) or −1 (lower); otherwise 0.
    #: K is then the gain on the side where the input is unsaturated.
    limit_side: Array

    @property
    def is_known(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.A, self.B, self.K))

    def leading_pole(self, clock: Clock | None = None) -> float:
        """Return the largest real part of the poles; with sampling, the equivalent growth rate."""
        if not self.is_known:
            return np.nan
        if clock is None:
            return float(np.linalg.eigvals(self.A + self.B @ self.K).real.max())
        return self._growth(clock)

    def saturated_pole(self) -> float:
        """Return the leading real pole with the inputs saturated; NaN if none is at a limit.

        Complex poles are ignored, since an oscillating mode leaves the saturated side.
        """
        if not (self.limit_side.any() and self.is_known):
            return np.nan
        is_saturated = self.limit_side != 0
        choices = [is_saturated, *np.eye(len(is_saturated), dtype=bool)[is_saturated]]
        return max(
            slowest_real_pole(self.A + self.B[:, ~saturated] @ self.K[~saturated])
            for saturated in choices
        )

    def can_saturate(self, low: Array, high: Array) -> bool:
        """Whether some δx between `low` and `high` pushes an input against its limit."""
        push = self.limit_side[:, None] * self.K
        return bool(
            (
                np.maximum(push * low, push * high).sum(axis=1) > 1e-6 * np.abs(push).sum(axis=1)
            ).any()
        )

    def offset(self) -> float:
        """Return the steady-state offset from the set-point."""
        if not self.is_known:
            return np.nan
        shift = np.linalg.lstsq(self.A + self.B @ self.K, self.residual, rcond=None)[0]
        return float(np.abs(shift).max())

    def max_sample_time(self) -> float:
        """Return the shortest period at which a zero-order hold makes the closed loop unstable."""
        if not self.leading_pole() < 0:
            return 0.0 if self.is_known else np.nan
        decays = np.linalg.eigvals(self.A).real
        slowest = -decays[decays < 0].max(initial=self.leading_pole())
        # Begin well below the delay margin and the slowest time constant, where a hold is safe.
        stable, period = 0.0, min(0.1 * self.max_delay(), 0.01 / slowest)
        while period < 1e3 / slowest:
            if self._growth(Clock(period, 0.0)) >= 0:
                return bisect(lambda T: self._growth(Clock(T, 0.0)) < 0, stable, period)
            stable, period = period, period * _SCAN_RATIO
        return math.inf

    def max_delay(self) -> float:
        """Return the delay margin: the smallest delay d that puts a pole at some jω.

        An eigenvalue of K(jω − A)⁻¹B is then exp(jωd).
        """
        if not self.leading_pole() < 0:
            return 0.0 if self.is_known else np.nan
        open_poles, closed = np.linalg.eigvals(self.A), self.A + self.B @ self.K
        highest = 2 * (np.linalg.norm(self.A, 2) + np.linalg.norm(self.B @ self.K, 2))
        grid = np.geomspace(1e-3 * np.abs(np.linalg.eigvals(closed)).min(), highest, _N_FREQUENCIES)
        # A lightly damped mode has a resonance too narrow for the grid.
        grid = np.unique([*grid, *(open_poles.imag[open_poles.imag > grid[0]] * (1 + 1e-7))])
        counts = [self._n_gains_above_one(omega) for omega in grid]
        delays = [math.inf]
        for i in np.flatnonzero(np.diff(counts)):
            for level in range(min(counts[i : i + 2]), max(counts[i : i + 2])):
                omega = self._crossing(level, grid[i], grid[i + 1])
                gains = self._gains(omega)
                crossing = gains[np.abs(np.abs(gains) - 1).argmin()]
                delays.append(np.angle(crossing) % (2 * np.pi) / omega)
        return float(min(delays))

    def _crossing(self, level: int, low: float, high: float) -> float:
        is_above = self._n_gains_above_one(low) > level
        return bisect(lambda w: (self._n_gains_above_one(w) > level) == is_above, low, high)

    def _gains(self, omega: float) -> Array:
        response = np.linalg.solve(1j * omega * np.eye(len(self.A)) - self.A, self.B)
        return np.linalg.eigvals(self.K @ response)

    def _n_gains_above_one(self, omega: float) -> int:
        return int((np.abs(self._gains(omega)) > 1).sum())

    def _flow(self, time: float) -> tuple[Array, Array]:
        n, m = self.B.shape
        both = expm(time * np.block([[self.A, self.B], [np.zeros((m, n + m))]]))
        return both[:n, :n], both[:n, n:]

    @property
    def _n_remembered(self) -> int:
        """The number of its earlier outputs that the law reads."""
        return 0

    def _newest_input(self, size: int) -> Array:
        return self.K @ np.eye(len(self.A), size)

    def _growth(self, clock: Clock) -> float:
        """Return the growth rate ln ρ / period of the sampled closed loop.

        ρ is the spectral radius of the transition matrix of x and the delayed inputs.
        """
        (n, m), period, delay = self.B.shape, clock.period, clock.delay
        if delay > max(_MAX_PENDING / m, 3 * self._n_remembered) * period:
            # Use a longer period, with the same mean delay.
            longer = max(period, delay * m / _MAX_PENDING / 2)
            period, delay = longer, max(0.0, delay - (longer - period) / 2)
        whole = int(delay / period + 1e-9)
        remainder = max(0.0, delay - whole * period)

        after, by_newer = self._flow(period - remainder)
        before, by_older = self._flow(remainder)
        size = n + m * max(whole + 1, self._n_remembered)
        # Row block j of `inputs` gives the input that was computed j periods ago.
        newest, older = self._newest_input(size), np.eye(size - n, size, k=n)
        inputs = np.vstack([newest, older]).reshape(-1, m, size)
        unforced = after @ before @ np.eye(n, size)
        state = unforced + after @ by_older @ inputs[whole + 1] + by_newer @ inputs[whole]
        matrix = np.vstack([state, *inputs[:-1]])
        if not np.isfinite(matrix).all():
            return math.inf
        return math.log(np.abs(np.linalg.eigvals(matrix)).max() + 1e-300) / period


def linearize(system: System, law: Feedback, equilibria: Array) -> list[LinearLoop]:
    """Linearise the closed loop at each equilibrium."""
    U, jacobian, limit_side = linearize_law(system, law, equilibria)
    A, B, residual = linearize_model(system, equilibria, U)
    return [
        LinearLoop(*parts)
        for parts in zip(A, B, jacobian * system.domain.scale, residual, limit_side)
    ]


def linearize_law(system: System, law: Feedback, equilibria: Array) -> tuple[Array, Array, Array]:
    """Return u, its Jacobian on the unsaturated side, and which limit each input is at."""
    scale = system.domain.scale
    U, jacobian = law.linearize(equilibria)
    if not isinstance(law, SDREFeedback):
        # Richardson extrapolation removes the h² term, by which a cubic law would look linear.
        coarse = central_jacobian(law.control_or_nan, equilibria, 2 * STEP * scale)
        jacobian = (4 * jacobian - coarse) / 3
    limit_side = _limit_sides(system, equilibria, U)
    if limit_side.any():
        # At the kink of a clipped law, a central difference is half the slope, to first order.
        near, far = (
            central_jacobian(law.control_or_nan, equilibria, k * STEP * scale) for k in (1, 2)
        )
        jacobian = np.where(limit_side[..., None] != 0, 2 * (2 * near - far), jacobian)
    return U, jacobian, limit_side


def linearize_model(system: System, equilibria: Array, U: Array) -> tuple[Array, Array, Array]:
    scale, dynamics = system.domain.scale, system.dynamics
    inputs = np.where(np.isfinite(U), U, system.set_point.control_at(equilibria))
    beside = dynamics.beside_jumps(equilibria) if isinstance(dynamics, Plant) else equilibria
    A = dynamics.state_jacobian(beside, inputs) * scale / scale[:, None]
    B = dynamics.input_jacobian(beside, inputs) / scale[:, None]
    residual = dynamics.rates(equilibria, inputs) / scale
    return A, B, residual


def _limit_sides(system: System, equilibria: Array, U: Array) -> Array:
    if system.limits is None:
        return np.zeros(U.shape)
    steady_input = system.set_point.control_rows(equilibria)
    nearby = 1e-6 * system.scales.input_scale
    on_low, on_high = (
        np.abs([U - side, steady_input - side]).max(axis=0) <= nearby
        for side in system.limits.sides
    )
    return 1.0 * on_high - on_low


def bisect(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Return where `holds` turns false, between `low` and `high`."""
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return (low + high) / 2
