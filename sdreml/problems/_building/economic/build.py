"""From the best steady state to a problem's set-point, its rotated cost and LQR's weights."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._system import Box, Coefficient, SetPoint
from ...._system.coefficient import Constant, Derived
from ...._system.constraints import finite_sides
from ...._system.cost import Cost, running_cost
from ...._system.dynamics import Dynamics
from ...._system.economics import Economics
from ...._system.ode import input_box
from ...._system.parameters import MovingSetPoint, Table, ignoring_parameters
from ...._system.smooth import SmoothFunction
from ...._utils import Array, brief, or_nan, warn
from ..constraints import measured_constraints, soft_constraints
from ..family import traced_or_memoized
from ..function_cost import is_quadratic_in_u, read_cost
from ..parts import Parts
from .convexity import lqr_weights, quadratic_models
from .family import CheckedMap, map_over, storage_matrices
from .program import Outputs, SteadyProgram
from .search import SAME_COST, SteadyState, cheapest, describe, guesses, local_optima

_N_GUESSES, _N_SURVEYED = 16, 30
# A given set-point may be rounded by so many half-widths.
_ROUNDED = 2e-3


class EconomicCost(NamedTuple):
    economics: Economics
    #: Q, R and any N, for LQR.
    weights: dict[str, Coefficient]
    #: Why the problem can only be used with a weight on input changes.
    refusal: str | None


@dataclass(frozen=True, eq=False)
class _Solution:
    """The best steady state in the user's units, as functions of rows p."""

    program: SteadyProgram
    #: Maps rows p to (z, λ, ν, S), in the program's units.
    scaled: Callable[[Array], Array]
    period: float | None

    def entries(self, p: Array) -> Array:
        """Return rows (uₑ, xₑ, ℓₑ, λ, S)."""
        program, n = self.program, self.program.n
        w, S = np.hsplit(self.scaled(p), [-(n**2)])
        (z, multiplier, _), (cost_unit, rate_units, _) = program.split(w), program.units
        X, U = program.unscaled(z, p)
        scale = program.box.scale[program.m :]
        parts = [
            U,
            X[:, :n],
            cost_unit * program.total_cost(program.values(z, p))[:, None],
            multiplier * (cost_unit / rate_units / (self.period or 1.0)),
            S * (cost_unit / np.outer(scale, scale).ravel()),
        ]
        return np.concatenate(parts, axis=1)

    def part(self, columns: slice, p: Array) -> Array:
        return self.entries(p)[:, columns]

    def weights_and_flat_inputs(self, p: Array) -> tuple[Array, Array]:
        """Return LQR's weights on (u, x), and mark the inputs in which the cost is linear."""
        program, n = self.program, self.program.n
        w, S = np.hsplit(self.scaled(p), [-(n**2)])
        found = [
            lqr_weights(model, own.reshape(n, n), self.period)
            for model, own in zip(quadratic_models(program, w, p), S)
        ]
        unit = program.units.cost / np.outer(program.box.scale, program.box.scale)
        is_flat = np.any([(np.abs(flat) > 1e-6).any(axis=1) for _, flat in found], axis=0)
        return unit * np.array([weights for weights, _ in found]), np.asarray(is_flat)

    def weights(self, p: Array) -> Array:
        return self.weights_and_flat_inputs(p)[0]


def build_economic_cost(
    parts: Parts, dynamics: Dynamics, period: float | None, given: SetPoint | None
) -> EconomicCost:
    """`given` is the user's set-point, which must then be the best steady state."""
    program, box, p = _program(parts, dynamics), parts.setting.parameters, parts.setting.center
    starts = guesses(program, p, _N_GUESSES)
    if given is not None:
        starts = np.vstack([program.scaled(np.r_[given.control, given.state]), starts])
    optima = local_optima(program, p, starts)
    if given is None:
        _warn_of_choice(program, p, optima)
    else:
        optima = _given_first(program, p, optima, starts[0])
    best = cheapest(program, p, optima)

    if box is None:
        S = storage_matrices(program, best.w[None], p[None], period)
        solution = _Solution(program, partial(_repeated, np.append(best.w, S)), period)
        economics = _economics(parts, solution, checked=None)
    else:
        checked = map_over(program, box, optima, period)
        solution = _Solution(program, checked.function, period)
        economics = _economics(parts, solution, checked)
        if given is not None:
            _check_given_map(program, box, given, economics.set_point)
    return _with_weights(parts, solution, economics)


def _program(parts: Parts, dynamics: Dynamics) -> SteadyProgram:
    # Reading a function registers it. The constraints are read again once the set-point is known.
    trial, guess, m = copy.copy(parts), parts.given, len(parts.given.control)
    trial.witnessed, trial.audited = [], []
    hard, soft = measured_constraints(trial, guess), soft_constraints(trial, guess)
    unlimited = np.full(m, np.inf)
    states = parts.box
    if hard is not None and hard.state_bounds is not None:
        states = Box(*np.clip(states.sides, *hard.state_bounds.sides))
    n_rows = len(finite_sides(parts.limits)[0]) + len(hard or ()) + len(soft.rows if soft else ())
    inputs = _inputs(parts, dynamics, hard.allowed_inputs if hard else parts.limits)
    program = SteadyProgram(
        cost=_posed_cost(parts),
        dynamics=dynamics,
        limits=parts.limits,
        hard=hard,
        soft=soft,
        box=inputs.joined(parts.box),
        bounds=(parts.limits or Box(-unlimited, unlimited)).joined(states),
        units=Outputs(np.ones(()), np.ones(len(guess.state)), np.ones(n_rows)),
    )
    return program.with_measured_units(parts.setting.parameters)


def _posed_cost(parts: Parts) -> SmoothFunction:
    """Without a cost function, Q, R and N weigh x and u themselves."""
    if parts.setting.cost is not None:
        return read_cost(parts, parts.given)
    n, m = len(parts.given.state), len(parts.given.control)
    weights = {name: ignoring_parameters(term, n) for name, term in parts.weights.items()}
    origin = SetPoint(np.zeros(n), np.zeros(m), parts.given.periodic)
    cost = running_cost(weights["Q"], weights["R"], weights.get("N"), origin, parts.steps, n)
    return parts.smooth(partial(_on_rows, cost, m), 1)


def _on_rows(cost: Cost, m: int, rows: Array) -> Array:
    return cost(rows[:, m:], rows[:, :m])[:, None]


def _inputs(parts: Parts, dynamics: Dynamics, allowed: Box | None) -> Box:
    """Return the range of each input: its limits, or else the size that balances the drift."""
    guess, n, X = parts.given.control, len(parts.given.state), parts.as_rows(parts.probes)
    U, scale = np.tile(guess, (len(X), 1)), parts.box.scale
    drift = np.linalg.norm(or_nan(dynamics.rates, (n,), X, U) / scale, axis=1)
    effect = or_nan(dynamics.input_jacobian, (n, len(guess)), X, U) / scale[:, None]
    reach = np.nanmedian(drift) / np.nanmedian(np.linalg.norm(effect, axis=1), axis=0)
    box = input_box(allowed, guess)
    is_kept = ~(np.isfinite(reach) & (reach > 0))
    if allowed is not None:
        is_kept |= np.isfinite(allowed.scale) & (allowed.scale > 0)
    return Box(*np.where(is_kept, box.sides, guess + [-reach, reach]))


def _warn_of_choice(program: SteadyProgram, p: Array, optima: list[SteadyState]) -> None:
    if len(inside := [own for own in optima if not own.is_on_edge]) > 1 and inside[0] is optima[0]:
        first, second = (describe(program, own, p) for own in inside[:2])
        warn(
            f'equilibrium="optimal" had a choice{f" at p = {brief(p)}" * bool(p.size)}. The '
            f"set-point is {first}, but {second} is a local optimum too. A cheaper one may have "
            "been missed. To choose, narrow the domain and state_bounds."
        )


def _given_first(
    program: SteadyProgram, p: Array, optima: list[SteadyState], given: Array
) -> list[SteadyState]:
    """Put the given set-point first, if it is among the cheapest."""
    for own in optima:
        is_given = np.abs(program.split(own.w)[0] - given).max() <= _ROUNDED and not own.is_on_edge
        if is_given and own.cost <= optima[0].cost + SAME_COST:
            return [own, *(other for other in optima if other is not own)]
    better = f": {describe(program, optima[0], p)} is" if optima else ""
    raise NotBestError(better)


class NotBestError(ValueError):
    """A given set-point is not the best steady state. The message ends a sentence that says so."""


def _check_given_map(program: SteadyProgram, box: Box, given: SetPoint, best: SetPoint) -> None:
    p = box.survey(_N_SURVEYED)
    rows, best_rows = given.equilibria_at(p), best.equilibria_at(p)
    apart = np.hstack([given.control_rows(rows) - best.control_rows(rows), best.offset(rows)])
    for i in np.flatnonzero((np.abs(apart / program.box.scale) > 2 * _ROUNDED).any(axis=1))[:1]:
        raise NotBestError(f": for p = {brief(p[i])}, x = {brief(best_rows[i, : program.n])} is")


def _repeated(row: Array, p: Array) -> Array:
    return np.tile(row, (len(p), 1))


def _economics(parts: Parts, solution: _Solution, checked: CheckedMap | None) -> Economics:
    program, box, p = solution.program, parts.setting.parameters, parts.setting.center
    m, n = program.m, program.n
    central, terms = np.split(solution.entries(p[None])[0], [m + n])
    # An entry that is on a limit but for rounding is put on it.
    for side in program.bounds.sides:
        central = np.where(np.abs(central - side) <= 1e-9 * program.box.scale, side, central)
    control, state, periodic = central[:m], central[m:], parts.given.periodic
    economics = Economics(
        cost=program.cost,
        set_point=SetPoint(state, control, periodic),
        terms=partial(_repeated, terms),
        period=solution.period,
        units=program.box.scale,
    )
    if box is None or checked is None:
        return economics

    def part(name: str, first: int, size: int) -> Coefficient:
        function = partial(solution.part, slice(first, first + size))
        return traced_or_memoized(name, function, size, box)

    moving = MovingSetPoint(
        state,
        control,
        periodic,
        states=part("xe", m, n),
        controls=part("ue", 0, m),
        n_parameters=len(box.low),
    )
    return replace(
        economics,
        set_point=moving,
        terms=part("storage", m + n, len(terms)),
        offset=checked.offset,
        excess_steady_cost=float(checked.excess_cost * program.units.cost),
    )


def _with_weights(parts: Parts, solution: _Solution, economics: Economics) -> EconomicCost:
    program, box = solution.program, parts.setting.parameters
    m, n = program.m, program.n
    surveyed, is_flat = solution.weights_and_flat_inputs(
        np.empty((1, 0)) if box is None else box.survey(_N_SURVEYED)
    )
    table, u, x = Table(solution.weights), slice(m), slice(m, None)

    def weight(name: str, rows: slice, columns: slice) -> Coefficient:
        block = surveyed[:, rows, columns]
        if np.allclose(block, block[0], rtol=1e-9, atol=1e-12 * np.abs(block).max()):
            return Constant(name, block[0])
        return Derived(name, partial(_block_at, table, n, rows, columns), block.shape[1:])

    weights = {"Q": weight("Q", x, x), "R": weight("R", u, u)}
    cross = np.abs(surveyed[:, x, u]) * np.outer(program.box.scale[x], program.box.scale[u])
    if cross.max() > 1e-12 * program.units.cost:
        weights["N"] = weight("N", x, u)

    allowed = program.hard.allowed_inputs if program.hard else program.limits
    refusal = None
    for j in np.flatnonzero(is_flat & (allowed is None or np.isinf(allowed.scale)))[:1]:
        refusal = (
            f"cost is linear in u[{j}], which is not limited on both sides, so the optimal input "
            "would be an impulse. Pass control_bounds, add a term in its square, or penalise its "
            "changes with problem.sampled(sample_time, move_weight=…)."
        )
    cost = economics.rotated(program.dynamics, n + len(parts.setting.center))
    rows = program.box.joined(box).probes(_N_SURVEYED)
    X = rows[:, m:]
    is_quadratic = is_quadratic_in_u(cost, table(X[:, n:])[:, :m], X, rows[:, :m])
    return EconomicCost(replace(economics, is_quadratic_in_u=is_quadratic), weights, refusal)


def _block_at(table: Table, n: int, rows: slice, columns: slice, X: Array) -> Array:
    return table(X[:, n:])[:, rows, columns]
