import numpy as np

from ..._utils import diagonal, matvec
from ..._utils.validation import Array, check_integer
from .._problem import ControlProblem
from .._reading.box_forms import BoxLike
from .built_in import built_in


@built_in
def cucker_smale(
    n_agents: int = 20,
    *,
    control_weight: float | None = None,
    coupling: float = 1.0,
    decay: float = 1.0,
    domain: BoxLike = (-3.0, 3.0),
    control_bounds: BoxLike | None = None,
    state_bounds: BoxLike | None = None,
) -> ControlProblem:
    """The Cucker–Smale flocking model: N agents on a line, to be stopped at the origin.

    The state is (y₁ … y_N, v₁ … v_N), with ``ẏᵢ = vᵢ`` and
    ``v̇ᵢ = (κ/N) Σⱼ (vⱼ − vᵢ)/(1 + (yᵢ − yⱼ)²)^β + uᵢ``. So ``A(x) = [[0, I], [0, L(y)]]``,
    ``B = [0; I]`` and ``Q = I/N``.

    Parameters
    ----------
    n_agents : int
        N. There are 2N states and N inputs.
    control_weight : float, optional
        R is this multiple of I; by default 1/N.
    coupling, decay : float
        κ and β.
    domain, control_bounds, state_bounds
        As for :class:`~sdreml.ControlProblem`.
    """
    N = check_integer(n_agents, "n_agents")
    drift, ones = np.eye(2 * N, k=N), np.ones(N)

    def alignment(X: Array) -> Array:
        gaps = X[:, :N, None] - X[:, None, :N]
        spacing = gaps * gaps + 1.0
        L = (coupling / N) / (spacing if decay == 1 else spacing**decay)
        diagonal(L)[:] -= L @ ones
        return L

    def A(X: Array) -> Array:
        matrices = drift[None].repeat(len(X), axis=0)
        matrices[:, N:, N:] = alignment(X)
        return matrices

    def f(X: Array) -> Array:
        return np.hstack([X[:, N:], matvec(alignment(X), X[:, N:])])

    B, R = np.eye(2 * N, N, k=-N), 1 / N if control_weight is None else control_weight
    return ControlProblem(
        A,
        B,
        1 / N,
        R,
        domain,
        f=f,
        control_bounds=control_bounds,
        state_bounds=state_bounds,
        vectorized=True,
    )
