import numpy as np

from ..._utils.validation import Array, check_positive
from .._problem import ControlProblem
from .._reading.box_forms import BoxLike
from .built_in import built_in


@built_in
def cart_pole(
    *,
    cart_mass: float = 1.0,
    pole_mass: float = 0.1,
    length: float = 0.5,
    gravity: float = 9.81,
    control_weight: float = 0.1,
    domain: BoxLike = ((-2.0, -0.8, -2.0, -2.0), (2.0, 0.8, 2.0, 2.0)),
    control_bounds: BoxLike | None = None,
    state_bounds: BoxLike | None = None,
) -> ControlProblem:
    """An inverted pendulum on a cart, to be balanced upright by a force on the cart.

    The pendulum is a point mass on a massless rod. The state is (p, θ, ṗ, ω), with θ measured from
    upright. With ``D = M + m sin²θ``, ``D p̈ = u + m sinθ (lω² − g cosθ)`` and
    ``l θ̈ = g sinθ − p̈ cosθ``. ``Q = I``.

    The force cannot rotate a horizontal rod, so (A(x), B(x)) is not stabilisable at θ = ±π/2. If
    the domain includes those angles, :func:`~sdreml.make_dataset` raises
    :class:`~sdreml.RiccatiError`.

    Parameters
    ----------
    cart_mass, pole_mass, length, gravity : float
        M, m, l and g.
    control_weight : float
        R.
    domain, control_bounds, state_bounds
        As for :class:`~sdreml.ControlProblem`.
    """
    check_positive(cart_mass, "cart_mass")
    check_positive(pole_mass, "pole_mass", or_zero=True)
    check_positive(length, "length")

    def B(X: Array) -> Array:
        theta = X[:, 1]
        columns = np.zeros((len(X), 4, 1))
        columns[:, 2, 0] = 1 / (cart_mass + pole_mass * np.sin(theta) ** 2)
        columns[:, 3, 0] = -columns[:, 2, 0] * np.cos(theta) / length
        return columns

    def A(X: Array) -> Array:
        theta, omega = X[:, 1], X[:, 3]
        sinc = np.sinc(theta / np.pi)
        # The reaction of the rod acts on the cart like an additional input force.
        force = np.zeros((len(X), 1, 4))
        force[:, 0, 1] = -pole_mass * gravity * np.cos(theta) * sinc
        force[:, 0, 3] = pole_mass * length * omega * np.sin(theta)
        matrices = np.eye(4, k=2) + B(X) * force
        matrices[:, 3, 1] += gravity / length * sinc
        return matrices

    return ControlProblem(
        A,
        B,
        np.eye(4),
        control_weight,
        domain,
        control_bounds=control_bounds,
        state_bounds=state_bounds,
        vectorized=True,
    )
