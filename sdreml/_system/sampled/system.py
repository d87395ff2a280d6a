"""The System of a sampled problem. Its state z is x, followed by any previous input."""

from dataclasses import replace
from functools import partial, singledispatch

import numpy as np

from ..._utils import Array, or_nan
from ..coefficient import Constant, Derived
from ..constraints import Constraints
from ..layout import RowLayout
from ..linearization import Linearization
from ..lqr import Lqr, ScheduledLqr
from ..ode import input_box
from ..parameters import MovingSetPoint, Table, with_parameters
from ..region import Box, SetPoint
from ..riccati_terms import Coefficients
from ..smooth import SmoothFunction
from ..steps import plain_steps
from ..system import System
from ..timing import DiscreteTime, Sampling, ZeroOrderHold
from ..timing.substeps import Substep
from .flow import DiscreteFlow, Flow
from .lqr import discrete_lqr, stacked_lqr
from .rates import SampledCost, SampledDynamics

# The allowed integration error of a sample, relative to its state change and its cost; the number
# of test points; and how many of the worst points are ignored.
_ACCURACY, _N_PROBES, _N_IGNORED = 1e-4, 60, 1
# The allowed error for the solver's coarse search.
_COARSE_ACCURACY = 1e-2
# The fraction of its range by which a constraint may rise between the points at which the solver
# enforces it, from nine test points in ten; and the most such points in a sample.
_MAX_OVERSHOOT, _OVERSHOOT_QUANTILE, _MAX_PIECES = 1.5e-4, 0.9, 32
# Kinks reduce the order of the method, so this error is accepted at the largest substep count.
_ACCURACY_AT_MAX_COUNT, _COUNTS = 3e-3, (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64)
# Refinement stops at this count for a plant that may have jumps, which no count resolves.
_MAX_REFINED_COUNT = 16


@np.errstate(all="ignore")
def sample(plant: System, sampling: Sampling) -> System:
    """Return the sampled system. Its rate and running cost are those of a sample, divided by T."""
    nominal = discrete_lqr(plant, sampling, plant.equilibrium_row[None])
    set_point, domain = plant.set_point, plant.domain
    if sampling.reads_previous:
        count, inputs = sampling.n_past_inputs, _previous_box(plant, nominal.gain)
        set_point = _with_previous(plant, count)
        domain = domain.joined(Box(*np.tile(inputs.sides, count)))
    lqr = Lqr(nominal, set_point)
    if plant.parameters is not None:
        solve = partial(_lqr_at, plant, sampling)
        table = Table(partial(stacked_lqr, plant, sampling, nominal.P))
        lqr = ScheduledLqr(nominal, set_point, plant.parameters, table=table, solve=solve)
    flow = _accurate_flow(sampling, plant, domain.joined(plant.parameters))
    dynamics = SampledDynamics(plain_steps(domain.scale), flow)
    terms = {name: Constant(name, getattr(nominal, name)) for name in "ABQR"}
    audit = plant.source.audit.on_rows(flow.layout.plant_rows)
    return System(
        dynamics=dynamics,
        running_cost=SampledCost(dynamics),
        constraints=_constraints_on(plant, flow.layout, set_point, domain),
        coefficients=Coefficients(A=terms["A"], B=terms["B"], Q=terms["Q"], R=terms["R"]),
        set_point=set_point,
        domain=domain,
        parameters=plant.parameters,
        limits=plant.limits,
        timing=sampling,
        lqr=lqr,
        source=replace(plant.source, recipe=None, refusal=None, audit=audit),
        plant=plant,
    )


def with_plant(system: System, plant: System) -> System:
    """Return the sampled system with the dynamics and the cost of a variant of its plant."""
    if plant is system.plant:
        return system
    if plant.dynamics.may_jump:
        flow = _accurate_flow(system.flow.sampling, plant, system.row_box)
    else:
        flow = replace(system.flow, plant=plant.functions)
    dynamics = SampledDynamics(system.dynamics.steps, flow)
    return replace(system, dynamics=dynamics, running_cost=SampledCost(dynamics), plant=plant)


@singledispatch
def _accurate_flow(sampling: Sampling, plant: System, box: Box) -> Flow:
    """Return the flow through one sample, accurate for the rows in the box."""
    raise NotImplementedError


@_accurate_flow.register
def _discrete_flow(sampling: DiscreteTime, plant: System, box: Box) -> Flow:
    L, pieces = plant.lqr.nominal.A, np.ones(len(plant.constraint_names), int)
    steps = sampling.substeps(L, count=1)
    return DiscreteFlow(plant.functions, sampling, L, steps, rough_substeps=steps, pieces=pieces)


@_accurate_flow.register
def _integrated_flow(sampling: ZeroOrderHold, plant: System, box: Box) -> Flow:
    """Return the flow with the fewest substeps whose result agrees with that of twice as many."""
    L, pieces = plant.lqr.nominal.A, np.ones(len(plant.constraint_names), int)
    Z = box.probes(_N_PROBES)
    X = sampling.layout(plant.layout).plant_rows(Z)
    U = np.clip(plant.lqr.control(X), *plant.scales.allowed_inputs.sides)

    rough: list[Substep] = []

    def results(count: int) -> tuple[Flow, Array]:
        steps = sampling.substeps(L, count)
        flow = Flow(plant.functions, sampling, L, steps, rough or steps, pieces)

        def both(Z: Array, U: Array) -> Array:
            change, cost, *_ = flow.sample(np.hstack([U, Z]).T, flow.plant.plain_rates_and_cost)
            return np.column_stack([change[: plant.n_states].T / plant.domain.scale, cost])

        return flow, or_nan(both, (plant.n_states + 1,), Z, U)

    for count in _COUNTS:
        (flow, coarse), (_, fine) = results(count), results(2 * count)
        misses = np.abs(coarse - fine)
        # An economic cost can pass through zero.
        least = np.nanmedian(np.abs(fine[:, -1])) / 10 if plant.is_economic else 0.0
        errors = np.maximum(
            misses[:, :-1].max(axis=1) / np.abs(fine[:, :-1]).max(axis=1),
            misses[:, -1] / np.maximum(np.abs(fine[:, -1]), least),
        )
        # A model may be undefined at some test points, but an unstable integration fails at most of
        # them.
        is_known = np.isfinite(fine).all(axis=1)
        errors = np.sort(np.nan_to_num(errors[is_known], nan=np.inf))
        error = errors[-1 - _N_IGNORED] if is_known.mean() > 0.5 else np.inf
        rough = rough or (flow.substeps if error <= _COARSE_ACCURACY else [])
        if error <= _ACCURACY or (plant.dynamics.may_jump and count >= _MAX_REFINED_COUNT):
            return _with_enough_pieces(flow, Z, U)
    if error > _ACCURACY_AT_MAX_COUNT:
        raise ValueError(
            f"sample_time={sampling.period:g} is too long for this model: with {count} integration "
            f"steps per sample, the error is still {error:.1%} somewhere in the domain. The model "
            "may diverge there, or be far stiffer than at the set-point. Shorten sample_time, "
            "shrink the domain, or pass a discrete-time model to from_map."
        )
    return _with_enough_pieces(flow, Z, U)


def _with_enough_pieces(flow: Flow, Z: Array, U: Array) -> Flow:
    """Cut the substeps into pieces, within which no constraint rises much above their ends."""
    if flow.plant.constraints is None:
        return flow

    def overshoots(Z: Array, U: Array) -> Array:
        sample, W = flow.of_rows(Z, U), np.hstack([U, Z]).T
        points = flow.between(W, sample.integration, flow.interpolation(2))
        values = flow.plant.plain_constraints(points.reshape(len(points), -1))
        first, middle, last = np.moveaxis(values.reshape(len(values), -1, 3, len(Z)), 2, 0)
        return np.asarray((middle - (first + last) / 2).max(axis=1).T)

    found = np.nan_to_num(or_nan(overshoots, flow.pieces.shape, Z, U))
    overshoot = np.quantile(found, _OVERSHOOT_QUANTILE, axis=0)
    # The overshoot goes with the square of a piece's length.
    wanted = np.ceil(np.log2(np.maximum(overshoot / _MAX_OVERSHOOT, 1)) / 2)
    most = np.floor(np.log2(max(_MAX_PIECES / len(flow.substeps), 1)))
    return replace(flow, pieces=2 ** np.minimum(wanted, most).astype(int))


def _with_previous(plant: System, count: int) -> SetPoint:
    original = plant.set_point
    state = np.concatenate([original.state, np.tile(original.control, count)])
    if not isinstance(original, MovingSetPoint):
        return replace(original, state=state)
    return replace(
        original, state=state, states=Derived("xe", partial(_both_at, original, count), state.shape)
    )


def _both_at(set_point: MovingSetPoint, count: int, p: Array) -> Array:
    return with_parameters(set_point.states(p), np.tile(set_point.controls(p), count))


def _previous_box(plant: System, gain: Array) -> Box:
    """Return the range of LQR's inputs over the domain, clipped to the input limits."""
    p = np.empty((1, 0)) if plant.parameters is None else plant.parameters.survey(_N_PROBES)
    held = plant.set_point.control_rows(plant.set_point.equilibria_at(p))
    reach = np.abs(gain[:, : plant.n_states]) @ plant.domain.scale
    reach = np.maximum(reach, 1e-3 * input_box(plant.limits, plant.set_point.control).scale)
    return Box(
        plant.actuator.clip(held.min(axis=0) - reach), plant.actuator.clip(held.max(axis=0) + reach)
    )


def _constraints_on(
    plant: System, layout: RowLayout, set_point: SetPoint, domain: Box
) -> Constraints | None:
    """Return the plant's constraints at the sampling instants, as functions of rows Z."""
    if (original := plant.constraints) is None or original.function is None:
        return None if original is None else replace(original, set_point=set_point)
    m, steps = (
        plant.n_controls,
        plain_steps(np.concatenate([plant.scales.input_scale, domain.scale])),
    )
    of_rows, width = (
        partial(_at_samples, original.function, layout, m),
        len(domain.low) + plant.n_parameters,
    )
    return replace(
        original,
        set_point=set_point,
        function=SmoothFunction.of(of_rows, original.function.size, steps, m, width),
    )


def _at_samples(function: SmoothFunction, layout: RowLayout, m: int, rows: Array) -> Array:
    return function(layout.plant_rows(rows[:, m:]), rows[:, :m])


def _lqr_at(plant: System, sampling: Sampling, p: Array) -> Linearization:
    return discrete_lqr(plant, sampling, plant.set_point.equilibria_at(p[None]))
