import numpy as np

from ..._utils import Array
from .._problem import ControlProblem
from .._reading.box_forms import BoxLike
from .built_in import built_in


@built_in
def pendulum(
    *,
    gravity: float = 9.81,
    damping: float = 0.1,
    control_weight: float = 0.1,
    domain: BoxLike = ((-np.pi, -6.0), (np.pi, 6.0)),
    control_bounds: BoxLike | None = (-4.0, 4.0),
    state_bounds: BoxLike | None = None,
) -> ControlProblem:
    """The pendulum swing-up problem, with a torque limit too low to lift the pendulum directly.

    The state is (θ, ω), with θ measured from upright and periodic. ``ω̇ = g sinθ − dω + u``, and
    ``Q = diag(1, 0.1)``. The hanging equilibrium is (π, 0).

    Parameters
    ----------
    gravity, damping : float
        g and d.
    control_weight : float
        R.
    domain, control_bounds, state_bounds
        As for :class:`~sdreml.ControlProblem`.
    """

    def rate(x: Array, u: Array) -> list[float]:
        return [x[1], gravity * np.sin(x[0]) - damping * x[1] + u[0]]

    return ControlProblem.from_ode(
        rate,
        [1, 0.1],
        control_weight,
        domain,
        control_bounds=control_bounds,
        state_bounds=state_bounds,
        periodic=[0],
    )
