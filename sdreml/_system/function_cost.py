"""A running cost that the user gives as a general smooth function."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._utils import Array
from .cost import Cost
from .region import SetPoint
from .smooth import SmoothFunction


@dataclass(frozen=True, eq=False)
class FunctionCost(Cost):
    """ℓ(x, u) − ℓ(xₑ, uₑ), so that the integral is finite."""

    function: SmoothFunction
    set_point: SetPoint
    #: ℓ(xₑ, uₑ), or None if that depends on p.
    steady_cost: float | None
    #: The Hessian at the equilibrium, and the scale of each entry of (u, x).
    equilibrium_hessian: Array
    units: Array
    #: Whether its terms in u are everywhere those given by the Hessian at the equilibrium.
    is_quadratic_in_u: bool  # type: ignore[misc]

    def holding(self, p: Array, set_point: SetPoint) -> Self:
        return replace(self, function=self.function.holding(p), set_point=set_point)

    def __call__(self, X: Array, U: Array) -> Array:
        if self.steady_cost is not None:
            return self.function(X, U)[:, 0] - self.steady_cost
        steady = self.set_point.equilibria(X)
        return (self.function(X, U) - self.function(steady, self.set_point.control_rows(steady)))[
            :, 0
        ]

    def gradient(self, X: Array, U: Array) -> Array:
        return self.function.jacobian(X, U)[:, 0]

    def hessian(self, X: Array, U: Array) -> Array:
        return self.function.curvature(X, U, np.ones((len(X), 1)))
