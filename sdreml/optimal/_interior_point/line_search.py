"""The length of a step, by the filter method of Wächter and Biegler.

A trial point must lower the infeasibility θ or the barrier function φ, and must not be worse in
both than an earlier iterate in the filter. Near feasibility, it must satisfy Armijo's condition.
"""

from typing import NamedTuple

import numpy as np

from ..._utils import Array
from . import rows
from .batch import Batch, Values, Variables, put, take
from .direction import Direction
from .state import SolveState

# The factor by which a step is shortened, and how often.
_BACKTRACKING, _MAX_BACKTRACKS = 0.4, 6
# The pairs that a filter keeps, and the fraction of θ by which a trial point must improve on one.
_FILTER_SIZE, _MARGIN = 8, 1e-3
# Armijo's condition, and the infeasibility below which it may apply.
_ARMIJO, _NEARLY_FEASIBLE = 1e-4, 1e-3
# The change of φ that may be rounding, as a fraction of the cost.
_ROUNDING = 1e-13
# The longest step, in sizes of the domain and the trajectory. A user's model may fail further out.
_MAX_STEP = 1e2


class TrialPoint(NamedTuple):
    """Arrays (B,): the step that each trajectory tried, and what came of it."""

    length: Array
    cost: Array
    infeasibility: Array
    residual: Array
    change_of_objective: Array


def empty_filter(count: int) -> Array:
    return np.full((2, _FILTER_SIZE, count), np.inf)


def infeasibility_of(batch: Batch, values: Values, residuals: Array) -> Array:
    """Return θ, given the sum of the rows' residuals at each step."""
    return np.asarray(batch.defect(values) + batch.sums(residuals) / batch.trajectories.n_steps)


def max_infeasibility(first: Array) -> Array:
    """Defects as large as the trajectory itself would make its cost meaningless."""
    return np.maximum(1.2 * first, 1.0)


def line_search(
    batch: Batch,
    variables: Variables,
    values: Values,
    direction: Direction,
    state: SolveState,
    is_last: Array,
) -> tuple[Variables, Values, Array]:
    """Return the new iterate and the length of each step, which is zero where none was accepted.

    The steps that `is_last` marks are too small to judge, and need only give finite values.
    """
    step, terms = direction.step, direction.terms
    reach = batch.maxima(np.abs(step.x / batch.model.state_scale[:, None]).max(axis=0))
    length = np.minimum(direction.primal_length, _MAX_STEP * (1 + batch.trajectories.size) / reach)
    length[~np.isfinite(length + direction.shift)] = 0.0
    after, new_values, trial = _try(batch, variables, step, terms, length, state.cost)
    is_rejected = ~_is_acceptable(trial, direction.slope, state, is_last) & (length > 0)
    for _ in range(_MAX_BACKTRACKS):
        if not is_rejected.any():
            break
        (some, steps), members = batch.take(is_rejected), np.flatnonzero(is_rejected)
        shorter = _try(
            some,
            before=take(variables, steps),
            step=take(step, steps),
            terms=take(terms, steps),
            length=_BACKTRACKING * trial.length[members],
            cost=state.cost[members],
        )
        for whole, chosen, part in zip(
            (after, new_values, trial), (steps, steps, members), shorter
        ):
            put(whole, chosen, part)
        is_rejected &= ~_is_acceptable(trial, direction.slope, state, is_last)

    is_accepted = ~is_rejected & (length > 0)
    dual_length = batch.at_steps(direction.dual_length)
    np.add(variables.z, dual_length * step.z, out=after.z)
    np.add(variables.y, dual_length * step.y, out=after.y)
    if not is_accepted.all():
        steps = np.flatnonzero(batch.at_steps(~is_accepted))
        put(after, steps, take(variables, steps))
        put(new_values, steps, take(values, steps))
    _update_filter(trial, direction.slope, state, is_accepted)
    for name in ("cost", "infeasibility", "residual"):
        np.copyto(getattr(state, name), getattr(trial, name), where=is_accepted)
    return after, new_values, trial.length * is_accepted


def _try(
    batch: Batch,
    before: Variables,
    step: Variables,
    terms: rows.RowTerms,
    length: Array,
    cost: Array,
) -> tuple[Variables, Values, TrialPoint]:
    along = batch.at_steps(length)
    u, x, multiplier = (old + along * change for old, change in zip(before[:3], step))
    after, values = (
        Variables(u, x, multiplier, *np.empty((4, *before.s.shape))),
        batch.evaluate(u, x),
    )
    change, residuals = np.zeros((2, len(along)))
    rows.move_slacks(values.rows, before, step, along, terms, after, change, residuals)
    new_cost = batch.cost(x, values)
    trial = TrialPoint(
        length=length.copy(),
        cost=new_cost,
        infeasibility=infeasibility_of(batch, values, residuals),
        residual=batch.maxima(residuals),
        change_of_objective=new_cost - cost + batch.sums(change),
    )
    return after, values, trial


def _needs_armijo(trial: TrialPoint, slope: Array, state: SolveState) -> Array:
    """The switching condition: the step promises more for φ than there is to gain in θ."""
    promised = -trial.length * slope / np.abs(state.cost)
    return (state.infeasibility < _NEARLY_FEASIBLE) & (promised > state.infeasibility)


def _is_acceptable(trial: TrialPoint, slope: Array, state: SolveState, is_last: Array) -> Array:
    theta, scale = trial.infeasibility, np.abs(state.cost)
    change = trial.change_of_objective - _ROUNDING * scale
    margin = _MARGIN * trial.length * state.infeasibility
    is_better = np.where(
        _needs_armijo(trial, slope, state),
        change <= _ARMIJO * trial.length * slope,
        (theta <= state.infeasibility - margin) | (change <= -margin * scale),
    )
    is_dominated = (theta >= state.filter_infeasibility) & (change >= state.filter_objective)
    is_better &= ~is_dominated.any(axis=0) & (theta <= state.max_infeasibility)
    return np.asarray((is_better | is_last) & np.isfinite(change + theta))


def _update_filter(trial: TrialPoint, slope: Array, state: SolveState, is_accepted: Array) -> None:
    """Add the previous iterate, unless Armijo's condition held. A failure clears the filter."""
    is_added = is_accepted & ~_needs_armijo(trial, slope, state)
    newest = (1 - _MARGIN) * state.infeasibility, np.zeros(len(slope))
    for pairs, entry in zip((state.filter_infeasibility, state.filter_objective), newest):
        np.copyto(pairs[1:], pairs[:-1].copy(), where=is_added)
        np.copyto(pairs[0], entry, where=is_added)
    state.filter_objective[:] -= np.where(is_accepted, trial.change_of_objective, -np.inf)
