"""Prove that the closed loop is contracting in a ball around the set-point.

V̇ is zero at the equilibrium, so no enclosure can show V̇ < 0 there.

If J + Jᵀ ≤ −2μ for every Jacobian J in the ball |z| ≤ r, and |ż| ≤ ε < μr at its centre, then the
ball is invariant, and every trajectory in it converges to one equilibrium, within ε/μ of the
centre. In discrete time, the condition on J is ‖I + J‖ ≤ 1 − μ.
"""

from typing import NamedTuple

import numpy as np

from ..._utils import Array
from .loop import ClosedLoop
from .lyapunov import Lyapunov
from .obstacles import Obstacle
from .tape import Slots, Tape


class WhitenedMotion(NamedTuple):
    """The closed loop on a tape's boxes of z."""

    #: ż, or z⁺ − z in discrete time.
    rate: Slots
    constraints: Slots
    #: Marks the boxes in which every constraint is shown to hold, and those on the limits to be
    #: kept; and the boxes that lie beyond such a limit, and so outside the region.
    is_feasible: Array
    keeps_faces: Array
    is_beyond: Array


def whitened_motion(closed_loop: ClosedLoop, lyapunov: Lyapunov, tape: Tape) -> WhitenedMotion:
    inverse, spread = lyapunov.inverse
    x = tape.linear(tape.inputs, inverse, closed_loop.model.set_point.state, spread)
    rate, constraints, hull = closed_loop.enclose(tape, x)
    is_feasible = keeps_faces = np.ones(tape.centre.shape[1], bool)
    is_beyond = ~is_feasible
    if len(constraints):
        is_feasible = np.asarray((tape.range(constraints)[1] <= 0).all(axis=0))
    if (faces := closed_loop.model.faces) is not None:
        keeps_faces, is_beyond = faces.check(tape, x, rate, hull)
    return WhitenedMotion(
        tape.linear(rate, lyapunov.whitening), constraints, is_feasible, keeps_faces, is_beyond
    )


class CentralBall(NamedTuple):
    #: ε/μ, which bounds |z| at the steady state; None if the ball is not proved.
    offset: float | None
    #: Why it is not proved.
    obstacle: Obstacle | None = None


@np.errstate(all="ignore")
def prove_central_ball(closed_loop: ClosedLoop, lyapunov: Lyapunov) -> CentralBall:
    """Try to prove that the closed loop contracts and satisfies the constraints in the ball."""
    # The first box contains the ball, and the second is its centre alone.
    corner = np.array([[lyapunov.radius], [0.0]]) * np.ones(len(lyapunov.whitening))
    tape = Tape(-corner, corner)
    rate, _, is_feasible, keeps_faces, _ = whitened_motion(closed_loop, lyapunov, tape)
    middle, radius = tape.jacobian(rate)
    if not np.isfinite([middle, radius]).all():
        return CentralBall(None, Obstacle.NO_SLOPE)
    if not is_feasible[0]:
        return CentralBall(None, Obstacle.LIMIT_AT_SET_POINT)
    if not keeps_faces[0]:
        return CentralBall(None, Obstacle.LEAVES_FACE)

    contraction = closed_loop.model.time_domain.contraction_rate(middle, radius)
    if not contraction > 0:
        return CentralBall(None, Obstacle.NO_CONTRACTION)

    # ε. The added number keeps its squares from underflowing.
    residual = np.linalg.norm(np.abs(tape.range(rate)).max(axis=0)[:, 1] + 1e-100)
    if not residual <= contraction * lyapunov.radius / 2:
        return CentralBall(None, Obstacle.NOT_STEADY)
    return CentralBall(float(residual / contraction))
