import numpy as np

from ..._utils import Array
from .._problem import ControlProblem
from .._reading.box_forms import BoxLike
from .built_in import built_in


@built_in
def cubic_oscillator(
    *,
    domain: BoxLike = (-2.0, 2.0),
    control_bounds: BoxLike | None = None,
    state_bounds: BoxLike | None = None,
) -> ControlProblem:
    """A mass on a repelling cubic spring, whose SDRE has a closed-form solution.

    ``ẋ₁ = x₂`` and ``ẋ₂ = x₁³ + u``, with ``A(x) = [[0, 1], [x₁², 0]]``, ``Q = I/2`` and
    ``R = ½``. With ``s = √(1 + x₁⁴)`` and ``r = √(1 + 2s + 2x₁²)``,
    ``Π = ½[[sr, s + x₁²], [s + x₁², r]]``.

    Parameters
    ----------
    domain, control_bounds, state_bounds
        As for :class:`~sdreml.ControlProblem`.
    """

    def A(X: Array) -> Array:
        matrices = np.tile(np.eye(2, k=1), (len(X), 1, 1))
        matrices[:, 1, 0] = X[:, 0] ** 2
        return matrices

    return ControlProblem(
        A,
        [0, 1],
        0.5,
        0.5,
        domain,
        control_bounds=control_bounds,
        state_bounds=state_bounds,
        vectorized=True,
    )
