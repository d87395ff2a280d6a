"""The linear model at the equilibrium, and its LQR law."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils import Array, brief
from .._utils.linalg import is_positive_definite, is_symmetric
from ..riccati._care import solve_stack
from ..riccati._cross import gain_of
from ..riccati._diagnosis import unreachable
from ..riccati._errors import Cause


@dataclass(frozen=True, eq=False)
class Linearization:
    """A, B, Q and R at xₑ, with LQR's cost-to-go eᵀPe and its law u = uₑ − gain·e."""

    A: Array
    B: Array
    Q: Array
    R: Array
    P: Array
    gain: Array

    @cached_property
    def poles(self) -> Array:
        """The eigenvalues of the closed loop, A − B·gain."""
        return np.linalg.eigvals(self.A - self.B @ self.gain)

    @property
    def time_constant(self) -> float:
        """The time constant of the slowest closed-loop pole."""
        return float(-1 / self.poles.real.max())


def slowest_real_pole(matrix: Array) -> float:
    """Return the largest real eigenvalue, or −∞ if all modes oscillate."""
    poles = np.linalg.eigvals(matrix)
    return float(poles.real[np.abs(poles.imag) <= 1e-6 * np.abs(poles).max()].max(initial=-np.inf))


class NotStabilizableError(ValueError):
    """The linearisation has no LQR law, since the inputs cannot reach some mode."""


def solve_linearization(
    A: Array, B: Array, Q: Array, R: Array, N: Array | None, scale: Array
) -> Linearization:
    """Solve the LQR problem for the coefficients at the equilibrium, each a stack of one."""
    if is_symmetric(R).all() and not is_positive_definite(R).all():
        raise ValueError(
            f"R must be positive definite, but its eigenvalues are "
            f"{brief(np.linalg.eigvalsh(R[0]))}. Give every input a positive cost."
        )
    P, failures = solve_stack(A, B, Q, R, N)
    if failures:
        advice = "Check A (or f), B and Q there, or choose another equilibrium."
        if N is not None:
            advice = "Check that Q − NR⁻¹Nᵀ is positive semidefinite, so that no cost is negative."
        if failures[0] is Cause.NOT_STABILIZABLE:
            advice = (
                f"{unreachable(A[0], B[0], scale)} If an algebraic constraint links those states, "
                "as in a quaternion, leave one out; otherwise add an input, or choose another "
                "equilibrium."
            )
        kind = NotStabilizableError if failures[0].is_stabilizability_failure else ValueError
        raise kind(f"The linearisation at the equilibrium has no LQR law: {failures[0]}. {advice}")
    return Linearization(*(M[0].copy() for M in (A, B, Q, R, P, gain_of(P, B, R, N))))
