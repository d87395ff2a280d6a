"""The running cost, and its derivatives by w = (u, x)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._utils.linalg import central_slopes, second_slopes
from .._utils.validation import Array
from ._coefficient import Coefficient
from ._region import SetPoint
from ._steps import Steps


@dataclass(frozen=True, eq=False)
class RunningCost:
    """ℓ = eᵀQ(x)e + vᵀR(x)v, with e = x − xₑ and v = u − uₑ, on stacks X (N, n) and U (N, m)."""

    Q: Coefficient
    R: Coefficient
    set_point: SetPoint
    steps: Steps

    @property
    def is_quadratic(self) -> bool:
        return self.Q.constant is not None and self.R.constant is not None

    def __call__(self, X: Array, U: Array) -> Array:
        """Return ℓ, of shape (N,)."""
        deviation = self._deviation(X, U)
        return np.einsum("ij,ij->i", self._weighted(X, deviation), deviation)

    def weights(self, X: Array) -> Array:
        """Return W in ℓ = (v, e)ᵀW(v, e), of shape (N, m + n, m + n), or (1, ·, ·) if constant."""
        X = X[:1] if self.is_quadratic else X
        m, n = self.R.shape[0], self.Q.shape[0]
        W = np.zeros((len(X), m + n, m + n))
        W[:, :m, :m], W[:, m:, m:] = self.R(X), self.Q(X)
        return W

    def gradient(self, X: Array, U: Array) -> Array:
        """Return ∂ℓ/∂(u, x), of shape (N, m + n)."""
        deviation = self._deviation(X, U)
        gradient = 2 * self._weighted(X, deviation)
        if not self.is_quadratic:
            held = np.tile(deviation.repeat(X.shape[1], axis=0), (2, 1))

            def by_weights(Y: Array) -> Array:
                return (self._weighted(Y, held) * held).sum(axis=1)

            slopes = central_slopes(by_weights, X, self.steps.first)
            gradient[:, U.shape[1] :] += slopes[:, 0]
        return gradient

    def hessian(self, X: Array, U: Array) -> Array:
        """Return ∂²ℓ/∂(u, x)², in the shape of `weights`."""
        hessian = 2 * self.weights(X)
        if self.is_quadratic:
            return hessian
        m, n = U.shape[1], X.shape[1]
        held = np.tile(U.repeat(n, axis=0), (2, 1))

        def by_input(Y: Array) -> Array:
            return 2 * self._weighted(Y, self._deviation(Y, held))[:, :m]

        def at_points(points: Array) -> Array:
            costs = self(points.reshape(-1, n), np.tile(U, (len(points), 1)))
            return costs.reshape(len(points), -1)

        mixed = central_slopes(by_input, X, self.steps.first)
        hessian[:, :m, m:], hessian[:, m:, :m] = mixed, mixed.swapaxes(1, 2)
        hessian[:, m:, m:] = second_slopes(at_points, X, self.steps.second)
        return hessian

    def _deviation(self, X: Array, U: Array) -> Array:
        return np.concatenate([U - self.set_point.control, self.set_point.offset(X)], axis=1)

    def _weighted(self, X: Array, deviation: Array) -> Array:
        """Return W·(v, e)."""
        m = self.R.shape[0]
        v, e = deviation[:, :m], deviation[:, m:]
        return np.concatenate([self.R.times(X, v), self.Q.times(X, e)], axis=1)
