"""The true system that a controller is tried on, which may have what a design model may not."""

from __future__ import annotations

import inspect
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..._system.coefficient import Derived, UserFunction
from ..._system.dynamics import Dynamics
from ..._system.exact import ExactDynamics
from ..._system.factorize import Drift, Factorization
from ..._system.linearization import solve_linearization
from ..._system.ode import GeneralDynamics, input_box
from ..._system.region import SetPoint
from ..._system.steps import Steps, plain_steps
from ..._system.system import System
from ..._utils.guard import or_nan
from ..._utils.validation import Array
from .._problem import ControlProblem, system_of
from .._reading import rate_function as _rate_function
from .._reading.casadi import CasadiRate, is_casadi
from .ode_assembly import with_inputs

# Half the width of the band across a jump, in half-widths of the domain. A body that should stick
# creeps at up to this speed.
_BAND = 1e-5


@dataclass(frozen=True, eq=False)
class Plant(Dynamics):
    """`true` dynamics, with any jump at the set-point of a state made a steep ramp.

    That is Filippov's solution for Coulomb friction, in a form that a stiff method can follow.
    """

    may_jump: ClassVar[bool] = True
    true: Dynamics
    #: The columns of X that `true` takes.
    width: int
    set_point: SetPoint
    #: The half-width of the band for each state that has a jump.
    bands: dict[int, float]

    @property
    def is_affine(self) -> bool:  # type: ignore[override]
        return self.true.is_affine

    def rates(self, X: Array, U: Array) -> Array:
        return self._blended(X, U, list(self.bands))

    def state_jacobian(self, X: Array, U: Array) -> Array:
        return (
            super().state_jacobian(X, U)
            if self.bands
            else self.true.state_jacobian(X[:, : self.width], U)
        )

    def input_jacobian(self, X: Array, U: Array) -> Array:
        return self.true.input_jacobian(X[:, : self.width], U)

    def input_curvature(self, X: Array, U: Array, costate: Array) -> Array:
        return self.true.input_curvature(X[:, : self.width], U, costate)

    def beside_jumps(self, X: Array) -> Array:
        """Return rows just outside the bands, where the slopes are those without the friction."""
        X = X.copy()
        X[:, list(self.bands)] += 3 * np.array(list(self.bands.values()))
        return X

    def _blended(self, X: Array, U: Array, axes: list[int]) -> Array:
        if not axes:
            return self.true.rates(X[:, : self.width], U)
        axis, *others = axes
        position = self.set_point.offset(X)[:, axis] / self.bands[axis]
        inside = np.abs(position) < 1
        below = X.copy()
        below[inside, axis] -= (position[inside] + 1) * self.bands[axis]
        rates = self._blended(below, U, others).copy()
        if inside.any():
            above = below[inside] + 2 * self.bands[axis] * np.eye(1, X.shape[1], axis)
            share = (position[inside, None] + 1) / 2
            rates[inside] += share * (self._blended(above, U[inside], others) - rates[inside])
        return rates


@np.errstate(all="ignore")
def on_plant(system: System, plant: Any) -> System:
    """Return `system` with the plant's dynamics. Its cost, limits and set-point stay."""
    if plant is None:
        return system
    true, width = (
        _read_problem(system, plant)
        if isinstance(plant, ControlProblem)
        else _read_rate(system, plant)
    )
    smooth = Plant(true.steps, true, width, system.set_point, bands={})
    bands = {axis: _BAND * system.domain.scale[axis] for axis in _jump_axes(system, smooth)}
    # Differences must resolve the ramp.
    first = np.array(
        [bands[j] / 10 if j in bands else step for j, step in enumerate(true.steps.first)]
    )
    return replace(
        system, dynamics=replace(smooth, bands=bands, steps=replace(true.steps, first=first))
    )


def for_optimum(on: System) -> System | None:
    """Return the plant as a problem to solve, if it is smooth and rests at the set-point."""
    plant, rest = on.dynamics, on.rest_row[None]
    if not isinstance(plant, Plant) or plant.bands or on.parameters is not None:
        return None
    drift = Drift(plant.true, on.set_point, on.domain.scale)
    size = np.nanmax(np.abs(or_nan(drift, (on.n_states,), on.domain.probes(8))), axis=0)
    if not (np.abs(drift(rest)) <= 1e-8 * size + 1e-14 * size.max()).all():
        return None
    terms = replace(
        on.coefficients,
        A=Derived("A", Factorization(drift, on.domain.probes(8)), on.lqr.A.shape),
        B=Derived("B", drift.input_jacobian, on.lqr.B.shape),
    )
    with suppress(ValueError):
        lqr = solve_linearization(*terms.at(rest), terms.cross_at(rest), on.domain.scale)
        return replace(on, dynamics=plant.true, coefficients=terms, lqr=lqr)
    return None


def _read_problem(system: System, plant: ControlProblem) -> tuple[Dynamics, int]:
    true = system_of(plant)
    sizes = true.n_states, true.n_controls, true.n_parameters or system.n_parameters
    if sizes != (system.n_states, system.n_controls, system.n_parameters):
        raise ValueError(
            f"plant has {sizes[0]} states, {sizes[1]} inputs and {sizes[2]} parameters, but "
            f"problem has {system.n_states}, {system.n_controls} and {system.n_parameters}. "
            "They must agree."
        )
    return true.dynamics, true.n_columns


def _read_rate(system: System, rate: Any) -> tuple[Dynamics, int]:
    n, m = system.n_states, system.n_controls
    n_arguments = 3 if system.parameters is not None and _takes_three(rate) else 2
    width, center = (system.n_columns if n_arguments == 3 else n), system.rest_row[n:]
    try:
        if is_casadi(rate):
            rate = CasadiRate(rate, n_arguments)
        _rate_function.check_signature(rate, n_arguments)
        at_center = rate if n_arguments == 2 else lambda x, u: rate(x, u, center)
        _rate_function.check_first_call(
            at_center, system.set_point.state, system.set_point.control, False
        )
    except (TypeError, ValueError) as error:
        raise type(error)(f"plant must be a ControlProblem or a rate: {error}") from error
    inputs = input_box(system.limits, system.set_point.control)
    function = UserFunction(
        "plant", _rate_function.joined(rate, [m, m + n][: n_arguments - 1]), (n,), False
    )
    reach = np.repeat([1.0, 3.0], 16)[:, None]
    rows = system.rest_row + reach * (system.row_box.probes(32) - system.rest_row)
    traced = function.traced(with_inputs(rows[:, :width], inputs))
    steps: Steps = plain_steps(system.domain.scale)
    plain = GeneralDynamics(steps, traced, plain_steps(inputs.scale), system.limits)
    return ExactDynamics(steps, plain, widths=(width, m)), width


def _takes_three(rate: Any) -> bool:
    if is_casadi(rate):
        return rate.n_in() == 3
    try:
        inspect.signature(rate).bind("x", "u")
    except TypeError:
        return True
    return False


def _jump_axes(system: System, plant: Dynamics) -> list[int]:
    """Return the states across whose set-point ẋ changes as much over 10⁻¹⁰ as over 10⁻⁷."""
    drift = Drift(plant, system.set_point, system.domain.scale)
    X, n = system.row_box.probes(6), system.n_states
    size = np.nanmax(np.abs(or_nan(drift, (n,), X)), axis=0)

    def change(axis: int, share: float) -> Array:
        unit = np.eye(1, X.shape[1], axis)
        on_surface = X - unit * system.set_point.offset(X)[:, axis : axis + 1]
        step = share * system.domain.scale[axis] * unit
        return np.abs(
            or_nan(drift, (n,), on_surface + step) - or_nan(drift, (n,), on_surface - step)
        )

    return [j for j in range(n) if (change(j, 1e-10) > 0.05 * change(j, 1e-7) + 1e-7 * size).any()]
