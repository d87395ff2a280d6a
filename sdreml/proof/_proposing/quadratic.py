"""A quadratic Lyapunov function |z|² of the linearised closed loop, with z = W(x − xₑ)."""

import numpy as np

from ..._system import System
from ..._utils import Array
from ..._utils.differences import central_jacobian
from .._trusted.loop import ClosedLoop
from .estimates import estimates_for

# The weight of the identity that is added to the LQR cost in the Lyapunov equation, and the decay
# rate required in every direction, as a fraction of that of the slowest mode.
_IDENTITY_WEIGHT, _MIN_DECAY = 0.1, 0.1


def find_whitening(system: System, closed_loop: ClosedLoop) -> tuple[Array, float]:
    """Return W such that |z|² decreases in the linearised closed loop, and its slowest decay rate.

    The rate is zero if the linearised closed loop is not stable.
    """
    estimates = estimates_for(closed_loop)
    scale, lqr = system.domain.scale, system.lqr.nominal
    jacobian = central_jacobian(
        lambda X: closed_loop.at(X).rate, system.set_point.state[None], 1e-6 * scale
    )[0]
    J = np.nan_to_num(jacobian * scale / scale[:, None])
    poles = np.linalg.eigvals(J)
    slowest = estimates.slowest_decay(poles)
    if not slowest > 1e-9 * np.abs(poles).max():
        return np.diag(1 / scale), 0.0
    values, axes = np.linalg.eigh((lqr.Q + lqr.gain.T @ lqr.R @ lqr.gain) * np.outer(scale, scale))
    decay = (
        axes
        * (
            np.abs(values)
            + _IDENTITY_WEIGHT * (np.median(np.abs(values)) or np.abs(values).mean() or 1.0)
        )
        @ axes.T
    )
    P = estimates.solve_lyapunov(J, decay, _MIN_DECAY * slowest)
    values, axes = np.linalg.eigh((P + P.T) / np.trace(2 * P))
    return _aligned(system, np.sqrt(np.maximum(values, 1e-14))[:, None] * axes.T / scale), slowest


def _aligned(system: System, whitening: Array) -> Array:
    """Rotate z, which leaves |z| alone, so that thin boxes suffice along a linear limit.

    The nearest limit then depends on the first entry of z alone, and the plant's state on none of
    the last, which belong to the earlier inputs.
    """
    inverse, n = np.linalg.inv(whitening), system.layout.n_plant_states
    normals = np.empty((0, n))
    if (limits := system.unsampled.constraints) is not None and limits.is_linear:
        X, U = system.unsampled.equilibrium_row[None], system.set_point.control[None]
        normals = limits.jacobian(X, U)[0, :, system.n_controls :] / limits.ranges[:, None]
        reach = np.linalg.norm(normals @ inverse[:n], axis=1) / (limits.clearance + 1e-9)
        normals = normals[np.argsort(-reach)[: int(reach.any())]]
    if not (len(normals) or system.layout.n_previous):
        return whitening
    # Orthonormal rows: first for what the plant's state depends on, and then for the rest.
    _, _, rows = np.linalg.svd(inverse[:n] / system.domain.scale[:n, None])
    within, _ = np.linalg.qr(rows[:n] @ (normals @ inverse[:n]).T, mode="complete")
    return np.vstack([within.T @ rows[:n], rows[n:]]) @ whitening
