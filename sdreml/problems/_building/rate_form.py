"""A model that is given as one function, ẋ = rate(x, u) or rate(x, u, p)."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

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
from .._reading.constraints import called_as_rate, constraint_functions
from .._reading.rate_function import Rate
from .._reading.setting import Setting
from .._reading.signatures import Call, Role, choose_call, read_signature, signature_of
from .._reading.torch_copy import ModuleCopy
from .._reading.torch_dynamics import ModuleDynamics
from .._reading.torch_module import ModuleRate, is_module
from . import checks, smoothness
from .form import Form
from .parts import Parts, with_inputs

# B is computed as a difference of rates, so it has this relative rounding error.
_ROUNDING_OF_B = 1e-10


class RateForm(Form):
    """A(x) factorises F(x, uₑ), and B(x) is ∂F/∂u there. The sizes are None if not known."""

    name = "rate"

    def __init__(self, rate: Rate, p: Array, n: int | None = None, m: int | None = None) -> None:
        """`p` is the centre of the parameter box, or empty."""
        if not callable(rate):
            wanted = "rate(x, u, p)" if p.size else "rate(x, u)"
            raise TypeError(f"rate must be a function {wanted} that returns ẋ; got {rate!r}.")
        if is_casadi(rate):
            rate = casadi = CasadiRate(rate, 3 if p.size else 2)
            n, m = casadi.n_states, casadi.n_controls
        self.given = ModuleCopy(rate) if is_module(rate) else rate
        self.p, self.n, self.m = p, n, m

    def calls(self, role: Role, parameters: Box | None) -> list[Call]:
        """Return the ways to call the user's function that its signature allows."""
        if isinstance(self.given, ModuleCopy):
            return read_signature(self.given.signature, role._replace(joined="xup"), parameters)
        return read_signature(signature_of(self.given), role, parameters)

    def rate(self, call: Call) -> Rate:
        """Return ẋ as a function of (x, u) or (x, u, p)."""
        if isinstance(self.given, ModuleCopy):
            return ModuleRate(self.given, call)
        return call.adapt(self.given, 3 if self.p.size else 2)

    def choose_rate(
        self, name: str, calls: list[Call], rows: Array, m: int, vectorized: bool
    ) -> Rate:
        """Return the rate function, using whichever of `calls` works on these rows (u, x, p)."""
        n = rows.shape[1] - m - self.p.size

        def evaluate(call: Call, row: Array) -> Any:
            of_row = rate_function.joined(self.rate(call), self._cuts(m, n))
            return of_row(row[None] if vectorized else row)

        return self.rate(choose_call(name, calls, evaluate, rows, size=n))

    def count_states(self, setting: Setting) -> int:
        self.m = self.m or setting.infer_n_controls() or 1
        *earlier, last = self._model_calls(setting)
        if shown := self.n or setting.infer_n_states():
            return shown
        vectorized = setting.vectorized or isinstance(self.given, ModuleCopy)

        def count(call: Call, m: int) -> int:
            rate = self._at_center(self.rate(call), vectorized)
            return rate_function.count_by_calling(rate, m, vectorized)

        for call in earlier:
            with suppress(ValueError):
                return count(call, self.m)
        return count(last, self.m)

    def count_controls(self, setting: Setting, state: Array) -> int:
        assert self.m is not None
        return self.m

    def function(self, name: str, rate: Rate, x: Array, u: Array, vectorized: bool) -> UserFunction:
        """Return the rate as a function of rows (u, x, p), after checking it at this x and u."""
        vectorized = vectorized or isinstance(rate, ModuleRate)
        rate_function.check_first_call(self._at_center(rate, vectorized), x, u, vectorized)
        of_row = rate_function.joined(rate, self._cuts(len(u), len(x)))
        function = UserFunction(name, of_row, x.shape, vectorized)
        if isinstance(rate, ModuleRate):
            function.refuse_tracing("it is a torch module, whose derivatives come from autograd")
        return function

    def dynamics(self, parts: Parts) -> Dynamics:
        guess = _first_guess(parts.limits, parts.given.control)
        control = np.where(parts.unknown_inputs, guess, parts.given.control)
        parts.given = replace(parts.given, control=control)
        state, control = parts.given.state, parts.given.control
        m, vectorized = len(control), parts.setting.vectorized
        rows = with_inputs(parts.as_rows(parts.test_states()), input_box(parts.limits, control))
        rows[-1, :m] = control  # the last test state is xₑ, so this row is the equilibrium
        rate = self.choose_rate("rate", self._model_calls(parts.setting), rows, m, vectorized)
        function = self.function("rate", rate, state, control, vectorized)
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
        if isinstance(rate, ModuleRate):
            return ModuleDynamics(parts.steps, plain=dynamics, module=rate)
        return dynamics

    def check_kind(self, dynamics: Dynamics, steady_row: Array, U: Array) -> None:
        checks.check_is_rate(dynamics, steady_row, U)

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

    def explain(self, error: NotStabilizableError, drift: Drift, steady_row: Array) -> ValueError:
        idle = np.flatnonzero(np.abs(drift.B(steady_row)[0]).max(axis=0) < 1e-9)
        if drift.dynamics.is_affine or not idle.size:
            return error
        return NotStabilizableError(
            f"The model is not affine in u, and ∂ẋ/∂u[{idle[0]}] is zero at uₑ (as for u² or u³ at "
            "zero), so the linearisation is not stabilisable. Use that power as the input, or "
            "choose an equilibrium at which this input is not zero."
        )

    def _model_calls(self, setting: Setting) -> list[Call]:
        role = Role("rate", needs_p=True, is_only_user_of_p=not _others_use_parameters(setting))
        return self.calls(role, setting.parameters)

    def _cuts(self, m: int, n: int) -> list[int]:
        return [m, m + n] if self.p.size else [m]

    def _at_center(self, rate: Rate, vectorized: bool) -> Rate:
        if not self.p.size:
            return rate
        return lambda x, u: rate(x, u, np.array([self.p] if vectorized else self.p))


def _others_use_parameters(setting: Setting) -> bool:
    """Return whether the set-point, the cost or a constraint depends on p."""
    if setting.parameters is None:
        return False
    functions = constraint_functions(setting.constraints)
    if setting.cost is not None:
        functions.append(called_as_rate("cost", setting.cost, 3))
    calls = [call for given in functions for call in given.calls(setting.parameters)]
    return callable(setting.equilibrium) or any(call.takes_p for call in calls)


def _first_guess(limits: Box | None, zeros: Array) -> Array:
    """Return the initial guess for uₑ: zero if that is inside the limits, or else their centre.

    A limit at zero is avoided because the derivative of an input such as u² vanishes there.
    """
    box = input_box(limits, zeros)
    return np.where((box.low < 0) & (box.high > 0), 0.0, box.center)
