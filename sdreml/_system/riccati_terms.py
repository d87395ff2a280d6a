"""The coefficient matrices of a problem's Riccati equation, and the map from ∇V to u."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._utils.linalg import distinct, transpose
from .._utils.validation import Array
from .coefficient import Coefficient
from .linearization import Linearization, solve_linearization


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The matrices of the Riccati equation, as functions of the state."""

    A: Coefficient
    B: Coefficient
    Q: Coefficient
    R: Coefficient
    N: Coefficient | None = None
    #: Whether A(x) comes from quadrature of f, which leaves noise in its entries.
    is_factorized: bool = False

    def __iter__(self) -> Iterator[Coefficient]:
        return (term for term in (self.A, self.B, self.Q, self.R, self.N) if term is not None)

    def __getitem__(self, name: str) -> Coefficient:
        return getattr(self, name)

    @property
    def varying(self) -> list[Coefficient]:
        return [term for term in self if term.constant is None]

    def at(self, X: Array) -> tuple[Array, Array, Array, Array]:
        """Return A, B, Q and R at the states X, each of shape (N, ·, ·)."""
        return self.A(X), self.B(X), self.Q(X), self.R(X)

    def lqr(self, equilibrium: Array, scale: Array) -> Linearization:
        """Solve the LQR problem at one equilibrium, given as a row."""
        return solve_linearization(
            *self.at(equilibrium), self.N(equilibrium) if self.N else None, scale
        )

    def control_map(self, X: Array) -> Array:
        """Return −½R⁻¹Bᵀ, which takes ∇V to u − uₑ: (N, m, n), or (1, m, n) if it is constant."""
        return control_map(distinct(self.B(X)), distinct(self.R(X)))


def control_map(B: Array, R: Array) -> Array:
    return np.linalg.inv(R) @ (-0.5 * transpose(B))
