"""A model that comes as one function, ẋ = rate(x, u) or rate(x, u, p)."""

from dataclasses import replace

import numpy as np

from ..._system import Box, with_parameters
from ..._system.coefficient import Coefficient, UserFunction, as_constant
from ..._system.dynamics import Dynamics
from ..._system.factorize import Drift
from ..._system.linearization import NotStabilizableError
from ..._system.ode import input_box, ode_dynamics
from ..._utils import Array
from .._reading import rate_function
from .._reading.casadi import CasadiRate, is_casadi
from .._reading.rate_function import Rate
from .._reading.setting import Setting
from .._reading.torch_module import ModuleDynamics, ModuleRate, is_module
from . import checks, smoothness
from .form import Form
from .parts import Parts, with_inputs

# B is a difference of rates, which leaves this much of their rounding in it.
_ROUNDING_OF_B = 1e-10


class RateForm(Form):
    """A(x) factorises F(x, uₑ), and B(x) is ∂F/∂u there. The sizes are None if not known."""

    name = "rate"

    def __init__(self, rate: Rate, p: Array, n: int | None = None, m: int | None = None) -> None:
        """`p` is the center of the box of parameters, or empty."""
        n_arguments = 3 if p.size else 2
        if is_casadi(rate):
            rate = casadi = CasadiRate(rate, n_arguments)
            n, m = casadi.n_states, casadi.n_controls
        elif is_module(rate):
            rate = ModuleRate(rate, n_arguments)
        else:
            rate_function.check_signature(rate, n_arguments)
        self.rate, self.p, self.n, self.m = rate, p, n, m

    def count_states(self, setting: Setting) -> int:
        self.m = self.m or setting.shown_controls() or 1
        vectorized = setting.vectorized or isinstance(self.rate, ModuleRate)
        rate = self._at_center(vectorized)
        shown = self.n or setting.shown_states()
        return shown or rate_function.count_by_calling(rate, self.m, vectorized)

    def count_controls(self, setting: Setting, state: Array) -> int:
        assert self.m is not None
        return self.m

    def function(self, name: str, x: Array, u: Array, vectorized: bool) -> UserFunction:
        """Return the rate on rows (u, x, p), once it has given a finite ẋ at this x and u."""
        vectorized = vectorized or isinstance(self.rate, ModuleRate)
        rate_function.check_first_call(self._at_center(vectorized), x, u, vectorized)
        cuts = [len(u), len(u) + len(x)] if self.p.size else [len(u)]
        function = UserFunction(name, rate_function.joined(self.rate, cuts), x.shape, vectorized)
        if isinstance(self.rate, ModuleRate):
            function.refuse_tracing("it is a torch module, whose derivatives come from autograd")
        return function

    def dynamics(self, parts: Parts) -> Dynamics:
        guess = _first_guess(parts.limits, parts.given.control)
        control = np.where(parts.open_inputs, guess, parts.given.control)
        parts.given = replace(parts.given, control=control)
        state, control = parts.given.state, parts.given.control
        function, m = self.function("rate", state, control, parts.setting.vectorized), len(control)
        rows = with_inputs(parts.as_rows(parts.test_states()), input_box(parts.limits, control))
        rows[-1, :m] = control  # with the last state, that is the equilibrium
        checks.check_stacking(function, rows[: 5 if 3 in (len(state), m, rows.shape[1]) else 3])

        def of_state(X: Array) -> Array:
            inputs = np.tile(rows[0, :m], (len(X), 1))
            return function(np.hstack([inputs, with_parameters(X, self.p)]))

        adopted = parts.adopt(
            function, rows, parts.measure("rate", of_state, state.shape), slice(None)
        )
        probes = parts.as_rows(parts.probes)
        dynamics = ode_dynamics(adopted, parts.steps, parts.limits, control, probes)
        self.check_kind(dynamics, with_parameters(state[None], self.p), control[None])
        if isinstance(self.rate, ModuleRate):
            return ModuleDynamics(parts.steps, plain=dynamics, module=self.rate)
        return dynamics

    def check_kind(self, dynamics: Dynamics, rest: Array, U: Array) -> None:
        checks.check_is_rate(dynamics, rest, U)

    def check(self, parts: Parts, drift: Drift) -> None:
        set_point = drift.set_point
        if drift.dynamics.is_affine:
            steps = replace(parts.steps, noise=max(parts.steps.noise, _ROUNDING_OF_B))
            smoothness.check_continuous(drift.B, set_point.state, parts.box, steps)
        else:
            inputs = input_box(parts.limits, set_point.control)
            smoothness.check_input_slope(drift.dynamics, set_point, inputs)

    def coefficients(self, parts: Parts, drift: Drift) -> tuple[Coefficient, Coefficient]:
        rows = parts.as_rows(parts.probes)
        return drift.factorized(rows), as_constant(drift.B, rows.shape[1])

    def explain(self, error: NotStabilizableError, drift: Drift, rest: Array) -> ValueError:
        idle = np.flatnonzero(np.abs(drift.B(rest)[0]).max(axis=0) < 1e-9)
        if drift.dynamics.is_affine or not idle.size:
            return error
        return NotStabilizableError(
            f"The model is not affine in u, and u[{idle[0]}] has no slope at uₑ, as u² and u³ have "
            "none at zero, so the linearisation is not stabilisable. Take that power as the input, "
            "or choose an equilibrium that needs some of it."
        )

    def _at_center(self, vectorized: bool) -> Rate:
        if not self.p.size:
            return self.rate
        return lambda x, u: self.rate(x, u, np.array([self.p] if vectorized else self.p))


def _first_guess(limits: Box | None, zeros: Array) -> Array:
    """Start the search for uₑ at zero, or inside limits that end there: u² has no slope at zero."""
    box = input_box(limits, zeros)
    return np.where((box.low < 0) & (box.high > 0), 0.0, box.center)
