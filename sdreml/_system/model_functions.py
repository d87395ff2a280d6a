"""The dynamics, the running cost and the constraints of a model, as sparse functions."""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from .._graph.pieces import smooth_pieces
from .._utils import Array, or_nan
from .constraints import Constraints
from .cost import Cost
from .dynamics import Dynamics
from .layout import RowLayout
from .region import Box
from .rounded import Kinks
from .soft import PricedCost, SoftConstraints
from .sparse import (
    DenseMethods,
    Part,
    SparseFunction,
    TracedFunction,
    UntracedFunction,
    join,
    sparse_function,
)

# The points at which linearity is tested, and the relative error that finite differences may have.
_N_PROBES, _NOISE = 12, 1e-6


@dataclass(frozen=True, eq=False)
class ModelFunctions:
    """Functions of columns (u, x, p). Each is built on first use."""

    dynamics: Dynamics
    #: Without the price of the soft constraints.
    running_cost: Cost
    constraints: Constraints | None
    soft: SoftConstraints | None
    kinks: Kinks | None
    layout: RowLayout
    #: The nominal (uₑ, xₑ, p), and the typical size of each entry of (u, x).
    equilibrium: Array
    scale: Array
    _known: dict[float, SparseFunction] = field(default_factory=dict)

    def rates_and_cost(self, rounding: float = 0.0) -> SparseFunction:
        """Return (ẋ, ℓ), with the kinks of ẋ rounded off over that fraction of their range."""
        rounding = 0.0 if self.kinks is None else rounding
        if rounding not in self._known:
            self._known[rounding] = self._joined(self._rates(rounding), self._cost)
        return self._known[rounding]

    def rates_and_priced_cost(self) -> SparseFunction:
        if self.soft is None:
            return self.rates_and_cost()
        cost = self._of_cost(PricedCost(self.running_cost, self.soft))
        return self._joined(self._rates(0.0), cost)

    @cached_property
    def normalized_constraints(self) -> SparseFunction:
        assert self.constraints is not None
        return self._normalized(self.constraints)

    @cached_property
    def normalized_soft_constraints(self) -> SparseFunction:
        assert self.soft is not None
        return self._normalized(self.soft.rows)

    @cached_property
    def solver_rows(self) -> tuple[SparseFunction, Array]:
        """`constraint_rows`, followed by the soft constraints, whose numbers follow the others'."""
        if self.soft is None:
            return self.constraint_rows
        soft, numbers = self.normalized_soft_constraints, np.arange(len(self.soft.rows))
        if self.constraints is None:
            return soft, numbers
        hard, sources = self.constraint_rows
        return self._joined(hard, soft), np.append(sources, len(self.constraints) + numbers)

    @cached_property
    def constraint_rows(self) -> tuple[SparseFunction, Array]:
        """The normalised constraints without their outer kinks, and the constraint of each row."""
        function = self.normalized_constraints
        if function.program is None:
            return function, np.arange(function.size)
        program, sources = smooth_pieces(function.program)
        return TracedFunction(program, self.scale), sources

    @cached_property
    def has_linear_dynamics(self) -> bool:
        """Whether ẋ has the same Jacobian at a few points around the equilibrium, for one p."""
        if not self.dynamics.is_affine:
            return False
        size, m = len(self.scale), self.layout.n_controls
        rows = np.tile(self.equilibrium, (_N_PROBES, 1))
        rows[:, :size] += Box(-self.scale, self.scale).probes(_N_PROBES)
        shape = self.layout.n_states, size
        slopes = self.scale * or_nan(
            partial(_both_jacobians, self.dynamics), shape, rows[:, m:], rows[:, :m]
        )
        largest = np.abs(slopes).max(axis=(0, 2))[:, None]
        return bool((np.ptp(slopes, axis=0) <= _NOISE * largest).all())

    def plain_rates_and_cost(self, W: Array) -> Array:
        """Return (ẋ, ℓ) without compiled code. It raises what the user's functions raise."""
        X, U, is_finite = self._finite_rows(W)
        values = np.vstack([self.dynamics.rates(X, U).T, self.running_cost(X, U)])
        return np.where(is_finite, values, np.nan)

    def plain_constraints(self, W: Array) -> Array:
        assert self.constraints is not None
        X, U, is_finite = self._finite_rows(W)
        return np.where(is_finite, self.constraints.normalized(X, U).T, 1.0)

    def plain_soft_constraints(self, W: Array) -> Array:
        assert self.soft is not None
        X, U, is_finite = self._finite_rows(W)
        return np.where(is_finite, _normalized_values(self.soft.rows, X, U).T, np.nan)

    def _finite_rows(self, W: Array) -> tuple[Array, Array, Array]:
        """Return (X, U), and which were finite. The user's functions receive only such rows."""
        is_finite, m = np.asarray(np.isfinite(W).all(axis=0)), self.layout.n_controls
        rows = np.where(is_finite[:, None], W.T, self.equilibrium)
        return rows[:, m:], rows[:, :m], is_finite

    def _rates(self, rounding: float) -> SparseFunction:
        dynamics = self.dynamics
        if self.kinks is not None and rounding:
            return TracedFunction(self.kinks.rounded(rounding), self.scale)
        if dynamics.program is not None:
            return TracedFunction(dynamics.program, self.scale)
        methods = DenseMethods(
            dynamics.rates, partial(_both_jacobians, dynamics), dynamics.curvature
        )
        return UntracedFunction(
            methods, size=self.layout.n_states, m=self.layout.n_controls, n=self.layout.n_states
        )

    @cached_property
    def _cost(self) -> SparseFunction:
        return self._of_cost(self.running_cost)

    def _of_cost(self, cost: Cost) -> SparseFunction:
        return self._sparse(DenseMethods(cost, cost.gradient, partial(_cost_hessian, cost)), size=1)

    def _normalized(self, constraints: Constraints) -> SparseFunction:
        methods = DenseMethods(
            values=partial(_normalized_values, constraints),
            jacobian=partial(_normalized_jacobian, constraints),
            hessian=None if constraints.is_linear else partial(_normalized_hessian, constraints),
        )
        return self._sparse(methods, size=len(constraints))

    def _joined(self, *functions: SparseFunction) -> SparseFunction:
        columns = np.arange(len(self.scale) + self.layout.n_parameters)
        return join([Part.whole(own, columns) for own in functions], self.scale, len(columns))

    def _sparse(self, methods: DenseMethods, size: int) -> SparseFunction:
        m, k = self.layout.n_controls, self.layout.n_parameters
        return sparse_function(methods, size=size, m=m, scale=self.scale, n_parameters=k)


def _both_jacobians(dynamics: Dynamics, X: Array, U: Array) -> Array:
    return np.concatenate([dynamics.input_jacobian(X, U), dynamics.state_jacobian(X, U)], axis=2)


def _cost_hessian(cost: Cost, X: Array, U: Array, weights: Array) -> Array:
    return weights[..., None] * cost.hessian(X, U)


def _normalized_values(constraints: Constraints, X: Array, U: Array) -> Array:
    return constraints.values(X, U) / constraints.ranges


def _normalized_jacobian(constraints: Constraints, X: Array, U: Array) -> Array:
    return constraints.jacobian(X, U) / constraints.ranges[:, None]


def _normalized_hessian(constraints: Constraints, X: Array, U: Array, weights: Array) -> Array:
    return constraints.curvature(X, U, weights / constraints.ranges)
