"""A control problem as the other layers see it. ``ControlProblem`` is its public face."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._utils.linalg import distinct, matvec, transpose
from .._utils.validation import Array
from ._coefficient import Coefficient, UserFunction
from ._cost import RunningCost
from ._dynamics import Dynamics
from ._linearization import Linearization
from ._region import Box, SetPoint
from ._witness import Witness

NOT_AFFINE = (
    "The model is not affine in u, so SDRE approximates it, with B(x) = ∂ẋ/∂u at uₑ. "
    'labels="optimal" and learn_controller use the true model.'
)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The matrices of the Riccati equation, as functions of the state."""

    A: Coefficient
    B: Coefficient
    Q: Coefficient
    R: Coefficient
    N: Coefficient | None = None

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

    def cross_at(self, X: Array) -> Array | None:
        return None if self.N is None else self.N(X)


class Recipe(NamedTuple):
    """The call that makes a built-in problem again."""

    name: str
    arguments: dict[str, Any]


@dataclass(frozen=True, eq=False)
class System:
    """The checked parts of a problem. Its methods take float64 stacks, and check nothing."""

    dynamics: Dynamics
    running_cost: RunningCost
    coefficients: Coefficients
    set_point: SetPoint
    domain: Box
    #: The limits of the inputs, infinite where there is none; None if there are none at all.
    limits: Box | None
    lqr: Linearization
    #: Whether A(x) comes from quadrature of f, which is slow and leaves noise in its entries.
    is_factorized: bool
    name: str | None = None
    recipe: Recipe | None = None
    witness: Witness | None = None
    #: The user's functions that are called as they are, and have no graph or none yet.
    functions: tuple[UserFunction, ...] = ()

    @property
    def why_untraced(self) -> str | None:
        reasons = [function.why_untraced() for function in self.functions]
        return " ".join(filter(None, reasons)) or None

    def warn_if_not_affine(self) -> None:
        if not self.dynamics.is_affine:
            warnings.warn(NOT_AFFINE, stacklevel=3)

    def require_affine(self) -> None:
        if not self.dynamics.is_affine:
            raise ValueError(
                "problem is not affine in u, so u = uₑ − ½R⁻¹Bᵀ∇V does not hold. Learn the control "
                'itself: FeedbackRegressor on make_dataset(labels="optimal", target="control").'
            )

    def verified(self) -> System:
        """Return self, unless one of the user's functions has changed."""
        if self.witness is not None:
            self.witness.check()
        return self

    @property
    def n_states(self) -> int:
        return len(self.set_point.state)

    @property
    def n_columns(self) -> int:
        """The width of a row X."""
        return self.n_states

    @property
    def rest_row(self) -> Array:
        """The equilibrium, as a row of X."""
        return self.set_point.state

    @property
    def n_controls(self) -> int:
        return len(self.set_point.control)

    @property
    def control_bounds(self) -> tuple[Array, Array] | None:
        return None if self.limits is None else self.limits.sides

    @property
    def typical_cost(self) -> float:
        """LQR's cost-to-go from the edge of the domain, summed over the axes: a scale for costs."""
        return np.abs(np.diag(self.lqr.P)) @ self.domain.scale**2

    def lqr_cost(self, X: Array) -> Array:
        """Return LQR's cost-to-go eᵀPe on the linearised system, of shape (N,)."""
        offset = self.set_point.offset(X)
        return ((offset @ self.lqr.P) * offset).sum(axis=-1)

    def distance(self, X: Array) -> Array:
        """Return how far each state is from xₑ, in half-widths of the domain: (N,)."""
        return np.abs(self.set_point.offset(X) / self.domain.scale).max(axis=-1)

    def clip(self, U: Array) -> Array:
        return (
            U
            if self.limits is None
            else np.minimum(np.maximum(U, self.limits.low), self.limits.high)
        )

    def is_free(self, U: Array) -> Array:
        """Mark the inputs that are not at a limit."""
        if self.limits is None:
            return np.ones(U.shape, bool)
        return (self.limits.low < U) & (self.limits.high > U)

    def control_from_gradient(self, X: Array, gradient: Array) -> Array:
        """Return u = uₑ − R⁻¹(½Bᵀ∇V + Nᵀe), of shape (N, m) and not clipped."""
        B, R = self.coefficients.B(X), self.coefficients.R(X)
        push = matvec(transpose(B), gradient) / 2
        if self.coefficients.N is not None:
            push = push + matvec(transpose(self.coefficients.N(X)), self.set_point.offset(X))
        return self.set_point.control_at(X) - matvec(np.linalg.inv(distinct(R)), push)

    def __eq__(self, other: object) -> bool:
        """Built-in and constant systems are equal by value; functions cannot be compared."""
        return isinstance(other, System) and self.identity() == other.identity()

    def __hash__(self) -> int:
        return hash((self.n_states, self.n_controls))

    @property
    def is_constant(self) -> bool:
        """Whether arrays alone describe it."""
        return self.dynamics.is_affine and not self.coefficients.varying

    def identity(self) -> object:
        """Return a value that is equal for two systems only if they are the same problem."""
        if self.recipe is not None:
            return self.recipe
        if not self.is_constant:
            return id(self)
        arrays = [term.constant for term in self.coefficients]
        arrays += [*self.domain.sides, self.set_point.state, self.set_point.control]
        arrays += self.control_bounds or ()
        return self.name, [np.asarray(array).tolist() for array in arrays]

    def __deepcopy__(self, memo: dict[int, Any]) -> System:
        return self
