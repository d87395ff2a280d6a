"""The System of a sampled problem. Its state z is x, and then any previous input."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial, singledispatch

import numpy as np
from numpy.typing import ArrayLike

from ..._utils import Array, or_nan
from ..._utils.validation import as_finite
from ..coefficient import Constant, Derived
from ..constraints import Constraints
from ..layout import RowLayout
from ..ode import input_box
from ..parameters import MovingSetPoint, Table, with_parameters
from ..penalty import Penalty
from ..region import Box, SetPoint
from ..riccati_terms import Coefficients
from ..smooth import SmoothFunction
from ..steps import plain_steps
from ..system import System
from ..timing import DiscreteTime, Sampling, ZeroOrderHold
from ..timing.substeps import Substep
from .flow import DiscreteFlow, Flow
from .lqr import discrete_lqr
from .rates import SampledCost, SampledDynamics

# The error of a sample, relative to its change and its cost, at all but the worst of the probes.
_ACCURACY, _N_PROBES, _N_LET_OFF = 1e-4, 60, 1
# And that which will do for the solver's search.
_COARSE_ACCURACY = 1e-2
#: The share of its range by which a constraint may rise between the points that a penalty sees.
UNSEEN_BULGE = 3e-4
# Kinks take away the method's order, so with the most substeps this much is accepted.
_ROUGH_ACCURACY, _COUNTS = 3e-3, (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64)
# A plant may have jumps, which no count resolves, and gets no more than this many. Nor does a
# bulge.
_MOST_FOR_A_PLANT = 16


@dataclass(frozen=True, eq=False)
class SampledSystem(System):
    flow: Flow = field(kw_only=True)

    @property
    def timing(self) -> Sampling:
        return self.flow.sampling

    @property
    def unsampled(self) -> System:
        return self.flow.plant

    def around(self, plant: System) -> SampledSystem:
        """Return the same problem, with the dynamics and the cost of another form of the plant."""
        if plant is self.unsampled:
            return self
        flow = replace(self.flow, plant=plant, latest=[])
        if plant.dynamics.may_jump:
            flow = _accurate_flow(self.timing, plant, self.row_box)
        return self._on(flow)

    def _on(self, flow: Flow) -> SampledSystem:
        dynamics = SampledDynamics(self.dynamics.steps, flow)
        other = replace(self, flow=flow, dynamics=dynamics, running_cost=SampledCost(flow))
        vars(other).update(time_constant=self.time_constant, _lqr_table=self._lqr_table)
        return other

    @cached_property
    def rough(self) -> SampledSystem:
        flow = replace(self.flow, substeps=self.flow.rough_substeps, latest=[])
        return self._on(flow) if len(flow.substeps) < len(self.flow.substeps) else self

    @property
    def layout(self) -> RowLayout:
        return self.flow.layout

    def read_rows(self, value: ArrayLike, name: str) -> tuple[Array, bool]:
        """Rows may leave the previous input out, which is then uₑ."""
        shape = as_finite(value, name).shape
        is_full_row = shape[-1:] == (self.n_columns,)
        # With one state, a column holds several states, however many there are.
        is_full_column = shape == (self.n_columns, 1) and self.unsampled.n_states > 1
        if not self.timing.reads_previous or is_full_row or is_full_column:
            return super().read_rows(value, name)
        X, single = self.unsampled.read_rows(value, name)
        return self._after_rest(X), single

    def as_starts(self, X: Array) -> Array:
        return self._after_rest(self.layout.plant_rows(X)) if self.layout.n_previous else X

    def _after_rest(self, X: Array) -> Array:
        """Return the plant's rows X, with uₑ as each earlier output."""
        steady = self.unsampled.set_point.control_rows(X)
        return self.layout.with_previous(X, np.tile(steady, self.layout.n_past_inputs))

    def limits_at(self, X: Array) -> tuple[Array, Array] | None:
        if (moves := self.timing.move_bounds) is None:
            return self.control_bounds
        previous = X[..., self.layout.past_input(age=1)]
        return self.clip(previous + moves.low), self.clip(previous + moves.high)

    def hamiltonian_hessian(self, X: Array, U: Array, costate: Array) -> Array:
        return self.flow.hessian(X, U, costate) / self.timing.period

    @property
    def why_no_gradient_control(self) -> str:
        return "is sampled"

    @property
    def has_kinks(self) -> bool:
        return self.unsampled.has_kinks

    def rounded(self, share: float) -> System:
        return self.around(self.unsampled.rounded(share))

    def softened(self, margins: Array | float) -> System:
        return self.around(self.unsampled.softened(margins))

    def relaxed(self, slack: float) -> System:
        return self.around(self.unsampled.relaxed(slack))

    @cached_property
    def unsoftened(self) -> System:
        return self.around(self.unsampled.unsoftened)

    @cached_property
    def penalty(self) -> Penalty | None:
        """The plant's, at the samples themselves."""
        if (penalty := self.unsampled.penalty) is None or self.constraints is None:
            return None
        weight = penalty.weight / self.timing.cost_interval
        return replace(penalty, constraints=self.constraints, weight=weight)

    @cached_property
    def time_constant(self) -> float:
        plant, box = self.unsampled, self.parameters
        rests = () if box is None else plant.set_point.rest_at(box.survey(0))
        members = [self.lqr, *(discrete_lqr(plant, self.timing, row[None]) for row in rests)]
        return max(self.timing.period, *(lqr.time_constant for lqr in members)) * self.slowdown

    @cached_property
    def _lqr_table(self) -> Table:
        return Table(partial(_stacked_lqr, self.unsampled, self.timing))

    def member(self, p: Array) -> System:
        return sample(self.unsampled.member(p), self.timing)

    def identity(self) -> object:
        return self.unsampled.identity(), self.timing.describe()


@np.errstate(all="ignore")
def sample(plant: System, sampling: Sampling) -> SampledSystem:
    lqr = discrete_lqr(plant, sampling, plant.rest_row[None])
    set_point, domain = plant.set_point, plant.domain
    if sampling.reads_previous:
        set_point, domain = _with_previous(plant), domain.joined(_previous_box(plant, lqr.gain))
    flow = _accurate_flow(sampling, plant, domain.joined(plant.parameters))
    terms = {name: Constant(name, getattr(lqr, name)) for name in "ABQR"}
    return SampledSystem(
        dynamics=SampledDynamics(plain_steps(domain.scale), flow),
        running_cost=SampledCost(flow),
        coefficients=Coefficients(**terms),
        set_point=set_point,
        domain=domain,
        limits=plant.limits,
        lqr=lqr,
        is_factorized=False,
        constraints=_constraints_on(flow, set_point, domain),
        name=plant.name,
        parameters=plant.parameters,
        witness=plant.witness,
        functions=plant.functions,
        audit=plant.audit.of_form(partial(sample, sampling=sampling), flow.layout.plant_rows),
        flow=flow,
    )


@singledispatch
def _accurate_flow(sampling: Sampling, plant: System, box: Box) -> Flow:
    """Return the flow through one sample, accurate for the rows in the box."""
    raise NotImplementedError


@_accurate_flow.register
def _discrete_flow(sampling: DiscreteTime, plant: System, box: Box) -> Flow:
    steps = sampling.substeps(plant.lqr.A, count=1)
    return DiscreteFlow(plant, sampling, plant.lqr.A, steps, rough_substeps=steps)


@_accurate_flow.register
def _integrated_flow(sampling: ZeroOrderHold, plant: System, box: Box) -> Flow:
    """Take the fewest substeps whose result stays when there are twice as many."""
    L, m = plant.lqr.A, plant.n_controls
    Z = box.probes(_N_PROBES)
    X = sampling.layout(plant.layout).plant_rows(Z)
    U = plant.clip(plant.lqr_control(X))

    rough: list[Substep] = []

    def results(count: int) -> tuple[Flow, Array]:
        steps = sampling.substeps(L, count)
        flow = Flow(plant, sampling, L, steps, rough_substeps=rough or steps)

        def both(Z: Array, U: Array) -> Array:
            change = flow.sample(Z, U).change[:, : plant.n_states] / plant.domain.scale
            return np.column_stack([change, flow.cost(Z, U)])

        return replace(flow, latest=[]), or_nan(both, (plant.n_states + 1,), Z, U.reshape(-1, m))

    for count in _COUNTS[plant.constraints is not None :]:
        (flow, coarse), (_, fine) = results(count), results(2 * count)
        misses = np.abs(coarse - fine)
        errors = np.maximum(
            misses[:, :-1].max(axis=1) / np.abs(fine[:, :-1]).max(axis=1),
            misses[:, -1] / np.abs(fine[:, -1]),
        )
        # A model may be undefined at some probes, but an unstable method is so at most of them.
        is_known = np.isfinite(fine).all(axis=1)
        errors = np.sort(np.nan_to_num(errors[is_known], nan=np.inf))
        error = errors[-1 - _N_LET_OFF] if is_known.mean() > 0.5 else np.inf
        rough = rough or (flow.substeps if error <= _COARSE_ACCURACY else [])
        bulge = np.nanmedian(or_nan(flow.unseen_bulge, (), Z, U))
        is_enough = error <= _ACCURACY and (bulge <= UNSEEN_BULGE / 2 or count >= _MOST_FOR_A_PLANT)
        if is_enough or (plant.dynamics.may_jump and count >= _MOST_FOR_A_PLANT):
            return flow
    if error > _ROUGH_ACCURACY:
        raise ValueError(
            f"sample_time={sampling.period:g} is too long for this model: {count} steps a "
            f"sample still err by {error:.1%} somewhere in the domain, where it blows up or "
            "is far stiffer than at the set-point. Shorten it, shrink the domain, or give "
            "your own step to from_map."
        )
    return flow


def _with_previous(plant: System) -> SetPoint:
    own = plant.set_point
    state = np.concatenate([own.state, own.control])
    if not isinstance(own, MovingSetPoint):
        return replace(own, state=state)
    return replace(own, state=state, states=Derived("xe", partial(_both_at, own), state.shape))


def _both_at(set_point: MovingSetPoint, p: Array) -> Array:
    return with_parameters(set_point.states(p), set_point.controls(p))


def _previous_box(plant: System, gain: Array) -> Box:
    """Return the inputs that LQR asks for across the domain, within the limits."""
    p = np.empty((1, 0)) if plant.parameters is None else plant.parameters.survey(_N_PROBES)
    held = plant.set_point.control_rows(plant.set_point.rest_at(p))
    reach = np.abs(gain[:, : plant.n_states]) @ plant.domain.scale
    reach = np.maximum(reach, 1e-3 * input_box(plant.limits, plant.set_point.control).scale)
    return Box(plant.clip(held.min(axis=0) - reach), plant.clip(held.max(axis=0) + reach))


def _constraints_on(flow: Flow, set_point: SetPoint, domain: Box) -> Constraints | None:
    """Return the plant's constraints as they are at the samples, on rows Z."""
    plant = flow.plant
    if (own := plant.constraints) is None or own.function is None:
        return None if own is None else replace(own, set_point=set_point)
    m, steps = plant.n_controls, plain_steps(np.concatenate([plant.input_scale, domain.scale]))
    of_rows, width = (
        partial(_at_samples, own.function, flow, m),
        len(domain.low) + plant.n_parameters,
    )
    return replace(
        own,
        set_point=set_point,
        function=SmoothFunction.of(of_rows, own.function.size, steps, m, width),
    )


def _at_samples(function: SmoothFunction, flow: Flow, m: int, rows: Array) -> Array:
    return function(flow.layout.plant_rows(rows[:, m:]), rows[:, :m])


def _stacked_lqr(plant: System, sampling: Sampling, p: Array) -> Array:
    members = [discrete_lqr(plant, sampling, row[None]) for row in plant.set_point.rest_at(p)]
    return np.array([np.vstack([lqr.P, lqr.gain]) for lqr in members])
