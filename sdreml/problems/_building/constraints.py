"""Build a problem's constraints, and check that its set-point satisfies them."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._system import Box, SetPoint
from ..._system.coefficient import Coefficient
from ..._system.constraints import CONSTRAINT_TOLERANCE, Constraints, finite_sides
from ..._system.smooth import SmoothFunction
from ..._system.soft import SoftConstraints
from ..._utils import Array, brief, or_nan
from .._reading.boxes import FOR_NEAREST, read_state_bounds
from .._reading.constraints import BoundedFunction, read_constraints
from .allowed_inputs import allowed_inputs, finite_inputs, unbounded
from .parts import Parts

# The number of points at which each constraint is evaluated, and the fraction of them, nearest to
# its boundary, from which its gradient is estimated.
_N_ROWS, _NEAREST_FRACTION = 200, 0.1
_N_SURVEYED, _N_STATES_FOR_INPUTS = 200, 9
# A function, and the entry, the sign and the value of each of its finite bounds.
_Piece = tuple[Coefficient, Array, Array, Array]


def build_constraints(parts: Parts, set_point: SetPoint) -> Constraints | None:
    """Return the hard constraints, or raise if the set-point violates one."""
    if (constraints := measured_constraints(parts, set_point)) is None:
        return None
    bare_names = [item.name for item in _given(parts) if item.is_bare]
    _check_set_point(constraints, parts.setting.parameters, bare_names)
    return with_clearance(constraints, parts.setting.parameters)


def measured_constraints(parts: Parts, set_point: SetPoint) -> Constraints | None:
    """Return the hard constraints, without their clearance."""
    state = np.where(parts.setting.wants_best_steady_state, np.nan, set_point.state)
    bounds = read_state_bounds(parts.setting.state_bounds, state)
    hard = [item for item in _given(parts) if item.soft is None]
    return _built(parts, set_point, bounds, hard)[0]


def soft_constraints(parts: Parts, set_point: SetPoint) -> SoftConstraints | None:
    given = [item for item in _given(parts) if item.soft is not None]
    rows, pieces = _built(parts, set_point, None, given)
    if rows is None:
        return None
    weights: dict[str, list[Array]] = {"linear": [], "quadratic": []}
    for item, (term, entries, _, _) in zip(given, pieces):
        for name, blocks in weights.items():
            if np.size(own := getattr(item.soft, name)) not in (1, term.shape[0]):
                raise ValueError(
                    f"{item.name} returns {term.shape[0]} numbers, but its weight {name} has "
                    f"{np.size(own)}. Give one weight, or one for each number."
                )
            blocks.append((own + np.zeros(term.shape))[entries])
    return SoftConstraints(rows, *map(np.concatenate, weights.values()))


def _given(parts: Parts) -> list[BoundedFunction]:
    sizes = len(parts.given.state), len(parts.given.control)
    return read_constraints(parts.setting.constraints, *sizes)


def _built(
    parts: Parts, set_point: SetPoint, bounds: Box | None, given: list[BoundedFunction]
) -> tuple[Constraints | None, list[_Piece]]:
    setting, m = parts.setting, len(set_point.control)
    states, signs, limits = finite_sides(bounds)
    names = [
        f"x[{i}] {'≤' if sign > 0 else '≥'} {limit:g}"
        for i, sign, limit in zip(states, signs, limits)
    ]
    pieces, further_names = _read_pieces(parts, given, set_point)
    if not names + further_names:
        return None, pieces
    function = (
        parts.smooth(partial(_excesses, pieces), len(further_names)) if further_names else None
    )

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
    return constraints, pieces


def _read_pieces(
    parts: Parts, given: list[BoundedFunction], set_point: SetPoint
) -> tuple[list[_Piece], list[str]]:
    """Return the pieces of a function with an entry for each finite bound, and their names."""
    pieces, names = [], []
    for name, function, low, high, *_ in given:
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
    return pieces, names


def _excesses(pieces: list[_Piece], rows: Array) -> Array:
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


def at_set_points(constraints: Constraints, parameters: Box | None) -> tuple[Array, Array]:
    """Return the set-point's row for some values of p, and the normalised constraints there."""
    p = np.empty((1, 0)) if parameters is None else parameters.survey(_N_SURVEYED)
    rows = constraints.set_point.equilibria_at(p)
    return rows, constraints.normalized(rows, constraints.set_point.control_rows(rows))


def with_clearance(constraints: Constraints, parameters: Box | None) -> Constraints:
    _, values = at_set_points(constraints, parameters)
    return replace(constraints, clearance=np.maximum(-values.max(axis=0), 0.0))


def _check_set_point(
    constraints: Constraints, parameters: Box | None, bare_names: list[str]
) -> None:
    set_point, n_bounds = constraints.set_point, len(finite_sides(constraints.state_bounds)[0])
    steady_rows, normalized_values = at_set_points(constraints, parameters)
    controls, p = set_point.control_rows(steady_rows), steady_rows[:, len(set_point.state) :]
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
            f"{constraints.names[i]}{' of state_bounds' if i < n_bounds else ''}. {remedy} "
            f"{FOR_NEAREST}"
        )
