"""Sequential quadratic programming: sweep backward, step forward along the model, and repeat.

A path need not obey the dynamics until the end. That lets it take long steps from a rough guess,
and the model is called on all of a path's steps at once, never one after another.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._system.system import System
from .._utils.guard import or_nan
from .._utils.linalg import small_matvec
from .._utils.validation import Array
from ._guesses import has_settled
from ._path import Bundle, Path, flat, step_costs
from ._riccati_pass import Policy, sweep

# Shares of the step to try, in two rounds; the second only where the first fails.
_STEP_SHARES = ((1.0,), (0.5, 0.25, 0.08))
# A step must bring this share of the fall that it promises, in the cost or in the defects.
_LEAST_GAIN = 0.1
# The defects that a path may take on for a fall in its cost, at first.
_FIRST_FUNNEL = 0.5
# Newton's method takes over when the promised fall is below this share of the cost.
_NEWTON_FROM = 1e-1
# Without a graph, its curvature takes n²/2 calls of the model, where a Jacobian takes 2n.
_MOST_STATES_FOR_NEWTON = 8
_FIRST_DAMPING, _MOST_DAMPING = 1.0, 1e4
# At a kink in the model no step helps, though the promise is not zero. This much is accepted.
_STALL_TOLERANCE = 1e-4
# A path is given up if it would stay behind the best even after so many times its promised fall.
_OPTIMISM, _BEHIND = 3.0, 1.02
# Numbers in the step matrices of one bundle, which bounds the memory.
_BUNDLE_SIZE = 2**22


class Descent(NamedTuple):
    """Where a path got to."""

    path: Path
    #: An estimate, unless the path is stationary. Infinite if the model fails on the path.
    cost: float
    #: Whether the first-order conditions hold.
    is_stationary: bool
    #: The cost-to-go at each node, (T + 1,), and its gradient, (T + 1, n).
    to_go: Array
    costate: Array


class Race:
    """The lowest cost reached from each start, by which its other paths are given up early."""

    def __init__(self, n_starts: int) -> None:
        self.best = np.full(n_starts, np.inf)

    def enter(self, starts: Array, costs: Array) -> None:
        np.minimum.at(self.best, starts, costs)

    def is_lost(self, starts: Array, cost: Array, decrement: Array) -> Array:
        return cost - _OPTIMISM * np.abs(decrement) > _BEHIND * self.best[starts]


def descend(
    system: System,
    paths: list[Path],
    *,
    pull: Array,
    starts: Array,
    race: Race,
    tolerance: float,
    most_sweeps: int,
) -> list[Descent]:
    """Improve each path on its grid, until a step promises less than `tolerance` of its cost.

    Paths with the same number in `starts` compete in the `race`.
    """
    results: dict[int, Descent] = {}
    # The short paths go first: they are quick, and often win.
    for members in reversed(list(similar_lengths(system, paths))):
        bundle = Bundle.of([paths[i] for i in members], pull[members])
        ended = _descend_bundle(system, bundle, starts[members], race, tolerance, most_sweeps)
        results |= {int(members[column]): descent for column, descent in ended}
    return [results[i] for i in range(len(paths))]


def similar_lengths(system: System, paths: list[Path]) -> Iterator[Array]:
    """Group the paths so that a bundle fits in memory, and is not mostly padding."""
    lengths = np.array([len(path.h) for path in paths])
    waiting = np.argsort(-lengths, kind="stable")
    step_size = (system.n_states + system.n_controls + 1) ** 2
    while waiting.size:
        longest = lengths[waiting[0]]
        # A small bundle's time is all in the loop over its steps, so there padding is free.
        worth_it = max(np.count_nonzero(2 * lengths[waiting] >= longest), 2**10 // step_size)
        count = max(1, min(worth_it, _BUNDLE_SIZE // (longest * step_size)))
        yield waiting[:count]
        waiting = waiting[count:]


class _Merit(NamedTuple):
    step_costs: Array
    #: J + Σ λᵀc, where c are the defects: what the cost would be once they are repaired.
    lagrangian: Array
    #: Σ |c|, relative to the size of the path.
    violation: Array


def _descend_bundle(
    system: System, bundle: Bundle, starts: Array, race: Race, tolerance: float, most_sweeps: int
) -> Iterator[tuple[int, Descent]]:
    labels: Array = np.arange(len(bundle))
    damping: Array = np.zeros(len(bundle))
    funnel: Array = np.full(len(bundle), _FIRST_FUNNEL)
    newton_costate = np.zeros((len(bundle.x), len(bundle), system.n_states))
    newton_from: Array = np.full(len(bundle), _NEWTON_FROM)
    if system.n_states > _MOST_STATES_FOR_NEWTON and not system.dynamics.is_exact:
        newton_from[:] = -np.inf

    for count in range(1, most_sweeps + 1):
        used_newton = newton_costate.any(axis=(0, 2))
        policy = sweep(system, bundle, damping=damping, costate=newton_costate)
        now = _merit(system, bundle, policy.costate)
        to_go = np.cumsum(now.step_costs[::-1], axis=0)[::-1] - policy.saving
        cost = to_go[0]
        promise = np.abs(policy.decrement) * (1 + damping) / (np.abs(cost) + 1e-300)
        is_stationary = (promise <= tolerance) & (now.violation <= np.sqrt(tolerance))

        is_home = is_stationary & has_settled(system, bundle.x[-1], cost)
        race.enter(starts[labels[is_home]], cost[is_home])
        # A pulled path's cost holds more than its due.
        own_cost = cost - (bundle.pull - 1) * system.lqr_cost(bundle.x[-1])
        is_beaten = race.is_lost(starts[labels], own_cost, policy.decrement) & (count >= 2)

        searching = np.flatnonzero(~is_stationary & ~is_beaten & np.isfinite(promise))
        share = _line_search(system, bundle, policy, searching, now, funnel)
        has_moved = share > 0
        is_stalled = ~has_moved & ~used_newton & ~is_beaten
        is_stationary |= is_stalled & (np.maximum(promise, now.violation**2) <= _STALL_TOLERANCE)

        # Where Newton's model fails, Gauss–Newton goes on. Where that fails, it is damped.
        newton_from[used_newton & ~has_moved] /= 10
        damping = np.where(share == 1, damping / 10 * (damping > 0.1), damping)
        damping[is_stalled] = np.maximum(10 * damping[is_stalled], _FIRST_DAMPING)
        wants_newton = has_moved & (promise < newton_from)
        newton_costate = np.where(wants_newton[:, None], policy.costate, 0.0)

        is_done = is_stationary | is_beaten | (damping > _MOST_DAMPING) | (count == most_sweeps)
        estimate = np.where(is_stationary, cost, now.lagrangian)
        for member in np.flatnonzero(is_done).tolist():
            path = bundle.path(member)
            descent = Descent(
                path=path,
                cost=estimate[member] if np.isfinite(estimate[member]) else np.inf,
                is_stationary=bool(is_stationary[member]),
                to_go=to_go[: len(path.x), member].copy(),
                costate=policy.costate[: len(path.x), member].copy(),
            )
            yield int(labels[member]), descent
        if is_done.all():
            return
        if is_done.any():
            left = np.flatnonzero(~is_done)
            bundle = bundle.take(left)
            newton_costate = newton_costate[: len(bundle.x), left]
            labels, damping, funnel, newton_from = (
                part[left] for part in (labels, damping, funnel, newton_from)
            )


def _merit(system: System, bundle: Bundle, costate: Array) -> _Merit:
    n = system.n_states
    rates = or_nan(system.dynamics.rates, (n,), flat(bundle.midpoints), flat(bundle.u))
    defects = bundle.h[..., None] * rates.reshape(-1, len(bundle), n) - np.diff(
        bundle.x[..., :n], axis=0
    )
    repair = np.einsum("kbi,kbi->b", costate[:-1] + costate[1:], defects) / 2
    size = np.sqrt(_squares(system.set_point.offset(bundle.x), system.domain.scale).max(axis=0))
    costs = step_costs(system, bundle)
    return _Merit(
        step_costs=costs,
        lagrangian=costs.sum(axis=0) + repair,
        violation=np.sqrt(_squares(defects, system.domain.scale)).sum(axis=0) / size,
    )


def _squares(vectors: Array, scale: Array) -> Array:
    return (vectors * vectors) @ scale**-2.0


def _line_search(
    system: System, bundle: Bundle, policy: Policy, members: Array, now: _Merit, funnel: Array
) -> Array:
    """Move `members` in place, and return the share of the step that each took.

    A step must lower the defects, or else lower the cost while they stay within the `funnel`,
    which narrows in place, so that the two kinds of step cannot undo each other for ever.
    """
    taken = np.zeros(len(bundle))
    for shares in _STEP_SHARES:
        if not members.size:
            break
        tried, share = np.tile(members, len(shares)), np.repeat(shares, len(members))
        trial = _step_forward(system, bundle, policy, tried, share)
        after = _merit(system, trial, policy.costate[: len(trial.x), tried])
        fall = now.lagrangian[tried] - after.lagrangian
        is_cheaper = fall >= _LEAST_GAIN * share * np.abs(policy.decrement[tried])
        is_cheaper &= after.violation <= funnel[tried]
        is_truer = after.violation <= (1 - 3 * _LEAST_GAIN * share) * now.violation[tried]
        is_truer &= fall >= -0.5 * np.abs(now.lagrangian[tried]) * np.minimum(
            now.violation[tried], 4
        )
        table = (is_cheaper | is_truer).reshape(len(shares), -1)

        found = table.any(axis=0)
        best = (table.argmax(axis=0) * len(members) + np.arange(len(members)))[found]
        moved, n_steps = members[found], len(trial.h)
        bundle.x[:n_steps, moved], bundle.x[n_steps:, moved] = trial.x[:-1, best], trial.x[-1, best]
        bundle.u[:n_steps, moved] = trial.u[:, best]
        taken[moved] = share[best]
        funnel[moved] *= np.where(is_cheaper[best], 1.0, 0.7)
        members = members[~found]
    return taken


def _step_forward(
    system: System, bundle: Bundle, policy: Policy, members: Array, share: Array
) -> Bundle:
    """Apply δu = K·δx + share·k, within the limits, to the linearised dynamics."""
    m, trial = system.n_controls, bundle.take(members)
    # w = (δu, δx, share) at each node.
    changes = np.zeros((len(trial.x), len(members), m + system.n_states + 1))
    changes[..., -1] = share
    rows = slice(None) if np.array_equal(members, np.arange(len(bundle))) else members
    for k in range(len(trial.h)):
        w = changes[k]
        u = system.clip(trial.u[k] + small_matvec(policy.law[k, rows], w[:, m:]))
        w[:, :m], trial.u[k] = u - trial.u[k], u
        changes[k + 1, :, m:-1] = small_matvec(policy.transition[k, rows], w)
    # The user's functions are to see finite states alone.
    is_wild = ~(np.abs(changes[..., m:-1]) < 1e3 * system.domain.scale).all(axis=(0, 2))
    changes[:, is_wild], trial.u[:, is_wild] = 0.0, system.set_point.control
    trial.x[..., : system.n_states] += changes[..., m:-1]
    trial.pull[is_wild] = np.nan
    return trial
