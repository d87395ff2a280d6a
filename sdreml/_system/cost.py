"""The running cost ℓ(x, u) and its derivatives with respect to w = (u, x), on stacks X and U."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from .._utils import Array, matvec, transpose
from .._utils.differences import central_jacobian, forward_hessian
from .coefficient import Coefficient
from .graphs import Graphs, run_graph
from .region import SetPoint
from .steps import DifferenceSteps


class Cost(ABC):
    """A running cost. A Hessian has shape (N, m + n, m + n), or (1, ·, ·) if it is constant."""

    #: Whether it is quadratic in (x, u), and therefore as smooth as the trajectory.
    is_quadratic: ClassVar[bool] = False
    is_quadratic_in_u: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, X: Array, U: Array) -> Array:
        """Return ℓ, of shape (N,)."""

    @abstractmethod
    def gradient(self, X: Array, U: Array) -> Array:
        """Return ∂ℓ/∂w, of shape (N, m + n)."""

    @abstractmethod
    def hessian(self, X: Array, U: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class QuadraticCost(Cost):
    """ℓ = eᵀQe + vᵀRv + 2eᵀNv = (v, e)ᵀW(v, e), with e = x − xₑ, v = u − uₑ and a constant W."""

    is_quadratic = is_quadratic_in_u = True
    Q: Coefficient
    R: Coefficient
    N: Coefficient | None
    set_point: SetPoint

    def __call__(self, X: Array, U: Array) -> Array:
        deviation = self._deviation(X, U)
        if X.dtype == object:
            return (self._weighted(X, deviation) * deviation).sum(axis=1)
        return np.einsum("ij,ij->i", self._weighted(X, deviation), deviation)

    def gradient(self, X: Array, U: Array) -> Array:
        return 2 * self._weighted(X, self._deviation(X, U))

    def hessian(self, X: Array, U: Array) -> Array:
        return 2 * self._constant_weights

    @cached_property
    def _constant_weights(self) -> Array:
        return self._weights(self.set_point.state[None])

    def _weights(self, X: Array) -> Array:
        m, n = self.R.shape[0], self.Q.shape[0]
        W = np.zeros((len(X), m + n, m + n))
        W[:, :m, :m], W[:, m:, m:] = self.R(X), self.Q(X)
        if self.N is not None:
            W[:, m:, :m] = self.N(X)
            W[:, :m, m:] = transpose(W[:, m:, :m])
        return W

    def _deviation(self, X: Array, U: Array) -> Array:
        return np.concatenate([U - self.set_point.control_at(X), self.set_point.offset(X)], axis=1)

    def _weighted(self, X: Array, deviation: Array) -> Array:
        return deviation @ self._constant_weights[0]


@dataclass(frozen=True, eq=False)
class VaryingCost(QuadraticCost):
    """A quadratic cost with state-dependent weights."""

    is_quadratic = False

    steps: DifferenceSteps
    n_columns: int

    def gradient(self, X: Array, U: Array) -> Array:
        if (program := self._graphs.jacobian) is not None:
            return run_graph(program, 1, X, U)[:, 0]
        gradient = super().gradient(X, U)
        gradient[:, U.shape[1] :] = central_jacobian(self, X, self.steps.first, U)[:, 0]
        return gradient

    def hessian(self, X: Array, U: Array) -> Array:
        m = U.shape[1]
        if (program := self._graphs.curvature) is not None:
            return run_graph(program, m + self.Q.shape[0], X, U, np.ones((len(X), 1)))
        # ℓ is quadratic in u, so finite differences are needed only in x.
        hessian, frozen_gradient = 2 * self._weights(X), super().gradient
        mixed = central_jacobian(frozen_gradient, X, self.steps.first, U)[:, :m]
        hessian[:, :m, m:], hessian[:, m:, :m] = mixed, transpose(mixed)
        hessian[:, m:, m:] = forward_hessian(self, X, self.steps.second, U)
        return hessian

    @cached_property
    def _graphs(self) -> Graphs:
        return Graphs(self, self.steps.scale, m=self.R.shape[0], n_columns=self.n_columns)

    def _weighted(self, X: Array, deviation: Array) -> Array:
        m = self.R.shape[0]
        v, e = deviation[:, :m], deviation[:, m:]
        by_input, by_state = self.R.times(X, v), self.Q.times(X, e)
        if self.N is not None:
            N = self.N(X)
            by_input, by_state = by_input + matvec(transpose(N), e), by_state + matvec(N, v)
        return np.concatenate([by_input, by_state], axis=1)


def running_cost(
    Q: Coefficient,
    R: Coefficient,
    N: Coefficient | None,
    set_point: SetPoint,
    steps: DifferenceSteps,
    n_columns: int,
) -> Cost:
    if all(term is None or term.constant is not None for term in (Q, R, N)):
        return QuadraticCost(Q, R, N, set_point)
    return VaryingCost(Q, R, N, set_point, steps, n_columns)
