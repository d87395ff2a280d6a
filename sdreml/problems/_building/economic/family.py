"""Solve for the best steady state over the box of p, and fit and check its map."""

from typing import NamedTuple

import numpy as np

from ...._system import Box
from ...._utils import Array, brief
from .convexity import quadratic_models, storage_matrix
from .program import SteadyProgram
from .regions import SteadyStateMap, fit_map
from .search import SAME_COST, SteadyState, cheapest, describe, guesses, local_optima

# The values of p that get several guesses, besides the corners; and how many guesses are new.
_N_SEARCHED, _N_GUESSES = 12, 3
# Those that are solved from so many of the nearest solutions, in each round.
_N_FITTED, _N_NEIGHBOURS, _MAX_ROUNDS = 300, 2, 3
# In half-widths of the domain: the error at which no round is added, and the largest accepted.
_SMALL_OFFSET, _MAX_OFFSET = 2e-5, 4e-3


class CheckedMap(NamedTuple):
    function: SteadyStateMap
    #: The largest errors at new values of p: of x, and of the scaled cost.
    offset: float
    excess_cost: float


def storage_matrices(program: SteadyProgram, w: Array, p: Array, period: float | None) -> Array:
    """Return S for each solution, or raise if one is not the best way to operate."""
    matrices = []
    for point, row, model in zip(w, p, quadratic_models(program, w, p)):
        if (S := storage_matrix(model, period)) is None:
            cost = program.total_cost(program.values(program.split(point[None])[0], row[None]))[0]
            steady = describe(program, SteadyState(point, cost, is_on_edge=False), row)
            raise ValueError(
                f"Cycling is cheaper than any steady state near {steady}"
                f"{f', for p = {brief(row)}' * bool(row.size)}: a small periodic input lowers the "
                "mean cost, so no law that settles is optimal. Add a term in (u − uₑ)² or in "
                "(x − xₑ)² to the cost, large enough that cycling does not pay."
            )
        matrices.append(S)
    return np.array(matrices)


def map_over(
    program: SteadyProgram, box: Box, at_center: list[SteadyState], period: float | None
) -> CheckedMap:
    rng, p = np.random.default_rng(0), box.survey(_N_SEARCHED)
    known = np.array([program.split(own.w)[0] for own in at_center[:_N_GUESSES]])
    w = np.array([_searched(program, row, known) for row in p])
    S = storage_matrices(program, w, p, period)
    # Some values lie on the faces of the box, where a small region is otherwise missed.
    fresh = (
        np.clip(rng.uniform(-1.05, 1.05, (_N_FITTED, p.shape[1])), -1, 1) for _ in iter(int, 1)
    )
    new_p = box.center + box.scale * next(fresh)
    new_w = _continued(program, box, p, w, new_p)
    for _ in range(_MAX_ROUNDS):
        p, w = np.vstack([p, new_p]), np.vstack([w, new_w])
        S = np.concatenate([S, storage_matrices(program, new_w, new_p, period)])
        function = fit_map(program, box, p, w, S)

        new_p = box.center + box.scale * next(fresh)
        new_w = _continued(program, box, p, w, new_p)
        fitted, true = (own[:, : program.m + program.n] for own in (function(new_p), new_w))
        of_fitted, of_true = (program.total_cost(program.values(z, new_p)) for z in (fitted, true))
        offsets = np.nan_to_num(np.abs(fitted - true)[:, program.m :].max(axis=1), nan=np.inf)
        # At a tie between two steady states, either is right.
        offsets[(np.abs(of_fitted - of_true) < SAME_COST) & (offsets > 10 * _MAX_OFFSET)] = 0.0
        if offsets.max() <= _SMALL_OFFSET:
            break
    if offsets.max() > _MAX_OFFSET:
        raise ValueError(
            "The best steady state changes too abruptly with p near "
            f"{brief(new_p[offsets.argmax()])}: its fit is off by {offsets.max():.2g} half-widths "
            "of the domain. It may jump there. Split the box of parameters, and make a problem for "
            "each part."
        )
    return CheckedMap(function, float(offsets.max()), float(np.abs(of_fitted - of_true).max()))


def _searched(program: SteadyProgram, p: Array, known: Array) -> Array:
    starts = np.vstack([known, guesses(program, p, _N_GUESSES)])
    return cheapest(program, p, local_optima(program, p, starts)).w


def _continued(program: SteadyProgram, box: Box, p: Array, w: Array, new_p: Array) -> Array:
    """Run Newton's method from the nearest solutions, and search where that fails."""
    distances = np.abs((new_p[:, None] - p) / box.scale).sum(axis=2)
    nearest = np.argsort(distances, axis=1)[:, :_N_NEIGHBOURS]
    rows = new_p.repeat(_N_NEIGHBOURS, axis=0)
    found = program.refined(w[nearest.ravel()], rows)
    costs, is_found = np.full(len(found), np.inf), np.isfinite(found[:, 0])
    costs[is_found] = program.total_cost(
        program.values(program.split(found[is_found])[0], rows[is_found])
    )
    chosen = costs.reshape(nearest.shape).argmin(axis=1)
    new_w = found.reshape(*nearest.shape, -1)[np.arange(len(new_p)), chosen]
    for i in np.flatnonzero(np.isnan(new_w[:, 0])):
        optima = local_optima(program, new_p[i], program.split(w[nearest[i, :1]])[0])
        is_solved = bool(optima) and not optima[0].is_on_edge
        new_w[i] = (
            optima[0].w
            if is_solved
            else _searched(program, new_p[i], w[:0, : len(program.box.low)])
        )
    return new_w
