"""The right-hand side ẋ = F(x, u), with a class for each form that a model comes in."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._utils.differences import central_jacobian, forward_hessian
from .._utils.linalg import matvec, transpose
from .._utils.validation import Array
from .coefficient import Coefficient
from .region import SetPoint
from .steps import Steps


@dataclass(frozen=True, eq=False)
class Dynamics(ABC):
    """A model on stacks: states X of shape (N, n), and inputs U of shape (N, m)."""

    steps: Steps
    #: Whether ẋ = f(x) + B(x)u, within the limits of u.
    is_affine: ClassVar[bool] = True
    #: Whether it is a plant, which unlike a model to design on has not been checked for jumps.
    may_jump: ClassVar[bool] = False

    @property
    def is_exact(self) -> bool:
        """Whether its derivatives come from a graph, and so are also cheap."""
        return False

    def make_graphs(self) -> bool:
        """Trace now what would be traced on first use, and say whether there is a graph."""
        return self.is_exact

    def inside_limits(self, U: Array) -> Array:
        """Return inputs at which derivatives by u are those of the allowed side of a limit."""
        return U

    @abstractmethod
    def rates(self, X: Array, U: Array) -> Array:
        """Return ẋ, of shape (N, n)."""

    @abstractmethod
    def input_jacobian(self, X: Array, U: Array) -> Array:
        """Return ∂ẋ/∂u, of shape (N, n, m)."""

    def state_jacobian(self, X: Array, U: Array) -> Array:
        """Return ∂ẋ/∂x with the input held, of shape (N, n, n)."""
        return central_jacobian(self.rates, X, self.steps.first, U)

    def state_curvature(self, X: Array, U: Array, costate: Array) -> Array:
        """Return ∂²(λᵀẋ)/∂x² for the costates λ, of shape (N, n, n)."""

        def weighted(X: Array, U: Array, costate: Array) -> Array:
            return np.einsum("ij,ij->i", self.rates(X, U), costate)

        return forward_hessian(weighted, X, self.steps.second, U, costate)

    @abstractmethod
    def input_curvature(self, X: Array, U: Array, costate: Array) -> Array:
        """Return the derivative of (∂ẋ/∂u)ᵀλ by u and then x, of shape (N, m, m + n)."""


@dataclass(frozen=True, eq=False)
class AffineDynamics(Dynamics):
    """A model in which the input enters as B(x)u."""

    B: Coefficient

    def input_jacobian(self, X: Array, U: Array) -> Array:
        return self.B(X)

    def input_curvature(self, X: Array, U: Array, costate: Array) -> Array:
        count, (n, m) = len(X), self.B.shape
        curvature = np.zeros((count, m, m + n))
        if self.B.constant is None:
            curvature[:, :, m:] = central_jacobian(
                lambda Y, held: matvec(transpose(self.B(Y)), held), X, self.steps.first, costate
            )
        return curvature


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
