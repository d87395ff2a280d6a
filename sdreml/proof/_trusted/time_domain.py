"""The conditions of the theorem that differ between continuous and discrete time.

`rate` stands for ż in continuous time, and for z⁺ − z in discrete time.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..._utils import Array
from .functions import FUNCTIONS
from .laws import LawBounds
from .lyapunov import Lyapunov
from .tape import Slots

# Covers the rounding of LAPACK's eigenvalues and norms, relative to the size of the matrix.
_LAPACK_ROUNDING = 1e-9


class LyapunovChange(NamedTuple):
    #: Negative exactly where V decreases.
    change: Slots
    #: N(z), the network's part of log V.
    network: Slots
    #: Marks the boxes from which the state cannot jump out of the working box.
    stays_inside: Array | np.bool_


class TimeDomain(Protocol):
    def enclose_change(
        self, bounds: LawBounds, lyapunov: Lyapunov, rate: Slots, squared: Slots
    ) -> LyapunovChange:
        """Enclose the change of V on the tape's boxes of z. `squared` is |z|²."""

    def contraction_rate(self, middle: Array, radius: Array) -> float:
        """Return a lower bound on μ, valid for every Jacobian of `rate` in middle ± radius."""


@dataclass(frozen=True)
class ContinuousTimeDomain:
    def enclose_change(
        self, bounds: LawBounds, lyapunov: Lyapunov, rate: Slots, squared: Slots
    ) -> LyapunovChange:
        """V̇ < 0 is equivalent to 2zᵀż + |z|²·∇N·ż < 0."""
        z = bounds.tape.inputs
        N, N_rate = lyapunov.network_and_rate(bounds, z, along=rate)
        radial = bounds.matvec(z, rate)
        change = bounds.add(bounds.add(radial, radial), bounds.multiply(squared, N_rate))
        return LyapunovChange(change, N, stays_inside=np.True_)

    def contraction_rate(self, middle: Array, radius: Array) -> float:
        """μ satisfies J + Jᵀ ≤ −2μ."""
        size = np.linalg.norm(np.abs(middle) + radius)
        contraction = -_largest_eigenvalue(middle) - _largest_eigenvalue(radius)
        return float(contraction - _LAPACK_ROUNDING * size)


@dataclass(frozen=True)
class DiscreteTimeDomain:
    def enclose_change(
        self, bounds: LawBounds, lyapunov: Lyapunov, rate: Slots, squared: Slots
    ) -> LyapunovChange:
        """V⁺ < V is equivalent to |z⁺|² − |z|² + |z⁺|²·(exp(N⁺ − N) − 1) < 0, with z⁺ in the box.

        With d = z⁺ − z, the first difference is d·(z + z⁺). So both errors shrink with d.
        """
        tape, box = bounds.tape, lyapunov.box
        z, z_next = tape.inputs, bounds.add(tape.inputs, rate)
        N, N_change = lyapunov.network_and_change(bounds, z, rate)
        change = bounds.matvec(rate, bounds.add(z, z_next))
        if lyapunov.layers:
            growth = FUNCTIONS["expm1"](tape, N_change)
            change = bounds.add(change, bounds.multiply(bounds.add(squared, change), growth))
        low, high = tape.range(z_next)
        return LyapunovChange(change, N, ((box.low < low.T) & (box.high > high.T)).all(axis=1))

    def contraction_rate(self, middle: Array, radius: Array) -> float:
        """μ satisfies ‖I + J‖ ≤ 1 − μ."""
        size = np.linalg.norm(np.abs(middle) + radius)
        step_jacobian = np.eye(len(middle)) + middle
        contraction = 1 - np.linalg.norm(step_jacobian, 2) - np.linalg.norm(radius, 2)
        return float(contraction - _LAPACK_ROUNDING * (size + 1))


CONTINUOUS: TimeDomain = ContinuousTimeDomain()
DISCRETE: TimeDomain = DiscreteTimeDomain()


def _largest_eigenvalue(matrix: Array) -> float:
    return float(np.linalg.eigvalsh((matrix + matrix.T) / 2)[-1])
