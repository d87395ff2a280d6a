"""Soft constraints h(x, u) ≤ 0. A violation s = max(h, 0) costs linear·s + quadratic·s²."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._utils import Array
from .constraints import Constraints
from .cost import Cost
from .region import SetPoint


@dataclass(frozen=True, eq=False)
class SoftConstraints:
    rows: Constraints
    #: The weights of each, for h in its own units.
    linear: Array
    quadratic: Array

    def holding(self, p: Array, set_point: SetPoint) -> Self:
        return replace(self, rows=self.rows.holding(p, set_point))

    def violations(self, X: Array, U: Array) -> Array:
        """Return s, of shape (N, c)."""
        return np.maximum(self.rows.values(X, U), 0.0)

    def price(self, X: Array, U: Array) -> Array:
        s = self.violations(X, U)
        return s @ self.linear + (s * s) @ self.quadratic

    @property
    def normalized_weights(self) -> tuple[Array, Array]:
        """The weights for h divided by its range."""
        return self.linear * self.rows.ranges, self.quadratic * self.rows.ranges**2

    def marginal_prices(self, X: Array, U: Array) -> Array:
        """Return ∂price/∂h, of shape (N, c)."""
        s = self.violations(X, U)
        return (s > 0) * (self.linear + 2 * self.quadratic * s)


@dataclass(frozen=True, eq=False)
class PricedCost(Cost):
    """A smooth cost plus the price. The solver takes the two apart, since the price has a kink."""

    smooth: Cost
    soft: SoftConstraints

    @property
    def is_quadratic_in_u(self) -> bool:  # type: ignore[override]
        return self.smooth.is_quadratic_in_u and not self.soft.rows.is_mixed.any()

    def __call__(self, X: Array, U: Array) -> Array:
        return self.smooth(X, U) + self.soft.price(X, U)

    def gradient(self, X: Array, U: Array) -> Array:
        prices, slopes = self.soft.marginal_prices(X, U), self.soft.rows.jacobian(X, U)
        return self.smooth.gradient(X, U) + np.einsum("kc,kci->ki", prices, slopes)

    def hessian(self, X: Array, U: Array) -> Array:
        prices, slopes = self.soft.marginal_prices(X, U), self.soft.rows.jacobian(X, U)
        stiffness = 2 * self.soft.quadratic * (prices > 0)
        of_price = np.einsum("kc,kci,kcj->kij", stiffness, slopes, slopes)
        return self.smooth.hessian(X, U) + of_price + self.soft.rows.curvature(X, U, prices)


def with_price(cost: Cost, soft: SoftConstraints | None) -> Cost:
    return cost if soft is None else PricedCost(cost, soft)


def without_price(cost: Cost) -> Cost:
    return cost.smooth if isinstance(cost, PricedCost) else cost
