"""The internal form of a control problem. Users see it through ``ControlProblem``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._utils import Array
from .actuator import Actuator
from .constraints import Constraints
from .cost import Cost
from .dynamics import Dynamics
from .economics import Economics
from .layout import RowLayout
from .lqr import Lqr
from .model_functions import ModelFunctions
from .region import Box, SetPoint
from .riccati_terms import Coefficients
from .rounded import Kinks
from .sampled.flow import Flow
from .sampled.rates import SampledDynamics
from .scales import Scales
from .soft import PricedCost, SoftConstraints, without_price
from .source import Source
from .sparse import SparseFunction
from .timing import Timing


@dataclass(frozen=True, eq=False, kw_only=True)
class System:
    """A record of validated parts. Their methods take float64 stacks, and check nothing."""

    dynamics: Dynamics
    running_cost: Cost
    constraints: Constraints | None
    coefficients: Coefficients
    set_point: SetPoint
    domain: Box
    #: The box of p, for a family.
    parameters: Box | None
    #: The input limits, infinite on an unbounded side; None if no input is bounded.
    limits: Box | None
    timing: Timing
    lqr: Lqr
    source: Source
    #: For a sampled problem, the system of the user's model before sampling.
    plant: System | None = None
    #: For an unsampled system with an economic cost. `running_cost` is then the rotated cost.
    economics: Economics | None = None

    def __post_init__(self) -> None:
        # ControlProblem hands these arrays to the user.
        sides = *self.domain.sides, *(self.actuator.sides or ()), *(self.state_bounds or ())
        for array in (self.set_point.state, self.set_point.control, *sides):
            array.flags.writeable = False

    # Parts that are derived from the fields.

    @cached_property
    def layout(self) -> RowLayout:
        if self.plant is not None:
            return self.timing.layout(self.plant.layout)
        return RowLayout(self.n_states, self.n_controls, n_parameters=self.n_parameters)

    @cached_property
    def actuator(self) -> Actuator:
        return Actuator(self.limits, self.timing.rate_limits, self.layout)

    @cached_property
    def scales(self) -> Scales:
        return Scales(
            lqr=self.lqr,
            actuator=self.actuator,
            running_cost=self.running_cost,
            constraints=self.constraints,
            domain=self.domain,
            parameters=self.parameters,
            sample_time=self.timing.sample_time,
            is_economic=self.is_economic,
        )

    @cached_property
    def kinks(self) -> Kinks | None:
        return Kinks.of(self.dynamics, self.set_point, self.limits, self.domain, self.parameters)

    @cached_property
    def functions(self) -> ModelFunctions:
        """The model as the compiled code takes it. For a sampled system, see `flow`."""
        return ModelFunctions(
            dynamics=self.dynamics,
            running_cost=without_price(self.running_cost),
            constraints=self.constraints,
            soft=self.soft if self.plant is None else None,
            kinks=self.kinks,
            layout=self.layout,
            equilibrium=np.concatenate([self.set_point.control, self.equilibrium_row]),
            scale=np.concatenate([self.scales.input_scale, self.domain.scale]),
        )

    @cached_property
    def rates_and_cost(self) -> SparseFunction:
        """(ẋ, ℓ) on columns (u, x, p), compiled. A sampled system gives a sample's means."""
        if isinstance(self.dynamics, SampledDynamics):
            return self.dynamics.as_rates
        return self.functions.rates_and_priced_cost()

    @property
    def unsampled(self) -> System:
        """The system of the user's model before sampling, or this system if it is not sampled."""
        return self.plant or self

    @property
    def flow(self) -> Flow:
        """The integrator over one sample period. Only a sampled system has one."""
        assert isinstance(self.dynamics, SampledDynamics)
        return self.dynamics.flow

    @property
    def soft(self) -> SoftConstraints | None:
        """The soft constraints, on the plant's rows."""
        cost = self.unsampled.running_cost
        return cost.soft if isinstance(cost, PricedCost) else None

    @property
    def is_economic(self) -> bool:
        return self.unsampled.economics is not None

    def storage(self, X: Array) -> Array:
        """Return what the cost-to-go that users see has beyond that of `running_cost`: (N,)."""
        economics = self.unsampled.economics
        return (
            np.zeros(len(X)) if economics is None else economics.storage(self.layout.plant_rows(X))
        )

    def storage_gradient(self, X: Array) -> Array:
        """Return its gradient: (N, n)."""
        gradient = np.zeros((len(X), self.n_states))
        if (economics := self.unsampled.economics) is not None:
            gradient[:, self.layout.x] = economics.storage_gradient(self.layout.plant_rows(X))
        return gradient

    def storage_jump(self, X: Array, earlier_p: Array) -> Array:
        """Return what a change from `earlier_p` to the p of the rows X adds to `running_cost`."""
        if not self.is_economic:
            return np.zeros(len(X))
        return self.storage(X) - self.storage(self.layout.with_signal(X, earlier_p[:, None]))

    @property
    def supports_sdre(self) -> bool:
        return self.timing.supports_sdre and not self.is_economic

    def require_sdre(self) -> None:
        if not self.supports_sdre:
            reason = "is sampled, and SDRE is for continuous time"
            if self.timing.supports_sdre:
                reason = "has an economic cost, and SDRE needs one that is least at the set-point"
            raise ValueError(
                f"problem {reason}. Use lqr_controller, solve_optimal, "
                'labels="optimal" with architecture="optimal", or learn_controller.'
            )

    # Short names for what nearly every caller needs.

    @property
    def n_states(self) -> int:
        """The size of the state, including any previous input."""
        return len(self.set_point.state)

    @property
    def n_controls(self) -> int:
        return len(self.set_point.control)

    @property
    def n_parameters(self) -> int:
        return 0 if self.parameters is None else len(self.parameters.low)

    @property
    def equilibrium_row(self) -> Array:
        """The equilibrium, as a row of X."""
        state = self.set_point.state
        return state if self.parameters is None else np.concatenate([state, self.parameters.center])

    @property
    def row_box(self) -> Box:
        """The box of the rows X."""
        return self.domain.joined(self.parameters)

    @property
    def constraint_names(self) -> tuple[str, ...]:
        return () if self.constraints is None else self.constraints.names

    @property
    def state_bounds(self) -> tuple[Array, Array] | None:
        box = None if self.constraints is None else self.constraints.state_bounds
        return None if box is None else box.sides

    def __deepcopy__(self, memo: dict[int, Any]) -> System:
        return self
