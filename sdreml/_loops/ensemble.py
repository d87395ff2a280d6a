"""Many closed loops advanced together, so that each call to the controller takes a stack.

Every loop has its own step size. The method is ROS34PW2 (Rang and Angermann, 2005): linearly
implicit, L-stable, and of third order with any approximation to the Jacobian.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._utils.guard import or_nan
from .._utils.linalg import invert_in_place, matvec
from .._utils.resources import one_blas_thread, row_slices
from .._utils.validation import Array
from ..problems._system import System
from .feedback import Feedback, loop_jacobian

_GAMMA = 0.435866521508459
_STAGE_POINTS = ((), (0.87173304301691801,), (0.84457060015369423, -0.11299064236484185), (0, 0, 1))
_STAGE_SLOPES = (
    (),
    (-0.87173304301691801,),
    (-0.90338057013044082, 0.054180672388095326),
    (0.24212380706095346, -1.2232505839045147, 0.54526025533510214),
)
_SOLUTION = (0.24212380706095346, -1.2232505839045147, 1.5452602553351020, _GAMMA)
_EMBEDDED = (0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295)

# Distances from the equilibrium, in half-widths of the domain.
SETTLED, _LOST = 1e-2, 1e3
_MOST_STEPS = 5000
#: Tolerances. The relative error of a cost is up to twice that, and the time goes as its −⅓ power.
ROUGH, FINE = 1e-3, 3e-5
# Steps for which a controller's Jacobian is kept. A rejected step counts as three.
_JACOBIAN_LIFE = 12


@dataclass(frozen=True, eq=False)
class Outcome:
    cost: Array
    # Where each loop ended.
    ends: Array
    settled: Array
    # Still in range when the step budget ran out, so that nothing is known.
    undecided: Array
    # The time for which some input was at a limit, and the time spent away from the equilibrium.
    saturated_time: Array
    moving_time: Array
    # The states stepped through while away from the equilibrium, if asked for.
    paths: list[list[Array]]


def default_horizon(system: System) -> float:
    """Return 25 time constants of LQR's slowest pole."""
    return 25 * system.lqr.time_constant


def total_costs(system: System, outcome: Outcome) -> Array:
    """Return the costs over the infinite horizon; infinite for a loop that has not settled."""
    return np.where(outcome.settled, outcome.cost + system.lqr_cost(outcome.ends), np.inf)


def run_ensemble(
    system: System,
    feedback: Feedback,
    starts: Array,
    t_final: float,
    tolerance: float = ROUGH,
    keep_paths: bool = False,
) -> Outcome:
    count = len(starts)
    outcome = Outcome(
        cost=np.zeros(count),
        ends=starts.copy(),
        settled=np.zeros(count, bool),
        undecided=np.zeros(count, bool),
        saturated_time=np.zeros(count),
        moving_time=np.zeros(count),
        paths=[[] for _ in range(count)] if keep_paths else [],
    )
    with np.errstate(all="ignore"), one_blas_thread():
        for rows in row_slices(count, 8 * system.n_states**2, 2**22):
            _run(system, feedback, starts[rows], t_final, tolerance, outcome, rows)
    return outcome


def _run(
    system: System,
    feedback: Feedback,
    starts: Array,
    t_final: float,
    tolerance: float,
    outcome: Outcome,
    rows: slice,
) -> None:
    distance = system.distance
    members = np.arange(rows.start, rows.stop)
    X, t, h = starts.copy(), np.zeros(len(starts)), np.full(len(starts), 1e-4 * t_final)
    typical_cost = system.typical_cost or 1.0
    slopes = np.zeros((len(X), system.n_controls, system.n_states))
    age = np.full(len(X), _JACOBIAN_LIFE)
    for _ in range(_MOST_STEPS):
        # Long steps of an L-stable method would damp an unstable mode.
        h = np.minimum(np.minimum(h, t_final / 16), t_final - t)
        due = (age >= _JACOBIAN_LIFE) | feedback.is_cheap_to_linearize
        U = np.empty(slopes.shape[:2])
        if due.any():
            U[due], slopes[due] = feedback.linearize(X[due])
        if not due.all():
            U[~due] = feedback.control_or_nan(X[~due])
        change, error = _step(system, feedback, X, h, U, slopes)
        size = np.maximum(distance(X), distance(X + change[:, :-1]))
        state_error = np.abs(error[:, :-1] / system.domain.scale).max(axis=1) / (size + 0.01)
        cost_size = np.abs(outcome.cost[members] + change[:, -1]) + 1e-6 * typical_cost
        ratio = np.maximum(state_error, np.abs(error[:, -1]) / cost_size) / tolerance
        ratio[~np.isfinite(ratio)] = np.inf

        good = ratio <= 1
        age = np.where(due, 0, age) + np.where(good, 1, 3)
        moving = good & (distance(X) > SETTLED)
        outcome.cost[members[good]] += change[good, -1]
        outcome.moving_time[members] += h * moving
        if system.control_bounds is not None:
            low, high = system.control_bounds
            limited = ((low >= U) | (high <= U)).any(axis=1)
            outcome.saturated_time[members] += h * (moving & limited)
        if outcome.paths:
            for member, x in zip(members[moving], X[moving]):
                outcome.paths[member].append(x)
        X[good] += change[good, :-1]
        t[good] += h[good]
        outcome.ends[members] = X
        h = h * np.clip(0.9 * ratio ** (-1 / 3), 0.2, 5.0)

        finished = t >= t_final * (1 - 1e-12)
        outcome.settled[members] = finished & (distance(X) <= SETTLED)
        lost = (distance(X) > _LOST) | (h < 1e-7 * t) | (h < 1e-14 * t_final)
        keep = ~(finished | lost | np.isnan(U).any(axis=1))
        members, X, t, h, slopes, age = (part[keep] for part in (members, X, t, h, slopes, age))
        if not members.size:
            break
    outcome.undecided[members] = True


def _step(
    system: System, feedback: Feedback, X: Array, h: Array, first: Array, slopes: Array
) -> tuple[Array, Array]:
    """Return the change in (x, cost) over steps h, and its error; `first` is the control at X."""
    count, n = X.shape
    J = np.nan_to_num(
        or_nan(partial(loop_jacobian, system), (n, n), X, first, np.nan_to_num(slopes))
    )
    inverse = invert_in_place(np.eye(n) - _GAMMA * h[:, None, None] * J)

    def combine(weights: tuple[float, ...]) -> Array:
        return sum((w * stage for w, stage in zip(weights, stages)), np.zeros((count, n + 1)))

    stages: list[Array] = []
    for point, slope in zip(_STAGE_POINTS, _STAGE_SLOPES):
        Y = X + combine(point)[:, :-1]
        # A stage that has gone wrong stays NaN, but the user's functions see only finite states.
        broken = ~np.isfinite(Y).all(axis=1)
        Y[broken] = X[broken]
        rate = or_nan(
            partial(_rates, system), (n + 1,), Y, feedback.control_or_nan(Y) if stages else first
        )
        rate[:, :-1] = matvec(inverse, rate[:, :-1] + matvec(J, combine(slope)[:, :-1]))
        rate[broken] = np.nan
        stages.append(h[:, None] * rate)
    change = combine(_SOLUTION)
    return change, change - combine(_EMBEDDED)


def _rates(system: System, X: Array, U: Array) -> Array:
    return np.column_stack([system.dynamics.rates(X, U), system.running_cost(X, U)])
