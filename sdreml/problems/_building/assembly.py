"""Build a System from a model in any form: read it, find its set-point, and validate it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._system import Coefficient, SetPoint
from ..._system.audit import Audit
from ..._system.coefficient import Constant
from ..._system.constraints import CONSTRAINT_TOLERANCE, Constraints
from ..._system.cost import Cost, running_cost
from ..._system.dynamics import Dynamics
from ..._system.economics import Economics
from ..._system.exact import ExactDynamics
from ..._system.factorize import Drift
from ..._system.linearization import NotStabilizableError
from ..._system.lqr import Lqr
from ..._system.member import scheduled_lqr
from ..._system.ode import input_box
from ..._system.parameters import MemberDynamics, ignoring_parameters, with_parameters
from ..._system.riccati_terms import Coefficients
from ..._system.soft import with_price
from ..._system.source import Source
from ..._system.system import System
from ..._system.timing import ContinuousTime
from ..._system.witness import Witness
from ..._utils import or_nan
from ..._utils.validation import Array, brief
from .._definition import Definition, Untraced
from .._reading.box_forms import Sides
from .._reading.boxes import FOR_NEAREST, AmbiguousBoxError, read_bounds, read_domain
from .._reading.setting import Setting, read_entries
from .admissible import Admissible
from .checks import check_input_on_limit, check_periodic
from .constraints import (
    at_set_points,
    build_constraints,
    measured_constraints,
    soft_constraints,
    with_clearance,
)
from .economic.build import NotBestError, build_economic_cost
from .family import check_box, moving_set_point
from .form import Form
from .function_cost import NotLeastError, build_cost
from .parts import Parts
from .set_point import find_set_point
from .smoothness import check_finite_slope


class _Objective(NamedTuple):
    """What is minimised, and under which constraints."""

    cost: Cost
    #: Q, R and any N.
    weights: dict[str, Coefficient]
    constraints: Constraints | None
    economics: Economics | None = None
    refusal: str | None = None


def define(given: Setting, form: Form) -> Definition:
    setting = given.copied()

    def build(untraced: Untraced) -> System:
        return _assemble(replace(setting, untraced=untraced), form)

    return Definition(build({}), build)


@np.errstate(all="ignore")
def _assemble(setting: Setting, form: Form) -> System:
    """Build the System. A family is checked at the central p first, and then over its whole box."""
    n = form.count_states(setting)
    try:
        return _with_settled_boxes(setting, form, n)
    except AmbiguousBoxError:
        raise
    except ValueError:
        # With two states, [a, None] was first read as xₑ = a with uₑ unknown. Retry it as xₑ.
        if n != 2 or not setting.has_bare_state:
            raise
    return _with_settled_boxes(setting.with_second_state_unknown(), form, n)


def _with_settled_boxes(setting: Setting, form: Form, n: int) -> System:
    """Try both readings of an ambiguous box, since the set-point, once found, may rule one out."""
    try:
        return _assembled(setting, form, n)
    except AmbiguousBoxError as error:
        ambiguity = error
    systems = []
    for box in ambiguity.boxes:
        settled: dict[str, Any] = {ambiguity.name: Sides(*box.sides)}
        try:
            systems.append(_with_settled_boxes(replace(setting, **settled), form, n))
        except AmbiguousBoxError:
            raise ambiguity from None
        except ValueError:
            continue
    if not systems:
        raise ambiguity
    if len(systems) > 1:
        ambiguity.warn_or_raise()
    return systems[0]


def _assembled(setting: Setting, form: Form, n: int) -> System:
    state, control = setting.given_set_point(n)
    state = read_entries(state, n, "equilibrium state")
    m = form.count_controls(setting, _completed_state(setting, state))

    parts = Parts(setting, state, read_entries(control, m, "equilibrium input"))
    plain = form.dynamics(parts)
    dynamics = ExactDynamics(parts.steps, plain, widths=(n + len(setting.center), m))
    if setting.wants_best_steady_state:
        return _economic(form, parts, dynamics, given=None)
    n_witnessed, n_audited = len(parts.witnessed), len(parts.audited)
    try:
        return _around_given_set_point(form, parts, dynamics)
    except NotLeastError as error:
        fault, set_point = str(error), error.set_point
    del parts.witnessed[n_witnessed:], parts.audited[n_audited:]
    try:
        return _economic(form, parts, dynamics, given=set_point)
    except NotBestError as error:
        raise ValueError(
            f"{fault}. Nor is the set-point the steady state of least cost{error}. Pass "
            'equilibrium="optimal", or write the cost in terms of x − xₑ and u − uₑ.'
        ) from None


def _economic(form: Form, parts: Parts, dynamics: Dynamics, given: SetPoint | None) -> System:
    setting = parts.setting
    economics, weights, refusal = build_economic_cost(parts, dynamics, form.period, given)
    set_point, scale = economics.set_point, parts.box.scale
    central = SetPoint(set_point.state, set_point.control, set_point.periodic)
    if given is None:
        _check_model(form, parts, Drift(_at_center(parts, dynamics), central, scale))
    constraints = measured_constraints(parts, set_point)
    cost = economics.rotated(dynamics, len(scale) + len(setting.center))
    objective = _Objective(
        cost=with_price(cost, soft_constraints(parts, set_point)),
        weights=weights,
        constraints=constraints and with_clearance(constraints, setting.parameters),
        economics=economics,
        refusal=refusal,
    )
    system = _completed(form, parts, Drift(dynamics, set_point, scale), objective)
    if setting.parameters is not None:
        check_box(system)
    return system


def _at_center(parts: Parts, dynamics: Dynamics) -> Dynamics:
    p = parts.setting.center
    return MemberDynamics(parts.steps, dynamics, p) if p.size else dynamics


def _around_given_set_point(form: Form, parts: Parts, dynamics: Dynamics) -> System:
    setting = parts.setting
    if setting.parameters is None:
        drift = _trimmed(form, parts, dynamics)
        return _completed(form, parts, drift, _tracking(parts, drift.set_point))

    with _naming_center(setting):
        central = _trimmed(form, parts, _at_center(parts, dynamics))
    set_point = moving_set_point(parts, dynamics, central.set_point, setting.parameters)
    drift = Drift(dynamics, set_point, parts.box.scale)
    system = _completed(form, parts, drift, _tracking(parts, set_point))
    check_box(
        replace(
            system,
            coefficients=_with_input_cost(system.coefficients, parts, system.equilibrium_row[None]),
        )
        if system.source.refusal
        else system
    )
    return system


def _completed_state(setting: Setting, state: Array) -> Array:
    is_unknown = np.isnan(state)
    return (
        np.where(is_unknown, read_domain(setting.domain, state).center, state)
        if is_unknown.any()
        else state
    )


def _trimmed(form: Form, parts: Parts, dynamics: Dynamics) -> Drift:
    """Return the drift at the true equilibrium."""
    given, box = parts.given, parts.box
    if not parts.unknown_states.any():
        check_finite_slope(form.name, Drift(dynamics, given, box.scale), box)
    set_point = find_set_point(
        dynamics, given, parts.is_unknown, box, parts.limits, Admissible(parts)
    )
    drift = Drift(dynamics, set_point, box.scale)
    _check_model(form, parts, drift, has_moved=set_point is not given)
    return drift


def _check_model(form: Form, parts: Parts, drift: Drift, has_moved: bool = True) -> None:
    if has_moved:
        check_finite_slope(form.name, drift, parts.box)
    rates = partial(or_nan, drift, parts.given.state.shape)
    check_periodic(form.name, rates, parts.probes, parts.given.periodic)
    form.check(parts, drift)


def _completed(form: Form, parts: Parts, drift: Drift, objective: _Objective) -> System:
    setting, set_point, weights = parts.setting, drift.set_point, objective.weights
    A, B = form.coefficients(parts, drift)
    coefficients = Coefficients(
        A=A,
        B=B,
        Q=weights["Q"],
        R=weights["R"],
        N=weights.get("N"),
        is_factorized=form.is_factorized,
    )
    for term in coefficients.varying:
        if term is not A:
            values = partial(or_nan, term, term.shape)
            check_periodic(term.name, values, parts.as_rows(parts.probes), set_point.periodic)

    steady_row = with_parameters(set_point.state[None], setting.center)
    refusal = _lacks_input_cost(coefficients, steady_row, setting) if form.may_lack_R else None
    solvable = _with_input_cost(coefficients, parts, steady_row) if refusal else coefficients
    with _naming_center(setting):
        limits = read_bounds(setting.control_bounds, len(set_point.control), set_point.control)
        try:
            nominal = solvable.lqr(steady_row, parts.box.scale)
        except NotStabilizableError as error:
            raise form.explain(error, drift, steady_row) from None
    check_input_on_limit(nominal, set_point.control, limits)
    lqr = Lqr(nominal, set_point)
    if setting.parameters is not None and refusal is None:
        lqr = scheduled_lqr(lqr, coefficients, parts.box, setting.parameters)
    source = Source(
        name=setting.name,
        functions=tuple(function for function, _ in parts.witnessed),
        witness=Witness.of(parts.witnessed, parts.steps.noise),
        audit=Audit(parts.audited),
        refusal=refusal or objective.refusal,
    )
    return System(
        dynamics=drift.dynamics,
        running_cost=objective.cost,
        constraints=objective.constraints,
        coefficients=coefficients,
        set_point=set_point,
        domain=parts.box,
        parameters=setting.parameters,
        limits=limits,
        timing=ContinuousTime(),
        lqr=lqr,
        source=source,
        economics=objective.economics,
    )


def _lacks_input_cost(
    coefficients: Coefficients, steady_row: Array, setting: Setting
) -> str | None:
    R = coefficients.R(steady_row)[0]
    # With a unit diagonal, the test does not depend on the units of the inputs.
    roots = np.sqrt(np.abs(np.diag(R)))
    roots[roots == 0] = 1.0
    scaled = np.linalg.eigvalsh(R / np.outer(roots, roots))
    if not np.allclose(R, R.T) or abs(scaled[0]) > 1e-14 * scaled[-1]:
        return None
    values = np.linalg.eigvalsh(R)
    name = "R" if setting.cost is None else "R, half the second derivative of cost in u,"
    return (
        f"{name} must be positive definite, but its eigenvalues are {brief(values)}. Give every "
        "input a positive cost, or penalise input changes with problem.sampled(sample_time, "
        "move_weight=…)."
    )


def _with_input_cost(coefficients: Coefficients, parts: Parts, steady_row: Array) -> Coefficients:
    """Add a weight to a singular R, so that an LQR exists from which to take the scales.

    The added weight makes a typical input cost as much as a typical state.
    """
    typical = np.diag(coefficients.Q(steady_row)[0]) @ parts.box.scale**2 or 1.0
    added = np.diag(typical / input_box(parts.limits, parts.given.control).scale ** 2)
    return replace(coefficients, R=Constant("R", coefficients.R(steady_row)[0] + added))


def _tracking(parts: Parts, set_point: SetPoint) -> _Objective:
    """Return a cost that is least at the set-point."""
    cost, weights = _cost(parts, set_point)
    constraints, soft = build_constraints(parts, set_point), soft_constraints(parts, set_point)
    if soft is not None:
        _, values = at_set_points(soft.rows, parts.setting.parameters)
        for _, i in np.argwhere(values > CONSTRAINT_TOLERANCE)[:1]:
            raise ValueError(
                f"The set-point violates the soft constraint {soft.rows.names[i]}, so a steady "
                f"state with a lower price is cheaper. {FOR_NEAREST}"
            )
    return _Objective(with_price(cost, soft), weights, constraints)


def _cost(parts: Parts, set_point: SetPoint) -> tuple[Cost, dict[str, Coefficient]]:
    if parts.setting.cost is not None:
        return build_cost(parts, set_point)
    weights, n = parts.weights, len(set_point.state)
    if parts.setting.parameters is not None:
        weights = {name: ignoring_parameters(term, n) for name, term in weights.items()}
    Q, R, N, n_columns = weights["Q"], weights["R"], weights.get("N"), n + len(parts.setting.center)
    return running_cost(Q, R, N, set_point, parts.steps, n_columns=n_columns), weights


@contextmanager
def _naming_center(setting: Setting) -> Iterator[None]:
    """Add the central p to a family's errors. Use it only around checks at that p alone."""
    try:
        yield
    except ValueError as error:
        if setting.parameters is None or isinstance(error, AmbiguousBoxError):
            raise
        raise ValueError(f"At p = {brief(setting.center)}: {error}") from None
