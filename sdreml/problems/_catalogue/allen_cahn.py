import numpy as np

from ..._utils import diagonal
from ..._utils.validation import Array, check_integer
from .._problem import ControlProblem
from .._reading.box_forms import BoxLike
from .built_in import built_in, indicator, second_difference


@built_in
def allen_cahn(
    n_nodes: int = 51,
    *,
    diffusion: float = 0.1,
    reaction: float = 1.0,
    actuator: tuple[float, float] = (0.6, 0.9),
    control_weight: float = 0.1,
    domain: BoxLike = (-2.0, 2.0),
    control_bounds: BoxLike | None = None,
    state_bounds: BoxLike | None = None,
) -> ControlProblem:
    """The Allen–Cahn equation, to be stabilised at its unstable equilibrium x = 0.

    ``∂x/∂t = ν ∂²x/∂ξ² + αx(1 − x²) + χ(ξ)u`` on [0, 1] with Neumann boundary conditions,
    discretised by central differences with spacing h. ``A(x) = νΔ + α diag(1 − x²)``, ``B = χ``
    and ``Q = hI``.

    Parameters
    ----------
    n_nodes : int
        The number of states, which are the grid nodes, including both boundary nodes.
    diffusion, reaction : float
        ν and α.
    actuator : (float, float)
        The interval on which χ is 1.
    control_weight : float
        R.
    domain, control_bounds, state_bounds
        As for :class:`~sdreml.ControlProblem`.
    """
    n = check_integer(n_nodes, "n_nodes", 2)
    h = 1 / (n - 1)
    laplacian = second_difference(n)
    laplacian[0, 1] = laplacian[-1, -2] = 2
    linear = diffusion / h**2 * laplacian + reaction * np.eye(n)

    def A(X: Array) -> Array:
        matrices = linear[None].repeat(len(X), axis=0)
        diagonal(matrices)[:] -= reaction * X * X
        return matrices

    def f(X: Array) -> Array:
        return X @ linear.T - reaction * X * X * X

    B = indicator(np.linspace(0, 1, n), actuator, "actuator")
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
