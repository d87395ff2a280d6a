"""Replace a problem's model by a plant, for simulation under model mismatch."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._system import System
from ..._system.dynamics import Dynamics
from ..._system.exact import ExactDynamics
from ..._system.factorize import Drift
from ..._system.lqr import Lqr
from ..._system.ode import GeneralDynamics, input_box
from ..._system.plant import Plant
from ..._system.sampled.system import sample, with_plant
from ..._system.soft import with_price
from ..._system.steps import DifferenceSteps, plain_steps
from ..._system.timing import Timing
from ..._utils.times import is_same_time
from .._problem import ControlProblem, system_of
from .._reading.casadi import is_casadi
from .._reading.rate_function import Rate
from .._reading.signatures import Role
from .checks import check_stacking
from .discrete_form import DiscreteForm
from .parts import with_inputs
from .rate_form import RateForm
from .smoothness import steep_axes
from .trim import SteadyStateTest

# Half the width of the ramp that replaces a discontinuity, in half-widths of the domain. With
# Coulomb friction, a body that should stick creeps at up to this speed.
_BAND = 1e-5


@np.errstate(all="ignore")
def on_plant(system: System, plant: ControlProblem | Rate | None) -> System:
    """Return `system` with the plant's dynamics. Its cost, limits and set-point stay."""
    if plant is None:
        return system
    model = _on_model(system.unsampled, plant, system.timing)
    return model if system.plant is None else with_plant(system, model)


def _on_model(system: System, plant: ControlProblem | Rate, timing: Timing) -> System:
    period = timing.model_sample_time
    if isinstance(plant, ControlProblem):
        _check_same_time(period, system_of(plant).timing.model_sample_time)
        true, width = _read_problem(system, plant)
    else:
        true, width = _read_rate(system, plant, period)
    smooth = Plant(true.steps, true, width, system.set_point, bands={})
    jumps = steep_axes(Drift(smooth, system.set_point, system.domain.scale), system.row_box)
    bands = {axis: _BAND * system.domain.scale[axis] for axis in jumps}
    # The finite-difference step must be smaller than the ramp.
    first = true.steps.first.copy()
    first[jumps] = _BAND / 10 * system.domain.scale[jumps]
    steps = replace(true.steps, first=first)
    dynamics = replace(smooth, bands=bands, steps=steps)
    if system.economics is None:
        return replace(system, dynamics=dynamics)
    cost = system.economics.rotated(dynamics, system.layout.n_columns)
    return replace(system, dynamics=dynamics, running_cost=with_price(cost, system.soft))


def _check_same_time(of_problem: float | None, of_plant: float | None) -> None:
    if of_problem == of_plant or (of_problem and of_plant and is_same_time(of_problem, of_plant)):
        return
    problem, plant = (
        "is an ODE" if period is None else f"has sample_time={period:.12g}"
        for period in (of_problem, of_plant)
    )
    raise ValueError(
        "plant and problem must both be in continuous time, or be discrete-time models with the "
        f"same sample_time; plant {plant}, and problem {problem}."
    )


def for_optimum(on: System) -> System | None:
    """Return the plant as a problem to solve, if it is smooth and steady at the set-point."""
    if on.plant is not None:
        with suppress(ValueError):
            model = for_optimum(on.unsampled)
            return None if model is None else sample(model, on.flow.sampling)
        return None
    plant, probes = on.dynamics, on.domain.probes(8)
    if not isinstance(plant, Plant) or plant.bands or on.parameters is not None:
        return None
    # On the plant, another steady state would be the best.
    if on.is_economic:
        return None
    if not SteadyStateTest(plant.true, probes, on.set_point.control).holds(on.set_point):
        return None
    drift = Drift(plant.true, on.set_point, on.domain.scale)
    terms = replace(on.coefficients, A=drift.factorized(probes), B=drift.B)
    with suppress(ValueError):
        lqr = terms.lqr(on.equilibrium_row[None], on.domain.scale)
        return replace(on, dynamics=plant.true, coefficients=terms, lqr=Lqr(lqr, on.set_point))
    return None


def _read_problem(system: System, plant: ControlProblem) -> tuple[Dynamics, int]:
    true = system_of(plant).unsampled
    sizes = true.n_states, true.n_controls, true.n_parameters or system.n_parameters
    if sizes != (system.n_states, system.n_controls, system.n_parameters):
        raise ValueError(
            f"plant has {sizes[0]} states, {sizes[1]} inputs and {sizes[2]} parameters, but "
            f"problem has {system.n_states}, {system.n_controls} and {system.n_parameters}. "
            "They must agree."
        )
    return true.dynamics, true.layout.n_columns


def _read_rate(system: System, rate: Rate, period: float | None) -> tuple[Dynamics, int]:
    n, m, set_point = system.n_states, system.n_controls, system.set_point
    # A CasADi function's sizes are checked, so pass p only if it has a third input.
    has_place_for_p = not is_casadi(rate) or rate.n_in() == 3  # type: ignore[attr-defined]
    width = system.layout.n_columns if has_place_for_p else n
    p, inputs = system.equilibrium_row[n:width], input_box(system.limits, set_point.control)
    reach = np.repeat([1.0, 3.0], 16)[:, None]
    states = system.equilibrium_row + reach * (system.row_box.probes(32) - system.equilibrium_row)
    rows = with_inputs(states[:, :width], inputs)
    try:
        form = (
            RateForm(rate, p)
            if period is None
            else DiscreteForm(rate, p, period, set_point.periodic)
        )
        calls = form.calls(Role("plant"), system.parameters)
        chosen = form.choose_rate("plant", calls, rows, m, vectorized=False)
        function = form.function(
            "plant", chosen, set_point.state, set_point.control, vectorized=False
        )
    except (TypeError, ValueError) as error:
        raise type(error)(f"plant must be a ControlProblem or a rate function: {error}") from error
    check_stacking(function, rows[: 5 if 3 in (n, m, m + width) else 3])
    traced = function.traced(rows)
    steps: DifferenceSteps = plain_steps(system.domain.scale)
    plain = GeneralDynamics(steps, traced, plain_steps(inputs.scale), system.limits)
    return ExactDynamics(steps, plain, widths=(width, m)), width
