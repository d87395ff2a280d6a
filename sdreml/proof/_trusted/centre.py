"""Prove that the closed loop is contracting in a ball around the set-point.

V̇ is zero at the equilibrium, so no enclosure can show V̇ < 0 there.

If J + Jᵀ ≤ −2μ for every Jacobian J in the ball |z| ≤ r, and |ż| ≤ ε < μr at its centre, then the
ball is invariant, and every trajectory in it converges to one equilibrium, within ε/μ of the
centre. In discrete time, the condition on J is ‖I + J‖ ≤ 1 − μ.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .laws import LawBounds
from .loop import ClosedLoop, Motion
from .lyapunov import Lyapunov
from .tape import Tape


def whitened_motion(closed_loop: ClosedLoop, lyapunov: Lyapunov, tape: Tape) -> Motion:
    """Enclose ż (z⁺ − z in discrete time) and the constraints, on the tape's boxes of z."""
    inverse, spread = lyapunov.inverse
    x = tape.linear(tape.inputs, inverse, closed_loop.model.set_point.state, spread)
    rate, constraints = closed_loop.run(partial(LawBounds, tape), x)
    return Motion(tape.linear(rate, lyapunov.whitening), constraints)


class CentralBall(NamedTuple):
    #: ε/μ, which bounds |z| at the steady state; None if the ball is not proved.
    offset: float | None
    #: Why it is not proved.
    obstacle: str = ""


@np.errstate(all="ignore")
def prove_central_ball(closed_loop: ClosedLoop, lyapunov: Lyapunov) -> CentralBall:
    """Try to prove that the closed loop contracts and satisfies the constraints in the ball."""
    # The first box contains the ball, and the second is its centre alone.
    corner = np.array([[lyapunov.radius], [0.0]]) * np.ones(len(lyapunov.whitening))
    tape = Tape(-corner, corner)
    rate, constraints = whitened_motion(closed_loop, lyapunov, tape)
    middle, radius = tape.jacobian(rate)
    if not np.isfinite([middle, radius]).all():
        return CentralBall(
            None,
            "no bound was found on the closed loop's slope at the set-point, as at a jump, an "
            "infinite slope or 0/0",
        )
    if len(constraints) and not (tape.range(constraints)[1][:, 0] <= 0).all():
        return CentralBall(None, "a constraint could not be shown to hold at the set-point")

    contraction = closed_loop.model.time_domain.contraction_rate(middle, radius)
    if not contraction > 0:
        return CentralBall(
            None,
            "the closed loop could not be shown to contract at the set-point, as at a sharp kink "
            "or with a very slow mode",
        )

    # ε. The added number keeps its squares from underflowing.
    residual = np.linalg.norm(np.abs(tape.range(rate)).max(axis=0)[:, 1] + 1e-100)
    if not residual <= contraction * lyapunov.radius / 2:
        return CentralBall(
            None,
            "the set-point is not shown to be a steady state of the closed loop, as when the law "
            "does not give uₑ there",
        )
    return CentralBall(float(residual / contraction))
