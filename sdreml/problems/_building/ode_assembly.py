"""From one function ẋ = rate(x, u) to a checked System."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..._graph.program import Program
from ..._graph.symbols import Untraceable
from ..._system.coefficient import Constant, Derived, UserFunction
from ..._system.dynamics import Dynamics
from ..._system.exact import ExactDynamics
from ..._system.factorize import Drift
from ..._system.linearization import NotStabilizableError
from ..._system.ode import input_box, ode_dynamics
from ..._system.parameters import MemberDynamics, with_parameters
from ..._system.region import Box, SetPoint
from ..._system.system import System
from ..._utils.validation import Array, as_vector, brief
from .._reading import arguments as _arguments
from .._reading import rate_function as _rate_function
from .._reading.boxes import read_bounds, read_domain
from .._reading.rate_function import Rate
from . import checks as _checks
from .family import check_box, moving_set_point
from .parts import Parts, Setting
from .smoothness import check_continuous, check_input_slope


@np.errstate(all="ignore")
def assemble_ode(setting: Setting, rate: Rate, n: int, m: int) -> System:
    """A(x) factorises F(x, uₑ), and B(x) is ∂F/∂u there.

    A family is checked as one problem at the center of its box, and then over the box.
    """
    family, center = setting.parameters, _rate_function.center_of(setting)
    state, control = _arguments.split_equilibrium(_rate_function.central_equilibrium(setting), n)
    state, input_is_free = as_vector(state, n, "equilibrium state"), control is None
    control = None if input_is_free else as_vector(control, m, "equilibrium input")
    box = read_domain(setting.domain, state)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the bounds are read again, once uₑ is known
        limits = read_bounds(setting.control_bounds, m, control)
    if control is None:
        control = _first_guess(limits, m)
    _rate_function.check_first_call(
        _rate_function.at_center(rate, setting), state, control, setting.vectorized
    )
    parts = Parts(setting, state, box, m)

    cuts = [m, m + n] if family else [m]
    function = UserFunction("rate", _rate_function.joined(rate, cuts), (n,), setting.vectorized)
    rows = with_inputs(parts.as_rows(parts.test_states()), input_box(limits, control))
    _checks.check_stacking(function, rows[: 5 if 3 in (n, m, rows.shape[1]) else 3])

    def of_state(X: Array) -> Array:
        return function(np.hstack([np.tile(rows[0, :m], (len(X), 1)), with_parameters(X, center)]))

    adopted = parts.adopt(function, rows, parts.measure("rate", of_state, (n,)))
    plain = ode_dynamics(adopted, parts.steps, limits, control, parts.as_rows(parts.probes))
    dynamics = ExactDynamics(parts.steps, plain, widths=(n + len(center), m))

    given = SetPoint(state, control, _arguments.read_periodic(setting.periodic, n))
    central = MemberDynamics(parts.steps, dynamics, center) if family else dynamics
    drift = _at_center(parts, central, given, input_is_free, limits)
    if family:
        drift = Drift(
            dynamics, moving_set_point(parts, dynamics, drift.set_point, family), box.scale
        )
    system = _completed(parts, drift)
    if family:
        check_box(system)
    return system


def _at_center(
    parts: Parts, dynamics: Dynamics, given: SetPoint, input_is_free: bool, limits: Box | None
) -> Drift:
    with _naming_center(parts.setting):
        drift = parts.settled("rate", dynamics, given, input_is_free)
        check_input_slope(dynamics, drift.set_point, input_box(limits, drift.set_point.control))
        if dynamics.is_affine:
            B = Derived("B", drift.input_jacobian, (len(given.state), len(given.control)))
            steps = replace(parts.steps, noise=max(parts.steps.noise, 1e-10))
            check_continuous(B, drift.set_point.state, parts.box, steps)
        return drift


@contextmanager
def _naming_center(setting: Setting) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if setting.parameters is None:
            raise
        raise type(error)(f"At p = {brief(setting.parameters.center)}: {error}") from None


def _completed(parts: Parts, drift: Drift) -> System:
    B = Derived("B", drift.input_jacobian, (len(parts.state), parts.n_controls))
    try:
        with _naming_center(parts.setting):
            return parts.system(drift, parts.factorized(drift), B, is_factorized=True)
    except ValueError as error:
        rest = with_parameters(drift.set_point.state[None], _rate_function.center_of(parts.setting))
        idle = np.flatnonzero(np.abs(B(rest)[0]).max(axis=0) < 1e-9)
        if drift.dynamics.is_affine or not idle.size or not isinstance(error, NotStabilizableError):
            raise
        raise ValueError(
            f"The model is not affine in u, and u[{idle[0]}] has no slope at uₑ, as u² and u³ have "
            "none at zero, so the linearisation is not stabilisable. Take that power as the input, "
            "or choose an equilibrium that needs some of it."
        ) from error


def with_constant_B(system: System) -> System:
    """Make B a constant if its graph shows that it is one, so that no law need read it."""
    B = system.coefficients.B
    try:
        value = Program.record(lambda row: B(row[None]), system.n_columns).constant
    except Untraceable:
        return system
    if value is None:
        return system
    constant = Constant("B", value.reshape(B.shape))
    return replace(system, coefficients=replace(system.coefficients, B=constant))


def with_inputs(X: Array, inputs: Box) -> Array:
    """Return rows (u, x), with inputs of many sizes, within their range and beyond."""
    rng, middle = np.random.default_rng(0), (inputs.low + inputs.high) / 2
    reach = np.resize([1, 1, 0.1, 1, 10, 0.01, 1, 100], len(X))[:, None]
    return np.hstack([middle + reach * (inputs.uniform(len(X), rng) - middle), X])


def _first_guess(limits: Box | None, m: int) -> Array:
    """Start the search for uₑ at zero, or inside limits that end there: u² has no slope at zero."""
    if limits is None:
        return np.zeros(m)
    box = input_box(limits, np.zeros(m))
    return np.where((box.low < 0) & (box.high > 0), 0.0, (box.low + box.high) / 2)
