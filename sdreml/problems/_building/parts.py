"""What every constructor does with a model once it has been read: check, trace and complete it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._system.coefficient import (
    Coefficient,
    Derived,
    Term,
    UserFunction,
    as_coefficient,
    at_equilibrium,
)
from ..._system.cost import RunningCost
from ..._system.dynamics import Dynamics
from ..._system.factorize import Drift, Factorization
from ..._system.linearization import solve_linearization
from ..._system.parameters import ignoring_parameters, with_parameters
from ..._system.region import Box, SetPoint
from ..._system.steps import Steps, choose_steps, plain_steps
from ..._system.system import Coefficients, System
from ..._system.witness import Witness
from ..._utils.guard import or_nan
from ..._utils.validation import Array
from .._reading.boxes import read_bounds
from . import checks as _checks
from .smoothness import check_continuous, check_finite_slope
from .trim import settle

#: States at which the parts of a problem are compared with each other. Each costs calls of f.
N_PROBES = 16
# States at which the user's functions are called again at each use of a problem.
_N_WITNESSED = 2


@dataclass(frozen=True)
class Setting:
    """The arguments that every constructor takes, as the user gave them."""

    Q: Term
    R: Term
    N: Term | None
    domain: Any
    equilibrium: Any
    control_bounds: Any
    periodic: Any
    vectorized: bool
    name: str | None
    parameters: Box | None = None

    def __post_init__(self) -> None:
        if self.name is not None and not isinstance(self.name, str):
            raise ValueError(f"name must be a string or None; got {self.name!r}.")


class Parts:
    """Collects the terms of one problem, around the state that was given as its equilibrium."""

    def __init__(self, setting: Setting, state: Array, box: Box, n_controls: int) -> None:
        self.setting, self.state, self.box, self.n_controls = setting, state, box, n_controls
        self.probes = box.probes(N_PROBES)
        self.steps = plain_steps(box.scale)
        self._witnessed: list[tuple[UserFunction, Array]] = []
        n, m = len(state), n_controls
        self.Q, self.R = self.read("Q", setting.Q, (n, n)), self.read("R", setting.R, (m, m))
        self.N = None if setting.N is None else self.read("N", setting.N, (n, m))

    def checked(self, name: str, term: Term, shape: tuple[int, ...]) -> Coefficient:
        coefficient = as_coefficient(name, term, shape, self.setting.vectorized)
        at_equilibrium(name, coefficient, self.state[None])
        # A stack as long as a term is wide would hide a mix-up of the two axes.
        _checks.check_stacking(coefficient, self.probes[: 5 if 3 in shape else 3])
        return coefficient

    def read(self, name: str, term: Term, shape: tuple[int, ...]) -> Coefficient:
        """Return a term of the state: checked, and traced if it can be."""
        coefficient = self.checked(name, term, shape)
        if not isinstance(coefficient, UserFunction):
            return coefficient
        steps = self.measure(name, coefficient, shape)
        if name in ("B", "Q", "R", "N"):
            check_continuous(coefficient, self.state, self.box, steps)
        return self.adopt(coefficient, self.test_states(), steps)

    def measure(self, name: str, function: Any, shape: tuple[int, ...]) -> Steps:
        """Return the steps that a function of the state needs, and widen the problem's to them."""
        size = int(np.prod(shape))
        # One mixture of a matrix's entries shows its rounding as well as all of them would.
        mix = np.eye(size) if len(shape) == 1 else np.sqrt(np.arange(1.0, size + 1))[:, None]

        def flat(X: Array) -> Array:
            return or_nan(function, shape, X).reshape(len(X), -1) @ mix

        steps = choose_steps(name, flat, self.box.probes(5), self.box.scale)
        self.steps = Steps(
            first=np.maximum(steps.first, self.steps.first),
            second=np.maximum(steps.second, self.steps.second),
            noise=max(steps.noise, self.steps.noise),
        )
        return steps

    def adopt(self, function: UserFunction, test_rows: Array, steps: Steps) -> Coefficient:
        """Return the function's graph; or else the function, which is then watched for changes."""
        adopted = function if steps.noise else function.traced(test_rows)
        if adopted is function:
            self._witnessed.append((function, test_rows[:_N_WITNESSED]))
        return adopted

    def test_states(self) -> Array:
        """Return states inside the box, far outside it, and at and near the equilibrium."""
        reach = np.repeat([1, 3, 10, 1e-3, 0], [24, 8, 4, 3, 1])[:, None]
        return self.state + reach * (self.box.probes(len(reach)) - self.state)

    def settled(self, name: str, dynamics: Dynamics, given: SetPoint, input_is_free: bool) -> Drift:
        """Return the drift at the true equilibrium."""
        check_finite_slope(
            name, Drift(dynamics, given, self.box.scale), given.state, self.box, self.steps
        )
        set_point = settle(dynamics, given, self.box, input_is_free=input_is_free)
        drift = Drift(dynamics, set_point, self.box.scale)
        if set_point is not given:
            check_finite_slope(name, drift, set_point.state, self.box, self.steps)
        rates = partial(or_nan, drift, given.state.shape)
        _checks.check_periodic(name, rates, self.probes, given.periodic)
        return drift

    def as_rows(self, states: Array) -> Array:
        """Return the states, each with some p."""
        box = self.setting.parameters
        return states if box is None else with_parameters(states, box.probes(len(states))[::-1])

    def factorized(self, drift: Drift) -> Coefficient:
        return Derived("A", Factorization(drift, self.as_rows(self.probes)), (len(self.state),) * 2)

    def system(self, drift: Drift, A: Coefficient, B: Coefficient, is_factorized: bool) -> System:
        set_point = drift.set_point
        Q, R, N, parameters = self.Q, self.R, self.N, self.setting.parameters
        if parameters is not None:
            Q, R = (ignoring_parameters(term, len(self.state)) for term in (Q, R))
            N = N and ignoring_parameters(N, len(self.state))
        coefficients = Coefficients(A=A, B=B, Q=Q, R=R, N=N)
        for term in coefficients.varying:
            if term is not A:
                values = partial(or_nan, term, term.shape)
                _checks.check_periodic(
                    term.name, values, self.as_rows(self.probes), set_point.periodic
                )
        limits = read_bounds(self.setting.control_bounds, self.n_controls, set_point.control)
        for array in (
            set_point.state,
            set_point.control,
            *self.box.sides,
            *(limits.sides if limits else ()),
        ):
            array.flags.writeable = False
        rest = with_parameters(
            set_point.state[None], parameters.center if parameters else np.empty(0)
        )
        return System(
            dynamics=drift.dynamics,
            running_cost=RunningCost(Q=Q, R=R, N=N, set_point=set_point, steps=self.steps),
            coefficients=coefficients,
            set_point=set_point,
            domain=self.box,
            limits=limits,
            lqr=solve_linearization(
                *coefficients.at(rest), coefficients.cross_at(rest), self.box.scale
            ),
            is_factorized=is_factorized,
            name=self.setting.name,
            parameters=parameters,
            witness=Witness.of(self._witnessed, self.steps.noise),
            functions=tuple(function for function, _ in self._witnessed),
        )
