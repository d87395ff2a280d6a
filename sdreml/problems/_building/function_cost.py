"""Build a cost from the user's function, with the weights that LQR and SDRE take from it."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._system import SetPoint
from ..._system.coefficient import Coefficient, Constant, Derived, as_constant
from ..._system.function_cost import FunctionCost
from ..._system.ode import input_box
from ..._utils import Array, brief, or_nan
from .._reading.constraints import called_as_rate
from .parts import Parts

_N_ROWS, _N_SURVEYED = 200, 30
# The set-point may be this many half-widths from the cost's minimum, as a rounded one is.
_NEAR_MINIMUM = 1e-5
# A share of a typical cost that is only rounding.
_ROUNDING = 1e-9


def build_cost(parts: Parts, set_point: SetPoint) -> tuple[FunctionCost, dict[str, Coefficient]]:
    """Return the cost, and Q, R and any N: half of its Hessian at the set-point."""
    setting, m = parts.setting, len(set_point.control)
    function = called_as_rate("cost", setting.cost, parts.n_arguments)
    term = parts.read_function("cost", function, set_point, setting.vectorized)
    if term.shape != (1,):
        raise ValueError(f"cost must return one number; got {term.shape[0]}. Return their sum.")
    smooth, box = (
        parts.smooth(term, 1),
        input_box(parts.limits, set_point.control).joined(parts.box),
    )
    p = np.empty((1, 0)) if setting.parameters is None else setting.parameters.survey(_N_SURVEYED)
    rests = set_point.rest_at(p)
    controls = set_point.control_rows(rests)
    at_rest, hessians = (
        smooth(rests, controls)[:, 0],
        smooth.curvature(rests, controls, np.ones((len(p), 1))),
    )
    cost = FunctionCost(
        function=smooth,
        set_point=set_point,
        at_rest=float(at_rest[0]) if np.ptp(at_rest) == 0 else None,
        rest_hessian=hessians[0],
        units=box.scale,
        is_quadratic_in_u=False,
    )

    rows = box.joined(setting.parameters).probes(_N_ROWS)
    X, U = rows[:, m:], rows[:, :m]
    near = np.geomspace(1e-2, 1, len(X))[:, None]
    own_rests, own_controls = set_point.rest(X), set_point.control_rows(X)
    X, U = (
        np.vstack([X, own_rests + near * (X - own_rests)]),
        np.vstack([U, own_controls + near * (U - own_controls)]),
    )
    _check_convex_in_u(cost, rests, controls, X, U)
    _check_least_at_rest(cost, rests, controls, X, U)

    def weight(name: str, rows: slice, columns: slice) -> Coefficient:
        block = hessians[:, rows, columns] / 2
        if np.allclose(block, block[0], rtol=1e-9, atol=0):
            return Constant(name, block[0])
        at_rest = partial(_half_hessian, cost, rows, columns)
        return as_constant(Derived(name, at_rest, block.shape[1:]), rests.shape[1])

    u, x = slice(m), slice(m, None)
    weights = {"Q": weight("Q", x, x), "R": weight("R", u, u)}
    if hessians[:, x, u].any():
        weights["N"] = weight("N", x, u)
    deviation = np.hstack([U - set_point.control_rows(X), set_point.offset(X)])
    modelled = 2 * np.einsum("kij,kj->ki", _half_hessian(cost, u, slice(None), X), deviation)
    slopes = or_nan(cost.gradient, box.scale.shape, X, U)[:, :m]
    is_quadratic = np.allclose(slopes, modelled, rtol=1e-5, atol=1e-6 * np.abs(modelled).max())
    return replace(cost, is_quadratic_in_u=is_quadratic), weights


def _half_hessian(cost: FunctionCost, rows: slice, columns: slice, X: Array) -> Array:
    rest = cost.set_point.rest(X)
    return cost.hessian(rest, cost.set_point.control_rows(rest))[:, rows, columns] / 2


def _place(cost: FunctionCost, row: Array, control: Array) -> str:
    state, p = np.split(row, [len(cost.set_point.state)])
    place = f"x = {brief(state)}, u = {brief(control)}"
    return f"{place}, p = {brief(p)}" if p.size else place


def _check_convex_in_u(
    cost: FunctionCost, rests: Array, controls: Array, X: Array, U: Array
) -> None:
    m, typical = U.shape[1], np.nanmedian(np.abs(or_nan(cost, (), X, U)))
    X, U = np.vstack([rests, X]), np.vstack([controls, U])
    hessians = or_nan(cost.hessian, cost.rest_hessian.shape, X, U)[:, :m, :m]
    scaled = np.nan_to_num(hessians * np.outer(cost.units[:m], cost.units[:m]), posinf=0, neginf=0)
    least = np.linalg.eigvalsh(scaled)[:, 0]
    # Far out, a cost such as log cosh u is flat to rounding.
    floor = np.where(np.arange(len(X)) < len(rests), _ROUNDING * typical, -1e-4 * abs(least[0]))
    for row in np.flatnonzero(least <= floor)[:1]:
        raise ValueError(
            f"cost must be strictly convex in u, but at {_place(cost, X[row], U[row])} "
            "its second derivative by u has the eigenvalues "
            f"{brief(np.linalg.eigvalsh(np.nan_to_num(hessians[row])))}. "
            "Add a term in (u − uₑ)² for every input, and smooth any abs(u)."
        )


def _check_least_at_rest(
    cost: FunctionCost, rests: Array, controls: Array, X: Array, U: Array
) -> None:
    values, m = or_nan(cost, (), X, U), U.shape[1]
    gradients, hessian = cost.gradient(rests, controls), np.abs(cost.rest_hessian)
    typical = np.nanmedian(np.abs(values))
    allowed = _NEAR_MINIMUM * hessian @ cost.units + _ROUNDING * typical / cost.units
    advice = "Write it in terms of x − xₑ and u − uₑ, or pass its minimum as equilibrium."
    for row, i in np.argwhere(~(np.abs(gradients) <= allowed))[:1]:
        raise ValueError(
            f"cost must be least at the set-point, {_place(cost, rests[row], controls[row])}, "
            "but there its slope by "
            f"{f'u[{i}]' if i < m else f'x[{i - m}]'} is {gradients[row, i]:.4g}. {advice}"
        )
    for row in np.flatnonzero(values < -_ROUNDING * typical)[:1]:
        raise ValueError(
            f"cost must be least at the set-point, but at {_place(cost, X[row], U[row])} "
            f"it is {-values[row]:.4g} lower. {advice}"
        )
