"""A quadratic Lyapunov function |z|² of the linearised closed loop, with z = W(x − xₑ)."""

import numpy as np

from ..._system import System
from ..._utils import Array
from ..._utils.differences import central_jacobian
from .._trusted.loop import ClosedLoop

# The share of the quadratic's decay that is spread evenly over the states, beside the cost's own.
_EVEN_SHARE, _MIN_DECAY = 0.1, 0.1


def find_whitening(system: System, loop: ClosedLoop) -> tuple[Array, float]:
    """Return W such that |z|² falls along the linearised loop, and that loop's slowest decay."""
    from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

    scale, n, lqr = system.domain.scale, system.n_states, system.lqr.nominal
    jacobian = central_jacobian(
        lambda X: loop.at(X).rate, system.set_point.state[None], 1e-6 * scale
    )[0]
    J = np.nan_to_num(jacobian * scale / scale[:, None])
    poles = np.linalg.eigvals(J)
    slowest = float(1 - np.abs(1 + poles).max() if loop.model.is_map else -poles.real.max())
    if not slowest > 1e-9 * np.abs(poles).max():
        return np.diag(1 / scale), 0.0
    values, axes = np.linalg.eigh((lqr.Q + lqr.gain.T @ lqr.R @ lqr.gain) * np.outer(scale, scale))
    decay = (
        axes
        * (
            np.abs(values)
            + _EVEN_SHARE * (np.median(np.abs(values)) or np.abs(values).mean() or 1.0)
        )
        @ axes.T
    )
    # Every direction then falls by at least this share of the slowest mode.
    J = J + _MIN_DECAY * slowest * (np.eye(n) + J * loop.model.is_map)
    P = (
        solve_discrete_lyapunov((np.eye(n) + J).T, decay)
        if loop.model.is_map
        else solve_continuous_lyapunov(J.T, -decay)
    )
    values, axes = np.linalg.eigh((P + P.T) / np.trace(2 * P))
    return np.sqrt(np.maximum(values, 1e-14))[:, None] * axes.T / scale, slowest
