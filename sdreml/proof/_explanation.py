"""Say what stopped a proof, and what the user can change about it.

Each text is a cause, and then after the first full stop some advice.
"""

import numpy as np

from .._loops.ensemble import run_ensemble
from .._loops.feedback import BulkFeedback
from .._system import System
from .._utils import Array
from ..runtime._controller import Controller
from ._trusted.faces import read_faces
from ._trusted.loop import ClosedLoop
from ._trusted.obstacles import Obstacle

# As a fraction of a range.
_ON_FACE = 1e-5
_TRY_AGAIN = "Pass a longer timeout or another random_state, or shrink the domain"
_TEXTS = {
    Obstacle.UNSTABLE: "the linearised closed loop is not stable at the set-point. Design the law "
    "for this problem, with its sample time and delay; evaluate gives the margins",
    Obstacle.NO_SLOPE: "no bound was found on the closed loop's slope at the set-point, as at a "
    "jump, an infinite slope or 0/0. Smooth the model there",
    Obstacle.LEAVES_FACE: "the set-point lies on a limit, and beside it the closed loop is not "
    "shown to stay inside. Move the set-point a little inside the limit",
    Obstacle.NO_CONTRACTION: "the closed loop could not be shown to contract at the set-point, as "
    "at a sharp kink or with a very slow mode. Smooth the model, or raise Q for that mode",
    Obstacle.NOT_STEADY: "the set-point is not shown to be a steady state of the closed loop, as "
    'when the law does not give uₑ there. Use architecture="optimal" or "sdre", which do',
    Obstacle.NOT_FINITE: "a point at which the model is not finite. Extend the model beyond it, or "
    "keep the closed loop away with state_bounds",
    Obstacle.FILTER: "a point at which the safety filter acts, since the proof does not follow its "
    "corrections. Use a law that itself keeps the limits, such as that of learn_controller",
    Obstacle.CROSSES_FACE: "a point from which the closed loop may pass the limit that the "
    "set-point lies on. Move the set-point a little inside the limit, or shrink the domain",
    Obstacle.UNPROVED: "a point that could not be proved, as at a jump, a NaN or another "
    "equilibrium. Smooth the model there, or shrink the domain",
    Obstacle.TIMEOUT: "the timeout. Pass a longer one or more n_jobs, or use a smaller network",
    Obstacle.MEMORY: "the limit on memory. Shrink the domain, or use a smaller network",
}


def explain(obstacle: Obstacle, x: Array | None, system: System, closed_loop: ClosedLoop) -> str:
    if obstacle is Obstacle.MANY_STATES:
        return (
            f"with {system.n_states} states, only a small central ellipsoid can be proved. Certify "
            "a reduced model, or use evaluate"
        )
    if obstacle is Obstacle.LIMIT_AT_SET_POINT:
        return _about_set_point(system, closed_loop)
    if obstacle is Obstacle.CONSTRAINT and x is not None:
        name = _most_violated(system, closed_loop, x)
        return (
            f"a point that violates a constraint, {name}. The region reaches that limit, and its "
            "smooth shape cannot follow it. Widen the limit, or try another random_state"
        )
    faces = closed_loop.model.faces
    if obstacle is Obstacle.UNPROVED and faces is not None and x is not None:
        is_on_face = (faces.normals @ x[: faces.normals.shape[1]] > faces.offsets - _ON_FACE).any()
        obstacle = Obstacle.CROSSES_FACE if is_on_face else obstacle
    return _TEXTS.get(obstacle) or _about_shape(obstacle, x, system, closed_loop)


def _about_set_point(system: System, closed_loop: ClosedLoop) -> str:
    if (
        closed_loop.n_conditions
        and system.constraints
        and system.constraints.clearance.min() < 1e-3
    ):
        return (
            "the set-point lies on a limit, so the safety filter acts beside it, and the proof "
            "does not follow it. Certify the law without its filter, or move the set-point"
        )
    return (
        "a constraint could not be shown to hold at the set-point, which may lie only on a linear "
        "limit of the state. Move the set-point a little inside"
    )


def _most_violated(system: System, closed_loop: ClosedLoop, x: Array) -> str:
    assert system.constraints is not None
    numbers = np.flatnonzero(~read_faces(system)[1])
    values = closed_loop.at(x[None]).constraints[0, : len(numbers)]
    return system.constraints.names[numbers[(values / system.constraints.ranges[numbers]).argmax()]]


def _about_shape(
    obstacle: Obstacle, x: Array | None, system: System, closed_loop: ClosedLoop
) -> str:
    """Simulate from the point, to tell a fault of the closed loop from one of the candidate V."""
    cause = "a point at which the Lyapunov function does not decrease"
    if obstacle is Obstacle.WORKING_BOX:
        cause = "the edge of the box that was searched"
    if x is None:
        return f"{cause}. {_TRY_AGAIN}"
    outcome = run_ensemble(system, BulkFeedback(system, Controller(closed_loop.law, None)), x[None])
    if outcome.settled[0] and outcome.kept[0]:
        return (
            f"{cause}. The closed loop converges from there, so more may be provable. {_TRY_AGAIN}"
        )
    failure = "violates a constraint" if outcome.settled[0] else "does not converge"
    remedy = "Widen the input limits, or improve" if outcome.saturated_time[0] else "Improve"
    return f"{cause}. In simulation the closed loop {failure} from there. {remedy} the law"
