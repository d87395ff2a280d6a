from typing import Any

import numpy as np

from ..._utils.validation import Array, check_integer
from .._problem import ControlProblem
from .._reading.box_forms import BoxLike
from .built_in import built_in, indicator, second_difference


@built_in
def burgers(
    n_nodes: int = 32,
    *,
    viscosity: float = 0.1,
    reaction: float = 1.5,
    actuators: Any = ((0.1, 0.3), (0.6, 0.8)),
    control_weight: float = 0.1,
    domain: BoxLike = (-1.0, 1.0),
    control_bounds: BoxLike | None = None,
    state_bounds: BoxLike | None = None,
) -> ControlProblem:
    """The viscous Burgers equation, with a reaction term that makes x = 0 unstable if α > νπ².

    ``∂x/∂t = ν ∂²x/∂ξ² − x ∂x/∂ξ + αx + χ₁(ξ)u₁ + χ₂(ξ)u₂`` on [0, 1] with x = 0 at both ends,
    discretised by central differences Δ and D with spacing h. Convection is in the
    energy-conserving form: ``A(x) = νΔ + αI − (diag(x)D + D diag(x))/3``. ``Q = hI``.

    Parameters
    ----------
    n_nodes : int
        The number of states, which are the interior nodes.
    viscosity, reaction : float
        ν and α.
    actuators : sequence of (float, float)
        For each input, the interval on which its χ is 1.
    control_weight : float
        R is this multiple of I.
    domain, control_bounds, state_bounds
        As for :class:`~sdreml.ControlProblem`.
    """
    n = check_integer(n_nodes, "n_nodes")
    h = 1 / (n + 1)
    linear = viscosity / h**2 * second_difference(n) + reaction * np.eye(n)
    convection = (np.eye(n, k=1) - np.eye(n, k=-1)) / (6 * h)

    def A(X: Array) -> Array:
        return linear - (X[:, :, None] + X[:, None, :]) * convection

    def f(X: Array) -> Array:
        return X @ linear.T - X * (X @ convection.T) - (X * X) @ convection.T

    nodes = h * np.arange(1, n + 1)
    B = np.stack([indicator(nodes, interval, "actuators") for interval in actuators], axis=1)
    return ControlProblem(
        A,
        B,
        h,
        control_weight,
        domain,
        f=f,
        control_bounds=control_bounds,
        state_bounds=state_bounds,
        vectorized=True,
    )
