"""The floating-point estimates that differ between continuous and discrete time.

They are the untrusted counterpart of `_trusted/time_domain.py`. `rates` stands for ż in continuous
time and for z⁺ − z in discrete time, and J is its Jacobian.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..._utils import Array
from .._trusted.loop import ClosedLoop
from .._trusted.lyapunov import Lyapunov
from .._trusted.time_domain import CONTINUOUS, DISCRETE, TimeDomain

if TYPE_CHECKING:  # verifying a certificate needs no torch
    from torch import Tensor

    #: Maps points and rates to L = log V, and to the derivative of L along any rates.
    LogLyapunov = Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor]]

# The step of the central difference of log V, relative to |z|.
_RELATIVE_STEP = 1e-6


class TimeDomainEstimates(Protocol):
    def slowest_decay(self, poles: Array) -> float:
        """Return the decay rate of the slowest mode, given the eigenvalues of J."""

    def solve_lyapunov(self, J: Array, Q: Array, min_decay: float) -> Array:
        """Solve the Lyapunov equation for P, with the poles shifted by the rate `min_decay`."""

    def visited(self, Z: Array, rates: Array) -> Array:
        """Return the stack (·, N, n) of the points that must lie in the working box."""

    def log_change(self, lyapunov: Lyapunov, Z: Array, rates: Array) -> Array:
        """Return the derivative of log V along the closed loop, or its change in one step."""

    def training_change(
        self, network: LogLyapunov, Z: Tensor, rates: Tensor, time_scales: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return L, and its change over the time scale of each point."""


class ContinuousTimeEstimates:
    def slowest_decay(self, poles: Array) -> float:
        return float(-poles.real.max())

    def solve_lyapunov(self, J: Array, Q: Array, min_decay: float) -> Array:
        from scipy.linalg import solve_continuous_lyapunov

        return solve_continuous_lyapunov((J + min_decay * np.eye(len(J))).T, -Q)

    def visited(self, Z: Array, rates: Array) -> Array:
        return np.array([Z])

    def log_change(self, lyapunov: Lyapunov, Z: Array, rates: Array) -> Array:
        h = _RELATIVE_STEP * np.linalg.norm(Z, axis=1) / (np.linalg.norm(rates, axis=1) + 1e-300)
        step = h[:, None] * rates
        return (lyapunov.log_value(Z + step) - lyapunov.log_value(Z - step)) / (2 * h)

    def training_change(
        self, network: LogLyapunov, Z: Tensor, rates: Tensor, time_scales: Tensor
    ) -> tuple[Tensor, Tensor]:
        return network(Z, rates * time_scales[:, None])


class DiscreteTimeEstimates:
    def slowest_decay(self, poles: Array) -> float:
        return float(1 - np.abs(1 + poles).max())

    def solve_lyapunov(self, J: Array, Q: Array, min_decay: float) -> Array:
        from scipy.linalg import solve_discrete_lyapunov

        identity = np.eye(len(J))
        shifted = J + min_decay * (identity + J)
        return solve_discrete_lyapunov((identity + shifted).T, Q)

    def visited(self, Z: Array, rates: Array) -> Array:
        return np.array([Z, Z + rates])

    def log_change(self, lyapunov: Lyapunov, Z: Array, rates: Array) -> Array:
        return lyapunov.log_value(Z + rates) - lyapunov.log_value(Z)

    def training_change(
        self, network: LogLyapunov, Z: Tensor, rates: Tensor, time_scales: Tensor
    ) -> tuple[Tensor, Tensor]:
        L, later = network(Z, None)[0], network(Z + rates, None)[0]
        return L, (later - L) * time_scales


_ESTIMATES: dict[TimeDomain, TimeDomainEstimates] = {
    CONTINUOUS: ContinuousTimeEstimates(),
    DISCRETE: DiscreteTimeEstimates(),
}


def estimates_for(closed_loop: ClosedLoop) -> TimeDomainEstimates:
    return _ESTIMATES[closed_loop.model.time_domain]
