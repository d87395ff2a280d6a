"""Build a problem's constraints, and check that its set-point satisfies them."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._system import Box, SetPoint
from ..._system.coefficient import Coefficient
from ..._system.constraints import CONSTRAINT_TOLERANCE, Constraints, finite_sides
from ..._system.smooth import SmoothFunction
from ..._utils import Array, brief, or_nan
from .._reading.boxes import read_state_bounds
from .._reading.constraints import BoundedFunction, read_constraints
from .allowed_inputs import allowed_inputs, finite_inputs, unbounded
from .parts import Parts

# The number of points at which each constraint is evaluated, and the fraction of them, nearest to
# its boundary, from which its gradient is estimated.
_N_ROWS, _NEAREST_FRACTION = 200, 0.1
_N_SURVEYED, _N_STATES_FOR_INPUTS = 200, 9


def build_constraints(parts: Parts, set_point: SetPoint) -> Constraints | None:
    setting, (n, m) = parts.setting, (len(set_point.state), len(set_point.control))
    bounds = read_state_bounds(setting.state_bounds, set_point.state)
    states, signs, limits = finite_sides(bounds)
    names = [
        f"x[{i}] {'≤' if sign > 0 else '≥'} {limit:g}"
        for i, sign, limit in zip(states, signs, limits)
    ]
    given = read_constraints(setting.constraints, n, m)
    function, further_names = _joined(parts, given, set_point)
    if not names + further_names:
        return None

    widths = 2 * (parts.box.scale if bounds is None else bounds.scale)
    ranges = np.where(np.isfinite(widths), widths, 2 * parts.box.scale)[states]
    uses, is_linear = np.tile([False, True], (len(states), 1)), True
    allowed = parts.limits or unbounded(m)
    if function is not None:
        X = parts.box.joined(setting.parameters).probes(_N_STATES_FOR_INPUTS)
        with np.errstate(all="ignore"):
            allowed = allowed_inputs(function, set_point, allowed, X)
        inputs = finite_inputs(allowed, set_point.control)
        further_ranges, further_uses, is_linear = _measured(parts, function, inputs)
        ranges, uses = np.append(ranges, further_ranges), np.vstack([uses, further_uses])
    uses_input, uses_state = uses.T
    constraints = Constraints(
        names=(*names, *further_names),
        state_bounds=bounds,
        function=function,
        set_point=set_point,
        ranges=ranges,
        clearance=np.ones(len(ranges)),
        is_mixed=uses_input,
        is_on_input=uses_input & ~uses_state,
        is_linear=is_linear,
        allowed_inputs=allowed,
    )
    bare_names = [item.name for item in given if item.is_bare]
    clearance = _clearance(constraints, setting.parameters, len(states), bare_names)
    return replace(constraints, clearance=clearance)


def _joined(
    parts: Parts, given: list[BoundedFunction], set_point: SetPoint
) -> tuple[SmoothFunction | None, list[str]]:
    """Return one function with an entry for each finite bound, and the names of the entries."""
    pieces, names = [], []
    for name, function, low, high, _ in given:
        term = parts.read_function(name, function, set_point, parts.setting.vectorized)
        size = term.shape[0]
        if not {low.size, high.size} <= {1, size} or np.isnan(low).any() or np.isnan(high).any():
            raise ValueError(
                f"{name} returns {size} numbers, and its bounds must match that size and contain "
                f"no NaN; got the bounds {brief(low)} and {brief(high)}."
            )
        entries, signs, limits = finite_sides(
            Box(*(side.ravel() + np.zeros(size) for side in (low, high)))
        )
        pieces.append((term, entries, signs, limits))
        names += [
            f"{name}{f'[{i}]' * (size > 1)} {'≤' if sign > 0 else '≥'} {limit:g}"
            for i, sign, limit in zip(entries, signs, limits)
        ]
    return (parts.smooth(partial(_excesses, pieces), len(names)) if names else None), names


def _excesses(pieces: list[tuple[Coefficient, Array, Array, Array]], rows: Array) -> Array:
    parts = [signs * (term(rows)[:, entries] - limits) for term, entries, signs, limits in pieces]
    return np.concatenate(parts, axis=1)


def _measured(parts: Parts, function: SmoothFunction, inputs: Box) -> tuple[Array, Array, bool]:
    """Return the ranges, whether each entry depends on u and on x, and whether all are linear.

    The range of an entry is its variation over the state and input boxes, extrapolated from its
    gradient at the constraint boundary, and at most the variation that was observed.
    """
    m, box = len(inputs.low), inputs.joined(parts.box)
    rows = box.joined(parts.setting.parameters).probes(_N_ROWS)
    X, U = rows[:, m:], rows[:, :m]
    values = or_nan(function, (function.size,), X, U)
    jacobian = or_nan(function.jacobian, (function.size, len(box.low)), X, U)
    spans = np.nan_to_num(np.linalg.norm(jacobian * 2 * box.scale, axis=2), posinf=0.0)
    nearest = np.argsort(np.abs(values), axis=0)[: int(_NEAREST_FRACTION * _N_ROWS)]
    at_limit = np.median(np.take_along_axis(spans, nearest, axis=0), axis=0)
    spread = np.ptp(np.nan_to_num(values, posinf=0.0, neginf=0.0), axis=0)
    ranges = np.where(at_limit > 0, np.minimum(at_limit, spread), spread)
    is_linear = np.allclose(jacobian, jacobian[0], rtol=1e-7, atol=1e-9 * np.abs(jacobian[0]).max())
    depends = np.abs(np.nan_to_num(jacobian)).max(axis=0) > 0
    uses = np.column_stack([depends[:, :m].any(axis=1), depends[:, m:].any(axis=1)])
    return np.where(ranges > 0, ranges, 1.0), uses, is_linear


def _clearance(
    constraints: Constraints, parameters: Box | None, n_bounds: int, bare_names: list[str]
) -> Array:
    set_point = constraints.set_point
    p = np.empty((1, 0)) if parameters is None else parameters.survey(_N_SURVEYED)
    steady_rows = set_point.equilibria_at(p)
    controls = set_point.control_rows(steady_rows)
    normalized_values = constraints.normalized(steady_rows, controls)
    for row, i in np.argwhere(normalized_values > CONSTRAINT_TOLERANCE)[:1]:
        where = f" for p = {brief(p[row])}" * (parameters is not None)
        # Each entry's name begins with that of its function.
        is_bare = any(constraints.names[i].startswith(name) for name in bare_names)
        remedy = "Change the set-point, or relax that constraint."
        if is_bare:
            remedy = (
                "A constraint function must be ≤ 0 where it is satisfied: if yours is ≥ 0 there, "
                "change its sign. Otherwise change the set-point, or relax that constraint."
            )
        raise ValueError(
            f"The set-point{where}, x = {brief(steady_rows[row, : len(set_point.state)])} with "
            f"u = {brief(controls[row])}, violates "
            f"{constraints.names[i]}{' of state_bounds' if i < n_bounds else ''}. {remedy}"
        )
    return np.maximum(-normalized_values.max(axis=0), 0.0)
