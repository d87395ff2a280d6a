"""Solve for the best steady state from several guesses, by SciPy's SLSQP."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...._system import Box
from ...._utils import Array, brief, matvec
from .program import Outputs, SteadyProgram

# In scaled units: the violation that SLSQP may leave, and the distance of two distinct solutions.
_FEASIBLE, _DISTINCT = 1e-6, 1e-2
#: Scaled costs that differ by less than this are equal.
SAME_COST = 1e-7


class SteadyState(NamedTuple):
    #: (z, λ, ν). If the edge of the domain has stopped the search, it is no KKT point.
    w: Array
    cost: float
    is_on_edge: bool


def guesses(program: SteadyProgram, p: Array, count: int) -> Array:
    """Return the centre and scattered points. Half get the input that best holds their state."""
    size, m = len(program.box.low), program.m
    z = np.vstack([np.zeros(size), Box(-np.ones(size), np.ones(size)).probes(count - 1)])
    rows = np.tile(p, (count, 1))
    by_input = np.nan_to_num(program.slopes(z, rows).rates[..., :m], posinf=0.0, neginf=0.0)
    steps = matvec(np.linalg.pinv(by_input), np.nan_to_num(program.values(z, rows).rates))
    z[::2, :m] -= steps[::2]
    return np.clip(z, *map(program.scaled, program.bounds.sides))


def local_optima(program: SteadyProgram, p: Array, starts: Array) -> list[SteadyState]:
    """Return the distinct solutions from these guesses of z, the cheapest first."""
    ends = [z for start in starts if (z := _minimize(program, p, start)) is not None]
    distinct: list[Array] = []
    for z in sorted(ends, key=lambda z: _cost(program, z, p)):
        if all(np.abs(z - other).max() > _DISTINCT for other in distinct):
            distinct.append(z)
    optima = [_with_multipliers(program, z, p) for z in distinct]
    return sorted(optima, key=lambda own: own.cost + SAME_COST * own.is_on_edge)


def cheapest(program: SteadyProgram, p: Array, optima: list[SteadyState]) -> SteadyState:
    """Return the first of the optima, or raise if it cannot be the set-point."""
    where = f" for p = {brief(p)}" * bool(p.size)
    if not optima:
        raise ValueError(
            f"No steady state within the limits and the domain was found{where}. Check the model "
            "and the limits, or make a limit soft with SoftConstraint."
        )
    if optima[0].is_on_edge:
        raise ValueError(
            f"The cheapest steady state that was found{where}, {describe(program, optima[0], p)}, "
            "is no smooth optimum within the domain, which is not a constraint. Widen the domain, "
            "add the missing limit to state_bounds or control_bounds, or smooth any kink there."
        )
    return optima[0]


def describe(program: SteadyProgram, state: SteadyState, p: Array) -> str:
    X, U = program.unscaled(program.split(state.w)[0][None], p[None])
    cost = state.cost * program.units.cost
    return f"x = {brief(X[0, : program.n])} with u = {brief(U[0])} and the cost {cost:.6g}"


def _cost(program: SteadyProgram, z: Array, p: Array) -> float:
    return float(program.total_cost(program.values(z[None], p[None]))[0])


def _minimize(program: SteadyProgram, p: Array, start: Array) -> Array | None:
    """SLSQP's variables are z and then the violation s of each soft row."""
    from scipy.optimize import minimize

    linear, quadratic = program.prices()
    is_soft, size = np.isfinite(linear), len(start)
    linear, quadratic, picks = linear[is_soft], quadratic[is_soft], np.eye(len(is_soft))[:, is_soft]

    @lru_cache(1)
    def evaluate(key: bytes) -> tuple[Outputs, Outputs]:
        z, s = np.split(np.frombuffer(key), [size])
        (cost, rates, rows), (of_cost, of_rates, of_rows) = (
            [own[0] for own in method(z[None], p[None])]
            for method in (program.values, program.slopes)
        )
        values = cost + s @ (linear + quadratic * s / 2), rates, picks @ s - rows
        slopes = (
            np.append(of_cost, linear + quadratic * s),
            np.pad(of_rates, [(0, 0), (0, len(s))]),
            np.hstack([-of_rows, picks]),
        )
        return Outputs(*values), Outputs(*slopes)

    def part(i: int) -> dict[str, object]:
        return {
            "fun": lambda v: evaluate(v.tobytes())[0][i],
            "jac": lambda v: evaluate(v.tobytes())[1][i],
        }

    slack = np.maximum(program.values(start[None], p[None]).rows[0, is_soft], 0)
    result = minimize(
        x0=np.append(start, np.nan_to_num(slack)),
        method="SLSQP",
        bounds=[*zip(*map(program.scaled, program.bounds.sides)), *[(0, np.inf)] * len(slack)],
        constraints=[part(1) | {"type": "eq"}] + [part(2) | {"type": "ineq"}] * bool(len(picks)),
        options={"ftol": 1e-13, "maxiter": 150},
        **part(0),
    )
    _, rates, room = evaluate(result.x.tobytes())[0]
    is_feasible = np.abs(rates).max() <= _FEASIBLE and (room >= -_FEASIBLE).all()
    return result.x[:size] if is_feasible and np.isfinite(result.fun) else None


def _with_multipliers(program: SteadyProgram, z: Array, p: Array) -> SteadyState:
    """Estimate λ and ν by least squares, and then solve the KKT conditions to rounding."""
    from scipy.optimize import lsq_linear

    rows, slopes = program.values(z[None], p[None]).rows[0], program.slopes(z[None], p[None])
    linear, quadratic = program.prices()
    is_active = np.abs(rows) <= 100 * _FEASIBLE
    of_rows = np.where((rows > 0) & ~is_active, linear + quadratic * rows, 0.0)
    normals = np.nan_to_num(np.vstack([slopes.rates[0], slopes.rows[0, is_active]]))
    gradient = np.nan_to_num(slopes.cost[0] + of_rows @ slopes.rows[0])
    low = np.r_[np.full(program.n, -np.inf), np.zeros(is_active.sum())]
    of_rates, of_rows[is_active] = np.split(
        lsq_linear(normals.T, -gradient, (low, np.inf), method="bvls").x, [program.n]
    )
    estimate = np.r_[z, of_rates, of_rows]
    w = program.refined(estimate[None], p[None])[0]
    if not np.abs(w - estimate)[: len(z)].max() <= _DISTINCT:
        return SteadyState(estimate, _cost(program, z, p), is_on_edge=True)
    return SteadyState(w, _cost(program, w[: len(z)], p), is_on_edge=False)
