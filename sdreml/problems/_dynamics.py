"""The right-hand side ẋ = F(x, u), with a class for each form that a model comes in."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._utils.linalg import central_slopes, matvec
from .._utils.validation import Array
from ._coefficient import Coefficient
from ._region import SetPoint

# In half-widths of the domain. Central differences balance truncation against rounding near ∛ε.
DIFFERENCE_STEP = 2.0**-17


@dataclass(frozen=True, eq=False)
class Dynamics(ABC):
    """A model on stacks: states X of shape (N, n), and inputs U of shape (N, m)."""

    #: The unit of each state, which sizes the steps of differences.
    scale: Array

    @abstractmethod
    def rates(self, X: Array, U: Array) -> Array:
        """Return ẋ, of shape (N, n)."""

    @abstractmethod
    def input_jacobian(self, X: Array, U: Array) -> Array:
        """Return ∂ẋ/∂u, of shape (N, n, m)."""

    def state_jacobian(self, X: Array, U: Array) -> Array:
        """Return ∂ẋ/∂x with the input held, of shape (N, n, n)."""
        held = np.tile(U.repeat(X.shape[1], axis=0), (2, 1))
        return central_slopes(lambda Y: self.rates(Y, held), X, DIFFERENCE_STEP * self.scale)


@dataclass(frozen=True, eq=False)
class DriftDynamics(Dynamics):
    """ẋ = f(x) + B(x)u."""

    f: Coefficient
    B: Coefficient

    def rates(self, X: Array, U: Array) -> Array:
        forcing = matvec(self.B(X), U)
        return self.f(X) + forcing

    def input_jacobian(self, X: Array, U: Array) -> Array:
        return self.B(X)


@dataclass(frozen=True, eq=False)
class FactoredDynamics(Dynamics):
    """ẋ = A(x)(x − xₑ) + B(x)(u − uₑ)."""

    A: Coefficient
    B: Coefficient
    set_point: SetPoint

    def rates(self, X: Array, U: Array) -> Array:
        forcing = matvec(self.B(X), U - self.set_point.control)
        return matvec(self.A(X), self.set_point.offset(X)) + forcing

    def input_jacobian(self, X: Array, U: Array) -> Array:
        return self.B(X)
