"""The set-point of a family as a function of p, and the check of its whole box."""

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
from .._reading.setting import split_equilibrium
from .parts import Parts
from .trim import REACH, Rest

_N_SURVEYED = 200
# Newton's steps for uₑ, of which the fewest that suffice over the box are kept.
_STEP_COUNTS = (1, 2, 4, 8, 16)
# More steps are taken until ẋ is this far below what counts as rest.
_MARGIN = 1e-3
# A cost-to-go this many times the typical one shows that stabilisability is lost close by.
_SPIKE = 1e8
# A cost-to-go this many times the typical one is worth a closer look.
_SUSPECT = 30
# That search draws so many p a round, within a share of the box that halves each round.
_N_ROUNDS, _N_NEARBY, _FIRST_RADIUS = 30, 24, 0.3


@dataclass(frozen=True, eq=False)
class HoldingInput:
    """uₑ(p), by a fixed number of Gauss–Newton steps from `start`, so that a law can take them."""

    dynamics: Dynamics
    states: Coefficient
    start: Coefficient
    #: The size of each rate.
    units: Array
    n_steps: int

    def __call__(self, p: Array) -> Array:
        rest, U = with_parameters(self.states(p), p), self.start(p)
        U = U + 0 * p[:, :1]
        for step in range(self.n_steps):
            jacobian = self.dynamics.input_jacobian(rest, U) / self.units[:, None]
            normal = transpose(jacobian) @ jacobian
            # Slightly damped, since inputs may be redundant.
            damping = 1e-12 * (jacobian * jacobian).sum(axis=1) + 1e-30
            normal = normal + damping[..., None] * np.eye(U.shape[1])
            gradient = matvec(transpose(jacobian), self.dynamics.rates(rest, U) / self.units)
            solve = REPLACEMENTS[np.linalg.solve] if p.dtype == object else np.linalg.solve
            is_cautious = self.n_steps > 4 and step < 2
            U = U - (0.5 if is_cautious else 1.0) * solve(normal, gradient[..., None])[..., 0]
        return U


def moving_set_point(
    parts: Parts, dynamics: Dynamics, nominal: SetPoint, box: Box
) -> MovingSetPoint:
    given, n, m = parts.setting.equilibrium, len(nominal.state), len(nominal.control)
    survey = box.survey(_N_SURVEYED)
    states: Coefficient = Constant("xe", nominal.state)
    start: Coefficient = Constant("ue", nominal.control)
    has_input = not parts.input_is_free
    if callable(given):
        states = _adopted(parts, "equilibrium", _part_of(given, n, 0, n), n, survey)
        if has_input:
            start = _adopted(parts, "equilibrium", _part_of(given, n, 1, m), m, survey)

    rest = np.hstack([or_nan(states, (n,), survey), survey])
    for row in rest[~parts.box.holds(rest[:, :n])][:1]:
        _refuse(row[n:], f"xₑ = {brief(row[:n])} is outside the domain, which must hold them all")
    holding = _holding_input(parts, dynamics, states, start, rest)
    if has_input:
        U = holding(survey)
        miss = np.abs(U - start(survey)) > REACH * np.abs(U).max(axis=0) + 1e-12
        for row in np.flatnonzero(miss.any(axis=1))[:1]:
            _refuse(
                survey[row],
                f"the given uₑ is no equilibrium; {brief(U[row])} is. "
                "Give xₑ alone, and uₑ is found",
            )
    return MovingSetPoint(
        nominal.state,
        nominal.control,
        nominal.periodic,
        states=_fast("xe", states, n, box),
        controls=_fast("ue", holding, m, box),
    )


def _holding_input(
    parts: Parts, dynamics: Dynamics, states: Coefficient, start: Coefficient, rows: Array
) -> HoldingInput:
    """Return uₑ(p) with the fewest steps that bring each of the `rows` (xₑ, p) to rest."""
    n, p = states.shape[0], rows[:, states.shape[0] :]
    rest = Rest(dynamics, parts.as_rows(parts.probes), start(p[:1])[0])
    for n_steps in _STEP_COUNTS:
        holding = HoldingInput(dynamics, states, start, rest.units, n_steps)
        excess = rest.excess(rows, or_nan(holding, start.shape, p))
        if excess.max() <= (1 if dynamics.steps.noise else _MARGIN):
            break
    if excess.max() > 1:
        _refuse(
            p[excess.argmax()],
            f"there is no equilibrium at x = {brief(rows[excess.argmax(), :n])}: no input, "
            "within any limits of the model, brings ẋ to zero",
        )
    return holding


def check_box(system: System) -> None:
    """Refuse a p whose uₑ is beyond the limits, or whose linearisation cannot be stabilised."""
    box, rng = system.parameters, np.random.default_rng(0)
    assert box is not None
    survey = box.survey(_N_SURVEYED)
    sizes = _checked_sizes(system, survey)
    if not sizes.max() > _SUSPECT * np.median(sizes):
        return
    # Samples hardly ever land on such a p, but P grows without bound beside it.
    peak, radius = survey[sizes.argmax()], _FIRST_RADIUS * box.scale
    for _ in range(_N_ROUNDS):
        shifts = radius * rng.uniform(-1, 1, (_N_NEARBY, len(peak)))
        nearby = np.vstack([peak, np.clip(peak + shifts, *box.sides)])
        near_sizes = _checked_sizes(system, nearby)
        peak, radius = nearby[near_sizes.argmax()], radius / 2
        if near_sizes.max() > _SPIKE * np.median(sizes):
            _refuse(peak, "the linearisation is not stabilisable: LQR's cost grows without bound")


def _checked_sizes(system: System, p: Array) -> Array:
    rest = system.set_point.rest_at(p)
    controls = system.set_point.control_at(rest)
    excess = np.abs(controls - system.clip(controls)).max(axis=1)
    if excess.max() > 1e-9 * np.abs(controls).max():
        worst = excess.argmax()
        _refuse(
            p[worst],
            f"holding the set-point takes uₑ = {brief(controls[worst])}, beyond control_bounds",
        )
    P, failures = solve_stack(*(term(rest) for term in system.coefficients))
    for row, cause in list(failures.items())[:1]:
        _refuse(p[row], f"the linearisation has no LQR law: {cause}")
    return np.abs(diagonal(P)) @ system.domain.scale**2


def _refuse(p: Array, fault: str) -> NoReturn:
    raise ValueError(
        f"parameters holds p = {brief(p)}, at which {fault}. Shrink the box of parameters."
    )


def _part_of(
    equilibrium: Callable[[Array], Any], n: int, index: int, size: int
) -> Callable[[Array], Any]:
    return lambda p: np.ravel(split_equilibrium(equilibrium(p), n)[index]) + np.zeros(size)


def _adopted(
    parts: Parts, name: str, function: Callable[[Array], Any], size: int, survey: Array
) -> Coefficient:
    # From the end, since the center and the corners may hide a change.
    return parts.adopt(
        UserFunction(name, function, (size,), False), survey[::-1], replace(parts.steps, noise=0.0)
    )


def _fast(name: str, function: Callable[[Array], Array], size: int, box: Box) -> Coefficient:
    """Return a function of p as a constant or a graph if it has one, and else as a table."""
    with suppress(Untraceable):
        program = Program.record(lambda p: function(p[None]), len(box.low))
        if program.constant is None:
            return Derived(name, program, (size,))
        return Constant(name, program.constant)
    return Derived(name, Table(function), (size,))
