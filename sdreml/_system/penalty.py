"""A smooth penalty that replaces the constraints by a term in the running cost.

With a constraint tightening δ for each normalised constraint g, the penalty is

    p = w·Σ 2δ·φ(1 + g/δ) + 0.1·φ(1 + 2g/δ) + 3·φ(1 + 4g/δ),

where φ(s) is 0 below s = 0, s³ up to s = 1, at which g = 0, and 1 + 3(s − 1)s beyond.

The first term is wide and gentle, and acts on a trajectory that follows a constraint boundary. The
others are narrow and steep, and act on one that must brake hard. With a steep term alone, SQP takes
ten times as long. p is zero near the set-point, so the LQR law is unchanged. It is twice
differentiable, so ∇V and ∂u/∂x exist.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils import Array, transpose
from .constraints import Constraints
from .cost import Cost

#: The default constraint tightening δ.
DEFAULT_TIGHTENING = 2e-2
_GENTLE_WEIGHT, _STEEP_WEIGHTS, _WIDTHS = 2.0, (0.1, 3.0), (1, 1 / 2, 1 / 4)


@dataclass(frozen=True, eq=False)
class Penalty(Cost):
    constraints: Constraints
    tightening: Array
    #: The weight w: one for all constraints, or one for each.
    weight: Array | float
    #: How far every constraint is relaxed, as a fraction of its range.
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

    def tightening_cost(self, X: Array, U: Array) -> Array:
        """Return the running cost of the constraint tightening, −Σ μ·g with μ = ∂p/∂g."""
        g = self.excess(X, U)
        return -(self._derivatives(g)[0] * np.minimum(g, 0)).sum(axis=1)

    @property
    def onset_distances(self) -> Array:
        """The distance inside each constraint at which the penalty begins, not normalised."""
        return self._widths[0]

    @cached_property
    def _widths(self) -> Array:
        """The widths of the three terms, not normalised, of shape (3, 1, c)."""
        return np.outer(_WIDTHS, self.tightening * self.constraints.ranges)[:, None]

    @cached_property
    def _weights(self) -> Array:
        # The weights of the steep terms scale with √slack. A trajectory that touches a constraint
        # then reaches the same relative depth in them as the slack shrinks.
        steep = np.outer(_STEEP_WEIGHTS, np.ones(len(self.tightening))) * np.sqrt(
            self.slack / DEFAULT_TIGHTENING or 1.0
        )
        return (self.weight * np.vstack([_GENTLE_WEIGHT * self.tightening, steep]))[:, None]

    def excess(self, X: Array, U: Array) -> Array:
        """Return g minus the slack, not normalised."""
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
        """Return the rows at which the penalty is active, and there ∂g/∂w, ∂p/∂g and ∂²p/∂g²."""
        g = self.excess(X, U)
        rows = np.flatnonzero((g > -self.onset_distances).any(axis=1))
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
    """The sum of the user's running cost and the constraint penalty."""

    base: Cost
    penalty: Penalty

    @property
    def is_quadratic_in_u(self) -> bool:  # type: ignore[override]
        return self.base.is_quadratic_in_u and not self.penalty.constraints.is_mixed.any()

    def __call__(self, X: Array, U: Array) -> Array:
        return self.base(X, U) + self.penalty(X, U)

    def gradient(self, X: Array, U: Array) -> Array:
        return self.base.gradient(X, U) + self.penalty.gradient(X, U)

    def hessian(self, X: Array, U: Array) -> Array:
        return self.base.hessian(X, U) + self.penalty.hessian(X, U)

    def convex_hessian(self, X: Array, U: Array) -> Array:
        return self.base.convex_hessian(X, U) + self.penalty.convex_hessian(X, U)
