"""Constraints made soft. With a margin δ for each, and g in units of its range,

    p = w·Σ 2δ·φ(1 + g/δ) + 0.1·φ(1 + 2g/δ) + 3·φ(1 + 4g/δ),

where φ(s) is 0 below s = 0, s³ up to s = 1, which is the limit, and 1 + 3(s − 1)s beyond.

The first term is a cushion, in which a path rides along a limit. The others are walls, for one that
must brake hard. Against a wall alone, SQP takes ten times as long. p is zero near the set-point,
so LQR stands, and it has two derivatives, so ∇V and ∂u/∂x exist.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils import Array, transpose
from .constraints import Constraints
from .cost import Cost

#: The default δ.
MARGIN = 2e-2
_CUSHION, _WALLS, _WIDTHS = 2.0, (0.1, 3.0), (1, 1 / 2, 1 / 4)


@dataclass(frozen=True, eq=False)
class Penalty(Cost):
    constraints: Constraints
    margins: Array
    #: w, for all constraints or for each.
    weight: Array | float
    #: How far every limit is moved outward, in units of its range.
    slack: float = 0.0

    def __call__(self, X: Array, U: Array) -> Array:
        s = self._depths(self.excess(X, U))
        beyond = np.maximum(s - 1, 0)
        return (self._weights * (s * s * s - beyond * beyond * beyond)).sum(axis=(0, 2))

    def gradient(self, X: Array, U: Array) -> Array:
        rows, jacobian, first, _ = self._slopes(X, U)
        gradient = np.zeros((len(X), jacobian.shape[2]))
        gradient[rows] = np.einsum("ki,kij->kj", first, jacobian)
        return gradient

    def hessian(self, X: Array, U: Array) -> Array:
        hessian, (rows, _, first, _) = self.convex_hessian(X, U), self._slopes(X, U)
        if rows.size:
            hessian[rows] += self.constraints.curvature(X[rows], U[rows], first)
        return hessian

    def convex_hessian(self, X: Array, U: Array) -> Array:
        rows, jacobian, _, second = self._slopes(X, U)
        hessian = np.zeros((len(X), jacobian.shape[2], jacobian.shape[2]))
        hessian[rows] = transpose(jacobian) @ (second[..., None] * jacobian)
        return hessian

    def price_of_margins(self, X: Array, U: Array) -> Array:
        """Return −Σ μ·g for the multipliers μ = ∂p/∂g: the rate at which staying inside costs."""
        g = self.excess(X, U)
        return -(self._derivatives(g)[0] * np.minimum(g, 0)).sum(axis=1)

    @property
    def cushions(self) -> Array:
        """How far inside each limit it begins, in the constraint's own units."""
        return self._widths[0]

    @cached_property
    def _widths(self) -> Array:
        """Of the cushion and the walls, in each constraint's own units: (3, 1, c)."""
        return np.outer(_WIDTHS, self.margins * self.constraints.ranges)[:, None]

    @cached_property
    def _weights(self) -> Array:
        # As a slack shrinks, a path that touches a limit keeps its depth in walls that go as its
        # root.
        walls = np.outer(_WALLS, np.ones(len(self.margins))) * np.sqrt(self.slack / MARGIN or 1.0)
        return (self.weight * np.vstack([_CUSHION * self.margins, walls]))[:, None]

    def excess(self, X: Array, U: Array) -> Array:
        """Return g beyond any slack, in each constraint's own units."""
        return self.constraints.values(X, U) - self.slack * self.constraints.ranges

    def _depths(self, g: Array) -> Array:
        return np.maximum(1 + g / self._widths, 0)

    def _derivatives(self, g: Array) -> tuple[Array, Array]:
        s = self._depths(g)
        beyond = np.maximum(s - 1, 0)
        first = 3 * self._weights * (s**2 - beyond**2) / self._widths
        second = 6 * self._weights * (s - beyond) / self._widths**2
        return first.sum(axis=0), second.sum(axis=0)

    def _slopes(self, X: Array, U: Array) -> tuple[Array, Array, Array, Array]:
        """Return the rows inside some margin, and there ∂g/∂w, ∂p/∂g and ∂²p/∂g²."""
        g = self.excess(X, U)
        rows = np.flatnonzero((g > -self.cushions).any(axis=1))
        first, second = self._derivatives(g[rows])
        size = U.shape[1] + len(self.constraints.set_point.state)
        jacobian = (
            self.constraints.jacobian(X[rows], U[rows])
            if rows.size
            else np.empty((0, g.shape[1], size))
        )
        return rows, jacobian, first, second


@dataclass(frozen=True, eq=False)
class PenalizedCost(Cost):
    """The user's cost, and the penalty."""

    own: Cost
    penalty: Penalty

    @property
    def is_quadratic_in_u(self) -> bool:  # type: ignore[override]
        return self.own.is_quadratic_in_u and not self.penalty.constraints.is_mixed.any()

    def __call__(self, X: Array, U: Array) -> Array:
        return self.own(X, U) + self.penalty(X, U)

    def gradient(self, X: Array, U: Array) -> Array:
        return self.own.gradient(X, U) + self.penalty.gradient(X, U)

    def hessian(self, X: Array, U: Array) -> Array:
        return self.own.hessian(X, U) + self.penalty.hessian(X, U)

    def convex_hessian(self, X: Array, U: Array) -> Array:
        return self.own.convex_hessian(X, U) + self.penalty.convex_hessian(X, U)
