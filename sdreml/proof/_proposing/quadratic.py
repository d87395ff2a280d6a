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
    return np.sqrt(np.maximum(values, 1e-14))[:, None] * axes.T / scale, slowest
