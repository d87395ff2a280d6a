import numpy as np

from ..._utils import Array
from .._problem import ControlProblem
from .._reading.box_forms import BoxLike
from .built_in import built_in


@built_in
def van_der_pol(
    *,
    damping: float = 2.0,
    domain: BoxLike = (-3.0, 3.0),
    control_bounds: BoxLike | None = None,
    state_bounds: BoxLike | None = None,
) -> ControlProblem:
    """The Van der Pol oscillator, to be stabilised at the equilibrium inside its limit cycle.

    ``ẋ₁ = x₂`` and ``ẋ₂ = μ(1 − x₁²)x₂ − x₁ + u``, with ``A(x) = [[0, 1], [−1, μ(1 − x₁²)]]``,
    ``Q = I/2`` and ``R = 2``.

    Parameters
    ----------
    damping : float
        μ.
    domain, control_bounds, state_bounds
        As for :class:`~sdreml.ControlProblem`.
    """

    def A(X: Array) -> Array:
        matrices = np.tile([[0.0, 1.0], [-1.0, 0.0]], (len(X), 1, 1))
        matrices[:, 1, 1] = damping * (1 - X[:, 0] ** 2)
        return matrices

    return ControlProblem(
        A,
        [0, 1],
        0.5,
        2,
        domain,
        control_bounds=control_bounds,
        state_bounds=state_bounds,
        vectorized=True,
    )
