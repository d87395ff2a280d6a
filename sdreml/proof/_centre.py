"""No bound on V̇ can close at the set-point, so there the loop is shown to contract.

If J + Jᵀ ≤ −2μ for every Jacobian J in the ball |z| ≤ r, and |ż| ≤ ε < μr at its centre, then the
ball is invariant, and all of it converges to one equilibrium, within ε/μ of the centre. For a map,
‖I + J‖ ≤ 1 − μ does the same.
"""

from functools import partial

import numpy as np

from .._utils import Array
from ._laws import LawBounds
from ._loop import Loop, Motion
from ._lyapunov import Lyapunov
from ._tape import Tape

# Covers the rounding of LAPACK's eigenvalues and norms, relative to the size of the matrix.
_LAPACK_ROUNDING = 1e-9


def whitened_motion(loop: Loop, lyapunov: Lyapunov, tape: Tape) -> Motion:
    """Enclose ż, or a map's change of z, and the constraints, on the tape's boxes of z."""
    inverse, spread = lyapunov.inverse
    x = tape.linear(tape.inputs, inverse, loop.model.set_point.state, spread)
    rate, constraints = loop.run(partial(LawBounds, tape), x)
    return Motion(tape.linear(rate, lyapunov.whitening), constraints)


@np.errstate(all="ignore")
def resting_offset(loop: Loop, lyapunov: Lyapunov) -> float | None:
    """Return ε/μ if the ball contracts and keeps the constraints, and otherwise None."""
    corner = np.array([[lyapunov.radius], [0.0]]) * np.ones(len(lyapunov.whitening))
    tape = Tape(-corner, corner)
    rate, constraints = whitened_motion(loop, lyapunov, tape)
    middle, radius = tape.jacobian(rate)
    if not np.isfinite([middle, radius]).all():
        return None
    if len(constraints) and not (tape.range(constraints)[1][:, 0] <= 0).all():
        return None
    if loop.model.is_map:
        contraction = (
            1 - np.linalg.norm(np.eye(len(middle)) + middle, 2) - np.linalg.norm(radius, 2)
        )
    else:
        contraction = -_largest_eigenvalue(middle) - _largest_eigenvalue(radius)
    contraction -= _LAPACK_ROUNDING * (np.linalg.norm(np.abs(middle) + radius) + loop.model.is_map)
    residue = np.linalg.norm(np.abs(tape.range(rate)).max(axis=0)[:, 1] + 1e-100)
    is_proved = contraction > 0 and residue <= contraction * lyapunov.radius / 2
    return float(residue / contraction) if is_proved else None


def _largest_eigenvalue(matrix: Array) -> float:
    return float(np.linalg.eigvalsh((matrix + matrix.T) / 2)[-1])
