"""The explicit integration steps that advance the plant by one sample.

With y = x − xₑ and the plant's linearisation L, write ẏ = Ly + N(y, u). Krogstad's exponential
Runge–Kutta method, of fourth order, is exact in L, so a stiff linear part needs no extra steps.
"""

from typing import NamedTuple

import numpy as np

from ..._utils import Array


class Substep(NamedTuple):
    """One step of an exponential Runge–Kutta method.

    Point i is from_start[i]·y + Σ from_stage[i][j]·Nⱼ. The last point is the end of the step.
    """

    h: float
    from_start: list[Array]
    from_stage: list[dict[int, Array]]
    #: The quadrature weight of the running cost at each stage.
    weights: list[float]
    #: How many samples ago its input was computed.
    input_age: int

    def by_rates(self, L: Array) -> list[Array]:
        """Return matrices such that point i is the i-th times the column (y, ẏ₀, …, ẏᵢ₋₁)."""
        n, count = len(L), len(self.from_start)
        points, remainders = [], list[Array]()
        for i, (from_start, from_stage) in enumerate(zip(self.from_start, self.from_stage)):
            point = from_start @ np.eye(n, count * n)
            point = sum((matrix @ remainders[j] for j, matrix in from_stage.items()), point)
            remainders.append(np.eye(n, count * n, k=(i + 1) * n) - L @ point)
            points.append(np.ascontiguousarray(point[:, : (i + 1) * n]))
        return points


def krogstad_step(L: Array, h: float, input_age: int) -> Substep:
    half, half1, half2, _ = _phi_functions(h / 2 * L)
    whole, phi1, phi2, phi3 = _phi_functions(h * L)
    middle = h * (2 * phi2 - 4 * phi3)
    from_stage = [
        {},
        {0: h / 2 * half1},
        {0: h * (half1 / 2 - half2), 1: h * half2},
        {0: h * (phi1 - 2 * phi2), 2: 2 * h * phi2},
        {0: h * (phi1 - 3 * phi2 + 4 * phi3), 1: middle, 2: middle, 3: h * (4 * phi3 - phi2)},
    ]
    from_start = [np.eye(len(L)), half, half, whole, whole]
    return Substep(h, from_start, from_stage, [h / 6, h / 3, h / 3, h / 6], input_age)


def _phi_functions(M: Array) -> list[Array]:
    """Return φ₀ = exp to φ₃, where φₖ₊₁(M) = M⁻¹(φₖ(M) − I/k!), from one larger exponential."""
    from scipy.linalg import expm

    n = len(M)
    chain = np.eye(4 * n, k=n)
    chain[:n, :n] = M
    return np.split(expm(chain)[:n], 4, axis=1)
