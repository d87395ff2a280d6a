"""The nonlinear program for the best steady state, and Newton's method on its KKT conditions.

    minimise ℓ(z) + Σ (ρ·s + ½κ·s²)    subject to    f(z) = 0,    g(z) ≤ s,

for z = (u, x). A hard row has ρ = ∞, and so s = 0. Everything here is scaled to be of order one. A
point w = (z, λ, ν) has the multipliers of f and g, and satisfies the KKT conditions if

    ∇ℓ + λᵀ∇f + νᵀ∇g = 0,    f = 0,    ν = clip(ν + g, 0, ρ + κ·max(g, 0)).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ...._system import Box, with_parameters
from ...._system.constraints import Constraints, finite_sides
from ...._system.dynamics import Dynamics
from ...._system.smooth import SmoothFunction
from ...._system.soft import SoftConstraints
from ...._utils import Array, matvec, or_nan, transpose

#: What a row is at a solution.
INACTIVE, ACTIVE, VIOLATED = range(3)
_N_PROBES, _MAX_NEWTON_STEPS = 40, 20
# The residual at which Newton's method stops, and the largest that finite differences may leave.
_SOLVED, _ACCEPTED = 1e-13, 1e-7


class Outputs(NamedTuple):
    """ℓ, f and g, or their derivatives by z in a last axis."""

    cost: Array
    rates: Array
    rows: Array


@dataclass(frozen=True, eq=False)
class SteadyProgram:
    """Its methods take stacks of z or w, and of p. The rows are the input limits, the hard
    constraints and the soft ones."""

    cost: SmoothFunction
    dynamics: Dynamics
    limits: Box | None
    hard: Constraints | None
    soft: SoftConstraints | None
    #: (u, x) = center + scale·z.
    box: Box
    #: The bounds of the search, in the user's units: the limits, and the domain.
    bounds: Box
    #: The size of a unit of ℓ, of each f and of each g.
    units: Outputs

    @property
    def m(self) -> int:
        return len(self.box.low) - self.n

    @property
    def n(self) -> int:
        return len(self.dynamics.steps.first)

    def with_measured_units(self, parameters: Box | None) -> Self:
        """Return the program in which each function's median slope is one."""
        size = len(self.box.low)
        z, p = np.hsplit(
            Box(-np.ones(size), np.ones(size)).joined(parameters).probes(_N_PROBES), [size]
        )
        sizes = [np.nanmedian(np.linalg.norm(own, axis=-1), axis=0) for own in self.slopes(z, p)]
        return replace(self, units=Outputs._make(np.where(own > 0, own, 1.0) for own in sizes))

    def prices(self) -> tuple[Array, Array]:
        """Return ρ and κ."""
        cost_unit, _, row_units = self.units
        linear, quadratic = np.full(row_units.shape, np.inf), np.zeros(row_units.shape)
        if (soft := self.soft) is not None:
            linear[-len(soft.rows) :], quadratic[-len(soft.rows) :] = soft.linear, soft.quadratic
        return linear * row_units / cost_unit, 2 * quadratic * row_units**2 / cost_unit

    def split(self, w: Array) -> list[Array]:
        """Return z, λ and ν."""
        return np.split(w, [self.m + self.n, self.m + 2 * self.n], axis=-1)

    def unscaled(self, z: Array, p: Array) -> tuple[Array, Array]:
        """Return the rows X and the inputs U."""
        entries = self.box.center + self.box.scale * z
        return with_parameters(entries[:, self.m :], p), entries[:, : self.m]

    def scaled(self, entries: Array) -> Array:
        return (entries - self.box.center) / self.box.scale

    def values(self, z: Array, p: Array) -> Outputs:
        (X, U), (inputs, signs, limits) = self.unscaled(z, p), finite_sides(self.limits)
        rows = [signs * (U[:, inputs] - limits), *(own.values(X, U) for own in self._constraints)]
        values = (
            or_nan(self.cost, (1,), X, U)[:, 0],
            or_nan(self.dynamics.rates, (self.n,), X, U),
            np.concatenate(rows, axis=1),
        )
        return Outputs._make(own / unit for own, unit in zip(values, self.units))

    def slopes(self, z: Array, p: Array) -> Outputs:
        (X, U), size = self.unscaled(z, p), z.shape[1]
        inputs, signs, _ = finite_sides(self.limits)
        of_limits = signs[:, None] * np.eye(size)[inputs] + np.zeros((len(z), 1, 1))
        by_input = or_nan(self.dynamics.input_jacobian, (self.n, self.m), X, U)
        by_state = or_nan(self.dynamics.state_jacobian, (self.n, self.n), X, U)
        slopes = (
            or_nan(self.cost.jacobian, (1, size), X, U)[:, 0],
            np.concatenate([by_input + np.zeros((len(z), 1, 1)), by_state], axis=2),
            np.concatenate([of_limits, *(_jacobian(own, X, U) for own in self._constraints)], 1),
        )
        return Outputs._make(
            own * self.box.scale / unit[..., None] for own, unit in zip(slopes, self.units)
        )

    def hessian(self, w: Array, p: Array) -> Array:
        """Return that of the Lagrangian ℓ + λᵀf + νᵀg."""
        z, of_rates, of_rows = self.split(w)
        (X, U), (cost_unit, rate_units, row_units) = self.unscaled(z, p), self.units
        total = self.cost.curvature(X, U, np.ones((len(z), 1)) / cost_unit)
        total = total + self.dynamics.curvature(X, U, of_rates / rate_units)
        weights = of_rows / row_units
        for own in reversed(self._constraints):
            weights, last = np.hsplit(weights, [weights.shape[1] - len(own)])
            if own.function is not None:
                total = total + own.curvature(X, U, last)
        return total * np.outer(self.box.scale, self.box.scale)

    def total_cost(self, values: Outputs) -> Array:
        """Return ℓ with the price of the soft rows."""
        linear, quadratic = self.prices()
        is_soft = np.isfinite(linear)
        if not is_soft.any():
            return values.cost
        s = np.maximum(values.rows[:, is_soft], 0.0)
        return values.cost + s @ linear[is_soft] + (s * s) @ quadratic[is_soft] / 2

    def complementarity(self, multipliers: Array, rows: Array) -> Array:
        """Return the residual of the last KKT condition."""
        (linear, quadratic), allowed = self.prices(), np.maximum(multipliers + rows, 0.0)
        for i in np.flatnonzero(np.isfinite(linear)):
            highest = linear[i] + quadratic[i] * np.maximum(rows[:, i], 0.0)
            allowed[:, i] = np.minimum(allowed[:, i], highest)
        return multipliers - allowed

    def kinds(self, multipliers: Array, rows: Array) -> Array:
        linear, quadratic = self.prices()
        is_violated = multipliers + rows > linear + quadratic * np.maximum(rows, 0)
        return np.where(is_violated, VIOLATED, np.where(multipliers + rows > 0, ACTIVE, INACTIVE))

    def refined(self, w: Array, p: Array) -> Array:
        """Run the semismooth Newton method. The result is NaN where it does not converge."""
        w, errors = w.copy(), np.full(len(w), np.inf)
        going_on = np.flatnonzero(np.isfinite(w).all(axis=1))
        for _ in range(_MAX_NEWTON_STEPS):
            if not going_on.size:
                break
            residual, matrix = self._newton_system(w[going_on], p[going_on])
            errors[going_on] = np.abs(residual).max(axis=1) / (1 + np.abs(w[going_on]).max(axis=1))
            is_open = (errors[going_on] > _SOLVED) & np.isfinite(matrix).all(axis=(1, 2))
            going_on = going_on[is_open]
            # Redundant rows and flat directions make the matrix singular.
            w[going_on] -= matvec(np.linalg.pinv(matrix[is_open], 1e-12), residual[is_open])
        is_inside = (np.abs(self.split(w)[0][:, self.m :]) <= 1 + 1e-6).all(axis=1)
        return np.where(((errors <= _ACCEPTED) & is_inside)[:, None], w, np.nan)

    def _newton_system(self, w: Array, p: Array) -> tuple[Array, Array]:
        z, _, of_rows = self.split(w)
        values, slopes, size = self.values(z, p), self.slopes(z, p), z.shape[1]
        both = np.concatenate([slopes.rates, slopes.rows], axis=1)
        stationarity = slopes.cost + matvec(transpose(both), w[:, size:])
        residual = np.hstack(
            [stationarity, values.rates, self.complementarity(of_rows, values.rows)]
        )

        # The last condition is ν = 0, g = 0 or ν = ρ + κ·g, by the row's kind.
        kinds, first = self.kinds(of_rows, values.rows), size + self.n
        by_row = -1.0 * (kinds == ACTIVE) - self.prices()[1] * (kinds == VIOLATED)
        matrix = np.zeros((len(w), w.shape[1], w.shape[1]))
        matrix[:, :size, :size] = or_nan(self.hessian, (size, size), w, p)
        matrix[:, :size, size:] = transpose(both)
        matrix[:, size:first, :size] = slopes.rates
        matrix[:, first:, :size] = by_row[..., None] * slopes.rows
        matrix[:, first:, first:] = (kinds != ACTIVE)[..., None] * np.eye(kinds.shape[1])
        return residual, matrix

    @property
    def _constraints(self) -> list[Constraints]:
        return [
            own for own in (self.hard, self.soft.rows if self.soft else None) if own is not None
        ]


def _jacobian(constraints: Constraints, X: Array, U: Array) -> Array:
    shape = len(constraints), U.shape[1] + len(constraints.set_point.state)
    return or_nan(constraints.jacobian, shape, X, U)
