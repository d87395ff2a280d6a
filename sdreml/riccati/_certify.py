"""Verify that a closed loop is stable despite rounding errors, without computing eigenvalues."""

import numpy as np

from .._utils import Array
from .._utils.linalg import diagonal, is_positive_definite, transpose
from ._equation import Equations, Residual, rounding, scaled_norm
from ._lyapunov import SmithSolver


def is_certified(equations: Equations, P: Array, found: Residual, shift: Array) -> Array:
    """Return True where stability is proved. False only means that no proof was found."""
    error = scaled_norm(np.abs(found.matrix) + rounding(equations, P, P), found.units)

    # P is itself a Lyapunov matrix if P and Q + PWP are definite, with a margin for the residual.
    decay = found.decay.copy()
    diagonal(decay)[:] -= 1e3 * error[:, None] * found.units
    proved = is_positive_definite(decay) & is_positive_definite(P)

    unproved = np.flatnonzero(~proved & np.isfinite(error))
    if unproved.size:
        proved[unproved] = _has_lyapunov_function(
            equations.take(unproved),
            P[unproved],
            found.units[unproved],
            error[unproved],
            shift[unproved],
        )
    return proved


def _has_lyapunov_function(
    equations: Equations, P: Array, units: Array, error: Array, shift: Array
) -> Array:
    """Verify stability by solving FᵀZ + ZF + diag(units) = 0. Q and P need not be definite."""
    F = equations.closed_loop(P)
    D = units[:, :, None] * np.eye(P.shape[-1])
    Z = SmithSolver(F, shift, np.float64).solve(D)
    ZF = Z @ F
    stable = is_positive_definite(Z) & is_positive_definite(-ZF - transpose(ZF) - D / 2)
    # The true solution lies within error·Z of P. That change must not move the poles far.
    sensitivity = ((Z @ equations.B) ** 2 / units[:, :, None]).sum(axis=(1, 2))
    trusted = scaled_norm(rounding(equations, P, Z), units) < 1e-2
    return stable & trusted & (error * sensitivity < 1e-2)
