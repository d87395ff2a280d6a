"""The running cost, and its derivatives by w = (u, x)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._utils.differences import central_jacobian, forward_hessian
from .._utils.linalg import matvec, transpose
from .._utils.validation import Array
from .coefficient import Coefficient
from .region import SetPoint
from .steps import Steps


@dataclass(frozen=True, eq=False)
class RunningCost:
    """ℓ = eᵀQ(x)e + vᵀR(x)v + 2eᵀN(x)v, with e = x − xₑ and v = u − uₑ, on stacks X and U."""

    Q: Coefficient
    R: Coefficient
    N: Coefficient | None
    set_point: SetPoint
    steps: Steps

    @property
    def is_quadratic(self) -> bool:
        return all(term is None or term.constant is not None for term in (self.Q, self.R, self.N))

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
        if self.N is not None:
            W[:, m:, :m] = self.N(X)
            W[:, :m, m:] = transpose(W[:, m:, :m])
        return W

    def convex_hessian(self, X: Array, U: Array) -> Array:
        return 2 * self.weights(X)

    def gradient(self, X: Array, U: Array) -> Array:
        """Return ∂ℓ/∂(u, x), of shape (N, m + n)."""
        deviation = self._deviation(X, U)
        gradient = 2 * self._weighted(X, deviation)
        if not self.is_quadratic:

            def by_weights(Y: Array, held: Array) -> Array:
                return (self._weighted(Y, held) * held).sum(axis=1)

            slopes = central_jacobian(by_weights, X, self.steps.first, deviation)
            gradient[:, U.shape[1] :] += slopes[:, 0]
        return gradient

    def hessian(self, X: Array, U: Array) -> Array:
        """Return ∂²ℓ/∂(u, x)², in the shape of `weights`."""
        hessian = 2 * self.weights(X)
        if self.is_quadratic:
            return hessian
        m = U.shape[1]

        def by_input(Y: Array, held: Array) -> Array:
            return 2 * self._weighted(Y, self._deviation(Y, held))[:, :m]

        mixed = central_jacobian(by_input, X, self.steps.first, U)
        hessian[:, :m, m:], hessian[:, m:, :m] = mixed, mixed.swapaxes(1, 2)
        hessian[:, m:, m:] = forward_hessian(self, X, self.steps.second, U)
        return hessian

    def _deviation(self, X: Array, U: Array) -> Array:
        return np.concatenate([U - self.set_point.control_at(X), self.set_point.offset(X)], axis=1)

    def _weighted(self, X: Array, deviation: Array) -> Array:
        """Return W·(v, e)."""
        m = self.R.shape[0]
        v, e = deviation[:, :m], deviation[:, m:]
        by_input, by_state = self.R.times(X, v), self.Q.times(X, e)
        if self.N is not None:
            N = self.N(X)
            by_input, by_state = by_input + matvec(transpose(N), e), by_state + matvec(N, v)
        return np.concatenate([by_input, by_state], axis=1)
