"""The right-hand side ẋ = F(x, u), with one class for each form of model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._graph.program import Program
from .._utils import Array, matvec, transpose
from .._utils.differences import central_jacobian, forward_hessian
from .coefficient import Coefficient
from .region import SetPoint
from .steps import DifferenceSteps


@dataclass(frozen=True, eq=False)
class Dynamics(ABC):
    """A model on stacks: states X of shape (N, n), and inputs U of shape (N, m)."""

    steps: DifferenceSteps
    #: Whether ẋ = f(x) + B(x)u, within the limits of u.
    is_affine: ClassVar[bool] = True
    #: Whether it may be discontinuous. Only design models are checked for jumps, not plants.
    may_jump: ClassVar[bool] = False

    @property
    def is_exact(self) -> bool:
        """Whether its derivatives come from a graph or autograd, and so are also cheap."""
        return False

    @property
    def program(self) -> Program | None:
        """The graph of ẋ, on rows (u, x, p), if there is one."""
        return None

    def inside_limits(self, U: Array) -> Array:
        """Move inputs just inside their limits, so that ∂ẋ/∂u is that of the feasible side."""
        return U

    @abstractmethod
    def rates(self, X: Array, U: Array) -> Array:
        """Return ẋ, of shape (N, n)."""

    @abstractmethod
    def input_jacobian(self, X: Array, U: Array) -> Array:
        """Return ∂ẋ/∂u, of shape (N, n, m)."""

    def state_jacobian(self, X: Array, U: Array) -> Array:
        """Return ∂ẋ/∂x at constant input, of shape (N, n, n)."""
        return central_jacobian(self.rates, X, self.steps.first, U)

    def curvature(self, X: Array, U: Array, costate: Array) -> Array:
        """Return ∂²(λᵀẋ)/∂(u, x)² for the costates λ, of shape (N, m + n, m + n)."""

        def weighted(X: Array, U: Array, costate: Array) -> Array:
            return np.einsum("ij,ij->i", self.rates(X, U), costate)

        by_input, m = self._input_curvature(X, U, costate), U.shape[1]
        by_state = forward_hessian(weighted, X, self.steps.second, U, costate)
        return np.block([[by_input], [transpose(by_input[:, :, m:]), by_state]])

    def _input_curvature(self, X: Array, U: Array, costate: Array) -> Array:
        """Return the first m rows of `curvature`. This default assumes a control-affine model."""
        by_state = central_jacobian(self._input_gradient, X, self.steps.first, U, costate)
        return np.concatenate([np.zeros((*U.shape, U.shape[1])), by_state], axis=2)

    def _input_gradient(self, X: Array, U: Array, costate: Array) -> Array:
        return matvec(transpose(self.input_jacobian(X, U)), costate)


@dataclass(frozen=True, eq=False)
class AffineDynamics(Dynamics):
    """A model in which the input enters as B(x)u."""

    B: Coefficient

    def input_jacobian(self, X: Array, U: Array) -> Array:
        return self.B(X)


@dataclass(frozen=True, eq=False)
class DriftDynamics(AffineDynamics):
    """ẋ = f(x) + B(x)u."""

    f: Coefficient

    def rates(self, X: Array, U: Array) -> Array:
        if U.dtype != object and not U.any():
            return self.f(X).copy()
        forcing = self.B.times(X, U)
        return self.f(X) + forcing


@dataclass(frozen=True, eq=False)
class FactoredDynamics(AffineDynamics):
    """ẋ = A(x)(x − xₑ) + B(x)(u − uₑ)."""

    A: Coefficient
    set_point: SetPoint

    def rates(self, X: Array, U: Array) -> Array:
        forcing = self.B.times(X, U - self.set_point.control)
        return self.A.times(X, self.set_point.offset(X)) + forcing
