"""An economic cost, which is not least at the set-point, and its rotation into one that is.

With e = x − xₑ, the storage function Φ = λᵀe + eᵀSe gives the rotated cost

    ℓ̂ = ℓ − ℓₑ + dΦ/dt,    and so    ∫(ℓ − ℓₑ) dt = ∫ℓ̂ dt + Φ(x₀)

along any trajectory that reaches the set-point. Both costs therefore have the same optimal law,
whatever λ and S are. λ is the multiplier of the best steady state, which takes the slope out of ℓ̂,
and S makes it convex there. A System's running cost is ℓ̂, and public results add Φ back.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from .._utils import Array, matvec
from .dynamics import Dynamics
from .function_cost import FunctionCost
from .parameters import with_parameters
from .region import SetPoint
from .smooth import SmoothFunction


@dataclass(frozen=True, eq=False)
class Economics:
    """Its methods take the plant's rows X, of floats or of symbols."""

    #: The user's ℓ, without the price of soft constraints.
    cost: SmoothFunction
    set_point: SetPoint
    #: Maps rows p to rows (ℓₑ, λ, S). ℓₑ includes any price.
    terms: Callable[[Array], Array]
    #: The sample time of a discrete-time model, where dΦ/dt stands for Φ(x⁺) − Φ(x).
    period: float | None
    #: The typical size of each entry of (u, x).
    units: Array
    is_quadratic_in_u: bool = False
    #: How far a family's set-point is from the best steady state at most: in half-widths of the
    #: domain, and in ℓ.
    offset: float = 0.0
    excess_steady_cost: float = 0.0
    #: The fixed parameters of a member of a family.
    p: Array = field(default_factory=lambda: np.empty(0))

    def holding(self, p: Array, set_point: SetPoint) -> Self:
        return replace(self, cost=self.cost.holding(p), set_point=set_point, p=p)

    def steady_cost(self, X: Array) -> Array:
        return self._terms_at(X)[0]

    def storage(self, X: Array) -> Array:
        """Return Φ, of shape (N,)."""
        (_, multiplier, S), (e, _) = self._terms_at(X), self._offset(X)
        return ((multiplier + matvec(S, e)) * e).sum(axis=1)

    def storage_gradient(self, X: Array) -> Array:
        """Return ∇Φ, of shape (N, n)."""
        (_, multiplier, S), (e, slopes) = self._terms_at(X), self._offset(X)
        return (multiplier + 2 * matvec(S, e)) * slopes

    def posed(self, n_columns: int) -> FunctionCost:
        """Return ℓ − ℓₑ."""
        return self._as_cost(self._posed, n_columns)

    def rotated(self, dynamics: Dynamics, n_columns: int) -> FunctionCost:
        """Return ℓ̂, for trajectories of these dynamics."""
        return self._as_cost(partial(self._rotated, dynamics), n_columns)

    def _posed(self, X: Array, U: Array) -> Array:
        return self.cost(X, U)[:, 0] - self.steady_cost(X)

    def _rotated(self, dynamics: Dynamics, X: Array, U: Array) -> Array:
        rates = dynamics.rates(X, U)
        if self.period is None:
            return self._posed(X, U) + (self.storage_gradient(X) * rates).sum(axis=1)
        n = rates.shape[1]
        after = with_parameters(X[:, :n] + self.period * rates, X[:, n:])
        return self._posed(X, U) + self.storage(after) - self.storage(X)

    def _as_cost(self, function: Callable[[Array, Array], Array], n_columns: int) -> FunctionCost:
        m = len(self.set_point.control)
        smooth = SmoothFunction.of(partial(_of_rows, function, m), 1, self.cost.steps, m, n_columns)
        return FunctionCost(
            function=smooth,
            set_point=self.set_point,
            steady_cost=0.0,
            equilibrium_hessian=np.empty((0, 0)),
            units=self.units,
            is_quadratic_in_u=self.is_quadratic_in_u,
        )

    def _terms_at(self, X: Array) -> tuple[Array, Array, Array]:
        n = len(self.set_point.state)
        terms = self.terms(self.p[None] if X.shape[1] == n else X[:, n:])
        return terms[:, 0], terms[:, 1 : 1 + n], terms[:, 1 + n :].reshape(-1, n, n)

    def _offset(self, X: Array) -> tuple[Array, Array]:
        """Return e and ∂e/∂x. An angle enters by its sine, so that Φ is periodic."""
        e = X[:, : len(self.set_point.state)] - self.set_point.state_at(X)
        slopes, angles = 1 + 0 * e, list(self.set_point.periodic)
        if angles:
            e[:, angles], slopes[:, angles] = np.sin(e[:, angles]), np.cos(e[:, angles])
        return e, slopes


def _of_rows(function: Callable[[Array, Array], Array], m: int, rows: Array) -> Array:
    return function(rows[:, m:], rows[:, :m])[:, None]
