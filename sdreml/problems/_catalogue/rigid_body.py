import numpy as np

from ..._utils.validation import Array, as_vector
from .._problem import ControlProblem
from .._reading.box_forms import BoxLike
from .built_in import built_in


@built_in
def rigid_body(
    *,
    inertia: tuple[float, float, float] = (2.0, 3.0, 4.0),
    control_weight: float = 1.0,
    domain: BoxLike = ((-0.5, -0.5, -0.5, -1.0, -1.0, -1.0), (0.5, 0.5, 0.5, 1.0, 1.0, 1.0)),
    control_bounds: BoxLike | None = None,
    state_bounds: BoxLike | None = None,
) -> ControlProblem:
    """Attitude control of a tumbling rigid body, with three torques as inputs.

    The state is (σ, ω): modified Rodrigues parameters and body rates.
    ``σ̇ = ¼((1 − σᵀσ)I + 2[σ×] + 2σσᵀ)ω`` and ``Jω̇ = [Jω×]ω + u``, with ``Q = I``.

    Parameters
    ----------
    inertia : (float, float, float)
        The principal moments of inertia, the diagonal of J.
    control_weight : float
        R is this multiple of I.
    domain, control_bounds, state_bounds
        As for :class:`~sdreml.ControlProblem`.
    """
    J = as_vector(inertia, 3, "inertia")
    if (J <= 0).any():
        raise ValueError(f"inertia must hold three positive moments; got {inertia!r}.")

    def A(X: Array) -> Array:
        sigma, omega = X[:, :3], X[:, 3:]
        along = (1 - (sigma**2).sum(axis=1))[:, None, None] * np.eye(3)
        matrices = np.zeros((len(X), 6, 6))
        matrices[:, :3, 3:] = along / 4 + (_cross(sigma) + sigma[:, :, None] * sigma[:, None]) / 2
        matrices[:, 3:, 3:] = _cross(J * omega) / J[:, None]
        return matrices

    B = np.eye(6, 3, k=-3) / J
    return ControlProblem(
        A,
        B,
        1,
        control_weight,
        domain,
        control_bounds=control_bounds,
        state_bounds=state_bounds,
        vectorized=True,
    )


def _cross(V: Array) -> Array:
    """Return the cross-product matrix [v×] for each row v."""
    return np.cross(np.eye(3), V[:, None, :])
