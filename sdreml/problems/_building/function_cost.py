"""Build a cost from the user's function, with the weights that LQR and SDRE take from it."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._system import SetPoint
from ..._system.coefficient import Coefficient, Constant, Derived, as_constant
from ..._system.function_cost import FunctionCost
from ..._system.ode import input_box
from ..._system.smooth import SmoothFunction
from ..._utils import Array, brief, diagonal, matvec, or_nan
from .._reading.constraints import called_as_rate
from .parts import Parts

_N_ROWS, _N_SURVEYED = 200, 30
# The set-point may be this far from the cost's minimiser, in half-widths, since it may be rounded.
_NEAR_MINIMUM = 1e-5
# Values below this fraction of a typical cost count as rounding error.
_ROUNDING = 1e-9
# The relative error of a value; and the factor by which a difference must exceed its error.
_VALUE_ROUNDING, _MIN_SIGNAL = 1e-15, 10


class NotLeastError(ValueError):
    """The cost is not least at the set-point, which may still be the best steady state."""

    def __init__(self, fault: str, set_point: SetPoint) -> None:
        super().__init__(fault)
        self.set_point = set_point


def read_cost(parts: Parts, set_point: SetPoint) -> SmoothFunction:
    function = called_as_rate("cost", parts.setting.cost, parts.n_arguments)
    term = parts.read_function("cost", function, set_point, parts.setting.vectorized)
    if term.shape != (1,):
        raise ValueError(f"cost must return one number; got {term.shape[0]}. Return their sum.")
    return parts.smooth(term, 1)


def build_cost(parts: Parts, set_point: SetPoint) -> tuple[FunctionCost, dict[str, Coefficient]]:
    """Return the cost, and the weights Q, R and (if not zero) N: half its Hessian at (xₑ, uₑ)."""
    setting, m, smooth = parts.setting, len(set_point.control), read_cost(parts, set_point)
    box = input_box(parts.limits, set_point.control).joined(parts.box)
    p = np.empty((1, 0)) if setting.parameters is None else setting.parameters.survey(_N_SURVEYED)
    steady_rows = set_point.equilibria_at(p)
    controls = set_point.control_rows(steady_rows)
    steady_costs, hessians = (
        smooth(steady_rows, controls)[:, 0],
        smooth.curvature(steady_rows, controls, np.ones((len(p), 1))),
    )
    cost = FunctionCost(
        function=smooth,
        set_point=set_point,
        steady_cost=float(steady_costs[0]) if np.ptp(steady_costs) == 0 else None,
        equilibrium_hessian=hessians[0],
        units=box.scale,
        is_quadratic_in_u=False,
    )

    rows = box.joined(setting.parameters).probes(_N_ROWS)
    X, U = rows[:, m:], rows[:, :m]
    near = np.geomspace(1e-2, 1, len(X))[:, None]
    row_equilibria, row_controls = set_point.equilibria(X), set_point.control_rows(X)
    X, U = (
        np.vstack([X, row_equilibria + near * (X - row_equilibria)]),
        np.vstack([U, row_controls + near * (U - row_controls)]),
    )
    _check_convex_in_u(cost, steady_rows, controls, X, U)
    _check_minimum_at_set_point(cost, steady_rows, controls, X, U)

    def weight(name: str, rows: slice, columns: slice) -> Coefficient:
        block = hessians[:, rows, columns] / 2
        if np.allclose(block, block[0], rtol=1e-9, atol=0):
            return Constant(name, block[0])
        weight_at = partial(_half_hessian, cost, rows, columns)
        return as_constant(Derived(name, weight_at, block.shape[1:]), steady_rows.shape[1])

    u, x = slice(m), slice(m, None)
    weights = {"Q": weight("Q", x, x), "R": weight("R", u, u)}
    if hessians[:, x, u].any():
        weights["N"] = weight("N", x, u)
    is_quadratic = is_quadratic_in_u(cost, _half_hessian(cost, u, slice(None), X), X, U)
    return replace(cost, is_quadratic_in_u=is_quadratic), weights


def is_quadratic_in_u(cost: FunctionCost, weights: Array, X: Array, U: Array) -> bool:
    """Whether ∂ℓ/∂u at these points is that of the weights [R Nᵀ]."""
    set_point, m = cost.set_point, U.shape[1]
    deviation = np.hstack([U - set_point.control_rows(X), set_point.offset(X)])
    modelled = 2 * np.einsum("kij,kj->ki", weights, deviation)
    slopes = or_nan(cost.gradient, cost.units.shape, X, U)[:, :m]
    noise = _rounding(cost, X, U) / cost.function.steps.first[:m]
    allowed = 1e-5 * np.abs(modelled) + 1e-6 * np.abs(modelled).max() + noise
    return bool((np.abs(slopes - modelled) <= allowed).all())


def _half_hessian(cost: FunctionCost, rows: slice, columns: slice, X: Array) -> Array:
    steady_rows = cost.set_point.equilibria(X)
    return cost.hessian(steady_rows, cost.set_point.control_rows(steady_rows))[:, rows, columns] / 2


def _point_text(cost: FunctionCost, row: Array, control: Array) -> str:
    state, p = np.split(row, [len(cost.set_point.state)])
    place = f"x = {brief(state)}, u = {brief(control)}"
    return f"{place}, p = {brief(p)}" if p.size else place


def _rounding(cost: FunctionCost, X: Array, U: Array) -> Array:
    """Return the rounding error of values in finite differences, (N, 1); zero for a traced cost."""
    if cost.function.graphs.curvature is not None:
        return np.zeros((len(X), 1))
    return _VALUE_ROUNDING * np.nan_to_num(np.abs(or_nan(cost.function, (1,), X, U)), posinf=0)


def _check_convex_in_u(
    cost: FunctionCost, steady_rows: Array, controls: Array, X: Array, U: Array
) -> None:
    """Check that the cost is strictly convex in u.

    Each input is scaled by its curvature alone, since the state cost may be arbitrarily larger.
    """
    m, n_steady = U.shape[1], len(steady_rows)
    X, U = np.vstack([steady_rows, X]), np.vstack([controls, U])
    hessians = or_nan(cost.hessian, cost.equilibrium_hessian.shape, X, U)[:, :m, :m]
    hessians = np.nan_to_num(hessians, posinf=0, neginf=0)
    curvatures = np.abs(diagonal(hessians))
    noise = _rounding(cost, X, U) / cost.function.steps.second[:m] ** 2

    # Far from the set-point, the curvature of a cost such as log cosh u is below rounding error.
    allowed = 1e-4 * curvatures[0] + 1e-12 * curvatures + m * noise
    is_faulty = _min_eigenvalues(hessians, allowed) < -1
    # Zero curvature at the set-point is accepted for a quadratic cost (R = 0), but not for u⁴.
    typical = np.maximum(curvatures[:n_steady], np.median(curvatures[n_steady:], axis=0))
    is_singular = _min_eigenvalues(hessians[:n_steady], typical) <= _ROUNDING
    if is_singular.any() and not _has_linear_slope(cost, X, U, hessians):
        is_faulty[:n_steady] |= is_singular
    for row in np.flatnonzero(is_faulty)[:1]:
        raise ValueError(
            f"cost must be strictly convex in u, but at {_point_text(cost, X[row], U[row])} its "
            f"Hessian in u has the eigenvalues {brief(np.linalg.eigvalsh(hessians[row]))}. "
            "Add a term in (u − uₑ)² for every input, and smooth any abs(u)."
        )
    is_unresolved = (curvatures > 0) & (curvatures < _MIN_SIGNAL * noise)
    for row, i in np.argwhere(is_unresolved[:n_steady])[:1]:
        raise ValueError(
            f"cost cannot be traced, and rounding error in its value hides its second derivative "
            f"in u[{i}] at {_point_text(cost, X[row], U[row])}. Subtract that value in the "
            "formula, or pass Q and R."
        )


def _min_eigenvalues(matrices: Array, sizes: Array) -> Array:
    """Return the smallest eigenvalue of each matrix, after diagonal scaling by 1/√`sizes`."""
    units = np.sqrt(np.where(sizes > 0, sizes, 1e-100))
    return np.linalg.eigvalsh(matrices / units[:, :, None] / units[:, None, :])[:, 0]


def _has_linear_slope(cost: FunctionCost, X: Array, U: Array, hessians: Array) -> bool:
    """Whether the gradient in u is linear in u at each state, as it is with a weight R(x)."""
    m, steady_inputs = U.shape[1], cost.set_point.control_rows(X)
    slopes, steady_slopes = (
        or_nan(cost.gradient, cost.units.shape, X, V)[:, :m] for V in (U, steady_inputs)
    )
    expected = matvec(hessians, U - steady_inputs)
    noise = _rounding(cost, X, U) * cost.units[:m] / cost.function.steps.second[:m] ** 2
    allowed = 1e-5 * np.abs(expected).max(axis=0) + m * noise
    return not (np.abs(slopes - steady_slopes - expected) > allowed).any()


def _check_minimum_at_set_point(
    cost: FunctionCost, steady_rows: Array, controls: Array, X: Array, U: Array
) -> None:
    values, m = or_nan(cost, (), X, U), U.shape[1]
    gradients, hessian = cost.gradient(steady_rows, controls), np.abs(cost.equilibrium_hessian)
    typical = np.nanmedian(np.abs(values))
    allowed = _NEAR_MINIMUM * hessian @ cost.units + _ROUNDING * typical / cost.units
    for row, i in np.argwhere(~(np.abs(gradients) <= allowed))[:1]:
        raise NotLeastError(
            "cost is not least at the set-point, "
            f"{_point_text(cost, steady_rows[row], controls[row])}: there its derivative with "
            f"respect to {f'u[{i}]' if i < m else f'x[{i - m}]'} is {gradients[row, i]:.4g}",
            cost.set_point,
        )
    for row in np.flatnonzero(values < -_ROUNDING * typical)[:1]:
        raise NotLeastError(
            f"cost is not least at the set-point: at {_point_text(cost, X[row], U[row])} it is "
            f"{-values[row]:.4g} lower",
            cost.set_point,
        )
