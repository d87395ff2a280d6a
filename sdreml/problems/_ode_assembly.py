"""From one function ẋ = rate(x, u) to a checked System."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from .._graph.program import Program
from .._graph.symbols import Untraceable
from .._utils.validation import Array, as_vector
from . import _arguments, _checks, _rate_function
from ._boxes import read_bounds, read_domain
from ._coefficient import Constant, Derived, UserFunction
from ._exact import ExactDynamics
from ._ode import input_box, ode_dynamics
from ._parts import Parts, Setting
from ._rate_function import Rate
from ._region import Box, SetPoint
from ._smoothness import check_continuous, check_input_slope
from ._system import System


@np.errstate(all="ignore")
def assemble_ode(setting: Setting, rate: Rate, n: int, m: int) -> System:
    """A(x) factorises F(x, uₑ), and B(x) is ∂F/∂u there."""
    state, control = _arguments.split_equilibrium(setting.equilibrium, n)
    state, input_is_free = as_vector(state, n, "equilibrium state"), control is None
    control = None if input_is_free else as_vector(control, m, "equilibrium input")
    box = read_domain(setting.domain, state)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the bounds are read again, once uₑ is known
        limits = read_bounds(setting.control_bounds, m, control)
    if control is None:
        control = _first_guess(limits, m)
    _rate_function.check_first_call(rate, state, control, setting.vectorized)
    parts = Parts(setting, state, box, m)

    function = UserFunction("rate", _rate_function.joined(rate, [m]), (n,), setting.vectorized)
    rows = with_inputs(parts.test_states(), input_box(limits, control))
    _checks.check_stacking(function, rows[: 5 if 3 in (n, m, n + m) else 3])
    steps = parts.measure(
        "rate", lambda X: function(np.hstack([rows[0, :m] + 0 * X[:, :1], X])), (n,)
    )
    plain = ode_dynamics(
        parts.adopt(function, rows, steps), parts.steps, limits, control, parts.probes
    )

    given = SetPoint(state, control, _arguments.read_periodic(setting.periodic, n))
    drift = parts.settled(
        "rate", ExactDynamics(parts.steps, plain, widths=(n, m)), given, input_is_free
    )
    check_input_slope(drift.dynamics, drift.set_point, input_box(limits, drift.set_point.control))
    B = Derived("B", drift.input_slopes, (n, m))
    if plain.is_affine:
        check_continuous(
            B, drift.set_point.state, box, replace(parts.steps, noise=max(parts.steps.noise, 1e-10))
        )
    try:
        return parts.system(drift, parts.factorized(drift), B, is_factorized=True)
    except ValueError as error:
        idle = np.flatnonzero(np.abs(B(drift.set_point.state[None])[0]).max(axis=0) < 1e-9)
        if plain.is_affine or not idle.size or "stabilisable" not in str(error):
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
