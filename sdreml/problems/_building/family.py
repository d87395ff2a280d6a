"""The set-point of a family as a function of p, and the checks over its whole parameter box."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from ..._graph.functions import REPLACEMENTS
from ..._graph.program import Program
from ..._graph.symbols import Untraceable
from ..._system import Box, SetPoint, System
from ..._system.coefficient import Coefficient, Constant, Derived, UserFunction
from ..._system.dynamics import Dynamics
from ..._system.parameters import MovingSetPoint, Table, with_parameters
from ..._utils import Array, brief, diagonal, matvec, or_nan, transpose
from ...riccati._care import solve_stack
from .._reading.boxes import FOR_NEAREST
from .._reading.setting import split_equilibrium
from .admissible import Admissible
from .parts import Parts
from .trim import MAX_ADJUSTMENT, SteadyStateTest

_N_SURVEYED = 200
# The numbers of Gauss–Newton steps to try for uₑ. The smallest that suffices for all p is used.
_STEP_COUNTS = (1, 2, 4, 8, 16)
# Steps are added until ẋ is below this fraction of the steady-state tolerance.
_TOLERANCE_FRACTION = 1e-3
# A cost-to-go of this multiple of the median indicates an unstabilisable p nearby.
_UNSTABILIZABLE_RATIO = 1e8
# A cost-to-go of this multiple of the median triggers a local search for such a p.
_SEARCH_RATIO = 30
# That search: its rounds, the samples of p per round, and its first radius as a fraction of the
# box's half-widths. The radius halves in each round.
_N_ROUNDS, _N_NEARBY, _FIRST_RADIUS = 30, 24, 0.3

# A longer graph of p takes more time than looking its value up.
_MAX_UNCACHED_OPERATIONS = 100


@dataclass(frozen=True, eq=False)
class SteadyStateSolver:
    """Computes (uₑ, xₑ) from p by a fixed number of Gauss–Newton steps, which a law can include."""

    dynamics: Dynamics
    #: The initial guess.
    states: Coefficient
    controls: Coefficient
    #: Marks the entries that are solved for.
    is_unknown: Array
    #: The scale of each entry of ẋ.
    units: Array
    n_steps: int
    #: Bounds on the unknown entries, if the steps must satisfy them.
    bounds: Box | None

    def __call__(self, p: Array) -> Array:
        m, moving = self.controls.shape[0], np.flatnonzero(self.is_unknown)
        entries = with_parameters(self.controls(p) + 0 * p[:, :1], self.states(p))
        for step in range(self.n_steps):
            U, rows = entries[:, :m], with_parameters(entries[:, m:], p)
            jacobian = self.dynamics.input_jacobian(rows, U)
            if self.is_unknown[m:].any():
                jacobian = np.concatenate([jacobian, self.dynamics.state_jacobian(rows, U)], axis=2)
            jacobian = jacobian[..., moving] / self.units[:, None]
            residual, z = self.dynamics.rates(rows, U) / self.units, entries[:, moving]
            length = 0.5 if self.n_steps > 4 and step < 2 else 1.0
            moved = z - length * least_squares(jacobian, residual)
            if self.bounds is not None:
                # Clip any entry that would cross its bound, and solve again for the others.
                limited = np.minimum(np.maximum(moved, self.bounds.low), self.bounds.high)
                residual = residual + matvec(jacobian, limited - z) / length
                is_free = 1.0 * (self.bounds.low < moved) * (moved < self.bounds.high)
                moved = limited - length * least_squares(jacobian * is_free[:, None], residual)
                moved = np.minimum(np.maximum(moved, self.bounds.low), self.bounds.high)
            entries[:, moving] = moved
        return entries

    def control(self, p: Array) -> Array:
        return self(p)[:, : self.controls.shape[0]]

    def state(self, p: Array) -> Array:
        return self(p)[:, self.controls.shape[0] :]


def least_squares(jacobian: Array, residual: Array) -> Array:
    # Slightly damped, since inputs may be redundant.
    damping = 1e-12 * (jacobian * jacobian).sum(axis=1) + 1e-30
    normal = transpose(jacobian) @ jacobian + damping[..., None] * np.eye(jacobian.shape[2])
    solve = REPLACEMENTS[np.linalg.solve] if residual.dtype == object else np.linalg.solve
    return solve(normal, matvec(transpose(jacobian), residual)[..., None])[..., 0]


def moving_set_point(
    parts: Parts, dynamics: Dynamics, nominal: SetPoint, box: Box
) -> MovingSetPoint:
    given, n, m = parts.setting.equilibrium, len(nominal.state), len(nominal.control)
    survey = box.survey(_N_SURVEYED)
    states: Coefficient = Constant("xe", nominal.state)
    controls: Coefficient = Constant("ue", nominal.control)
    if callable(given):
        states = _adopted(parts, _part_of(given, n, 0, nominal.state), n, survey)
        if not parts.unknown_inputs.all():
            controls = _adopted(parts, _part_of(given, n, 1, nominal.control), m, survey)

    _check_in_domain(parts.box, or_nan(states, (n,), survey), survey)
    # If every input is given, the values may be rounded, so they are refined too.
    is_unknown = parts.is_unknown | (np.arange(m + n) < m) & ~parts.unknown_inputs.any()
    solver = _steady_state_solver(parts, dynamics, states, controls, is_unknown, survey)
    U = solver.control(survey)
    miss = np.abs(U - controls(survey)) > MAX_ADJUSTMENT * np.abs(U).max(axis=0) + 1e-12
    for row in np.flatnonzero((miss & ~parts.unknown_inputs).any(axis=1))[:1]:
        fault = f"the given uₑ is not a steady-state input, but {brief(U[row])} is"
        _reject_parameter(survey[row], f"{fault}. Give xₑ alone, and uₑ is computed")
    _check_in_domain(parts.box, solver.state(survey), survey)
    return MovingSetPoint(
        nominal.state,
        nominal.control,
        nominal.periodic,
        states=traced_or_memoized(
            "xe", solver.state if parts.unknown_states.any() else states, n, box
        ),
        controls=traced_or_memoized("ue", solver.control, m, box),
        n_parameters=len(box.low),
    )


def _check_in_domain(domain: Box, states: Array, p: Array) -> None:
    for row in np.flatnonzero(~domain.holds(states))[:1]:
        fault = f"xₑ = {brief(states[row])} is outside the domain, which must contain every xₑ"
        _reject_parameter(p[row], fault)


def _steady_state_solver(
    parts: Parts,
    dynamics: Dynamics,
    states: Coefficient,
    controls: Coefficient,
    is_unknown: Array,
    p: Array,
) -> SteadyStateSolver:
    """Return the simplest iteration that finds a steady state within the bounds, for each p."""
    m, unlimited = controls.shape[0], np.full(controls.shape, np.inf)
    steady = SteadyStateTest(dynamics, parts.as_rows(parts.probes), controls(p[:1])[0])
    allowed = (parts.limits or Box(-unlimited, unlimited)).joined(Admissible(parts).state_box)

    def fewest_steps(bounds: Box | None) -> tuple[SteadyStateSolver, Array, Array]:
        for n_steps in _STEP_COUNTS:
            solver = SteadyStateSolver(
                dynamics, states, controls, is_unknown, steady.units, n_steps, bounds
            )
            entries = or_nan(solver, is_unknown.shape, p)
            excess = steady.excess(with_parameters(entries[:, m:], p), entries[:, :m])
            if excess.max() <= (1 if dynamics.steps.noise else _TOLERANCE_FRACTION):
                break
        return solver, entries, excess

    solver, entries, excess = fewest_steps(None)
    beyond = np.abs(entries - np.clip(entries, *allowed.sides)).max()
    if excess.max() > 1 or beyond > 1e-9 * np.abs(entries).max():
        bounded, _, bounded_excess = fewest_steps(
            Box(*(side[is_unknown] for side in allowed.sides))
        )
        if bounded_excess.max() <= 1:
            return bounded
    if excess.max() > 1:
        worst = p[excess.argmax()]
        _reject_parameter(
            worst,
            f"no equilibrium was found at or near x = {brief(states(worst[None])[0])}, by "
            "Newton's method from the equilibrium at the centre of the box",
        )
    return solver


def check_box(system: System) -> None:
    """Raise ValueError for a p whose uₑ violates the limits, or that is not stabilisable."""
    box, rng = system.parameters, np.random.default_rng(0)
    assert box is not None
    survey = box.survey(_N_SURVEYED)
    sizes = _checked_sizes(system, survey)
    if not sizes.max() > _SEARCH_RATIO * np.median(sizes):
        return
    # Samples almost never hit an unstabilisable p, but P grows without bound near one.
    worst_p, radius = survey[sizes.argmax()], _FIRST_RADIUS * box.scale
    for _ in range(_N_ROUNDS):
        shifts = radius * rng.uniform(-1, 1, (_N_NEARBY, len(worst_p)))
        nearby = np.vstack([worst_p, np.clip(worst_p + shifts, *box.sides)])
        near_sizes = _checked_sizes(system, nearby)
        worst_p, radius = nearby[near_sizes.argmax()], radius / 2
        if near_sizes.max() > _UNSTABILIZABLE_RATIO * np.median(sizes):
            _reject_parameter(
                worst_p, "the linearisation is not stabilisable: LQR's cost grows without bound"
            )


def _checked_sizes(system: System, p: Array) -> Array:
    rows = system.set_point.equilibria_at(p)
    controls = system.set_point.control_at(rows)
    excess = np.abs(controls - system.actuator.clip(controls)).max(axis=1)
    if excess.max() > 1e-9 * np.abs(controls).max():
        worst = excess.argmax()
        _reject_parameter(
            p[worst],
            f"the set-point needs the input uₑ = {brief(controls[worst])}, beyond control_bounds",
            FOR_NEAREST,
        )
    P, failures = solve_stack(*(term(rows) for term in system.coefficients))
    for row, cause in list(failures.items())[:1]:
        _reject_parameter(p[row], f"the linearisation has no LQR law: {cause}")
    return np.abs(diagonal(P)) @ system.domain.scale**2


def _reject_parameter(p: Array, fault: str, advice: str = "") -> NoReturn:
    raise ValueError(
        f"parameters includes p = {brief(p)}, at which {fault}. Shrink the box of parameters. "
        f"{advice}".strip()
    )


def _part_of(
    equilibrium: Callable[[Array], Any], n: int, index: int, nominal: Array
) -> Callable[[Array], Any]:
    """Return xₑ or uₑ as a function of p, with the `nominal` value for each None."""

    def part(p: Array) -> Array:
        entries = np.ravel(split_equilibrium(equilibrium(p.copy()), n)[index])
        pairs = zip(np.broadcast_to(entries, nominal.shape), nominal)
        return np.array([guess if entry is None else entry for entry, guess in pairs])

    return part


def _adopted(parts: Parts, function: Callable[[Array], Any], size: int, p: Array) -> Coefficient:
    # Reverse the order, since the centre and the corners, which come first, may hide a change.
    term = UserFunction("equilibrium", function, (size,), vectorized=False)
    return parts.adopt(term, p[::-1], replace(parts.steps, noise=0.0))


def traced_or_memoized(
    name: str, function: Callable[[Array], Array], size: int, box: Box
) -> Coefficient:
    """Return a function of p as a constant or a graph if it can be traced, or else memoised."""
    with suppress(Untraceable):
        program = Program.record(lambda p: function(p[None]), len(box.low))
        if program.constant is None:
            is_long = len(program.ops) > _MAX_UNCACHED_OPERATIONS
            return Derived(name, Table(program) if is_long else program, (size,))
        return Constant(name, program.constant)
    return Derived(name, Table(function), (size,))
