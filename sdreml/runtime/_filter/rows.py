"""The inequalities in u that the filter enforces, as graphs of rows (u, x, previous, p).

Each row is a normalised constraint, and is satisfied if it is at most zero.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ..._graph.arrays import each, plain, promote
from ..._graph.program import MAX_NODES, Program
from ..._graph.symbols import Untraceable
from ..._system import System
from ..._system.actuator import rate_limit_sides
from ..._system.constraints import finite_sides
from ..._system.sampled.preview import depends_on_p
from ..._utils import Array
from .backups import Backup, choose_backups, holding_time, is_sluggish
from .prediction import Predictor, or_satisfied
from .window import peak_over_window, with_moving_limits
from .zeros import allowances

#: The filter keeps the state this fraction of a range inside each limit, to cover its own errors.
BACK_OFF = 1e-4
# A larger graph would take a C compiler minutes, once its derivatives are added.
_MAX_NODES = 12_000
# A substep of a sample gets a second parabola if the solver cuts it into more pieces than this.
_PIECES_PER_PARABOLA = 8
# A sluggish constraint is left to the law once it must be violated by this fraction of its range.
# Without that, the filter takes a car that would leave its lane by 5 % into ever larger swerves.
_GIVEN_UP_FROM = 1e-2
# The allowance that it then gets, in ranges.
_ANYTHING = 1e3


class FilterRows(NamedTuple):
    #: The constraints that depend on u, at the time when u is applied. None if there are none.
    of_input: Program | None
    #: The constraints that depend on x, over the look-ahead.
    of_state: Program | None
    #: The violations that `of_state` allows, since only an unstable closed loop could avoid them.
    allowances: Program | None
    #: Why each constraint that has no rows has none, by its name.
    left_out: dict[str, str]


def filter_rows(system: System) -> FilterRows:
    constraints, rate_graph = system.unsampled.constraints, system.unsampled.dynamics.program
    assert constraints is not None
    graph, sources = _constraint_graph(system.unsampled)
    is_mixed, uses_state = constraints.is_mixed[sources], ~constraints.is_on_input[sources]
    untraced = f"it is not traced: {system.source.why_untraced}"
    left_out = {name: untraced for i, name in enumerate(constraints.names) if i not in sources}
    if graph is None:
        return FilterRows(None, None, None, left_out)

    of_state, back_off = None, np.minimum(BACK_OFF, constraints.clearance[sources] / 2)
    moving = np.zeros(len(sources), bool)
    if system.layout.n_preview:
        moving = depends_on_p(system.unsampled, constraints)[sources] & ~is_mixed
    predictor = (
        None if rate_graph is None else Predictor(system, rate_graph, graph, back_off, moving)
    )
    allowed, allowed_rows = allowances(system.unsampled, graph), None
    # A constraint on both x and u changes while u is held, but only in a sampled ODE.
    is_held = system.timing.is_sampled and system.timing.model_sample_time is None
    over_time = uses_state & (is_held | ~is_mixed)
    if predictor is not None and over_time.any():
        of_state, allowed_rows = _state_rows(predictor, over_time, ~is_mixed, allowed)
    is_lacking = np.zeros(len(sources), bool)
    if predictor is None or (of_state is None and over_time.any()):
        is_lacking = uses_state & (~is_mixed | bool(system.timing.first_input_age))
        reason = "its prediction would take too many operations."
        if predictor is None:
            reason = f"it needs the model, which is not traced: {system.source.why_untraced}"
        left_out |= {constraints.names[i]: reason for i in sources[is_lacking]}
        predictor = None

    of_input = None
    if (at_once := is_mixed & ~is_lacking).any():
        of_input = _record(system, partial(_input_rows, system, predictor, graph, at_once))
    return FilterRows(of_input, of_state, allowed_rows, left_out)


def _constraint_graph(plant: System) -> tuple[Program | None, Array]:
    """Return the traced constraints as smooth rows, and the constraint that each comes from."""
    constraints, m = plant.constraints, plant.n_controls
    assert constraints is not None
    if plant.functions.normalized_constraints.program is not None:
        function, sources = plant.functions.constraint_rows
        return function.program, sources
    if not (count := len(finite_sides(constraints.state_bounds)[0])):
        return None, np.empty(0, int)
    bounds = replace(constraints, function=None)
    graph = Program.record(
        lambda w: bounds.values(w[None, m:], w[None, :m]) / constraints.ranges[:count],
        n_inputs=m + plant.layout.n_columns,
    )
    return graph, np.arange(count)


def _record(
    system: System, rows: Callable[[Array, Array], Array], max_nodes: int = MAX_NODES
) -> Program:
    m = system.n_controls
    return Program.record(
        lambda w: rows(w[None, m:], w[None, :m]), m + system.layout.n_features, max_nodes
    )


def _input_rows(
    system: System, predictor: Predictor | None, graph: Program, chosen: Array, Z: Array, U: Array
) -> Array:
    X = system.layout.plant_rows(Z) if predictor is None else _after_delay(predictor, Z)
    return graph(np.hstack([U, X]))[:, chosen]


def _state_rows(
    predictor: Predictor, over_time: Array, on_state: Array, allowed: Program | None
) -> tuple[Program | None, Program | None]:
    """Return the graph with the backups, or else without; None if even that is too large.

    The second graph gives its allowances, if it has any.
    """
    system, period = predictor.system, holding_time(predictor, over_time)
    backups = choose_backups(predictor, on_state, period) if on_state.any() else []
    sluggish = {own.constraint for own in backups if is_sluggish(predictor, own, period)}
    backups = with_moving_limits(predictor, backups, on_state)

    def allowance_of(backups: list[Backup], Z: Array, U: Array) -> Array:
        X = _after_delay(predictor, Z)
        parts = list(np.zeros(len(over_time)) if allowed is None else allowed(np.hstack([U, X]))[0])
        for own in (own for own in backups if own.constraint in sluggish):
            is_lost = _least_peak(predictor, own, period, X, Z) > _GIVEN_UP_FROM
            parts[own.constraint] = each("where", is_lost[0], _ANYTHING, parts[own.constraint])[0]
        return promote(plain([parts]))

    def rows(backups: list[Backup], Z: Array, U: Array) -> Array:
        allowance, future = allowance_of(backups, Z, U), _future(system, Z)
        X, during_hold = _hold(predictor, period, _after_delay(predictor, Z), U, future)
        later = [
            _after_hold(predictor, own, X, U, future) - allowance[:, [own.constraint]]
            for own in backups
        ]
        return np.hstack([(during_hold - allowance)[:, over_time], *later])

    for chosen in [backups, []] if backups else [[]]:
        # Recording makes nodes that the result does not need, such as unconstrained states.
        with suppress(Untraceable):
            graph = _record(system, partial(rows, chosen), max_nodes=8 * _MAX_NODES)
            if len(graph.ops) <= _MAX_NODES:
                of_allowances = _record(system, partial(allowance_of, chosen))
                return graph, of_allowances if of_allowances.constant is None else None
    return None, None


def _least_peak(predictor: Predictor, backup: Backup, period: float, X: Array, Z: Array) -> Array:
    """Return the constraint's peak if the best backup input begins at once, as a column."""
    system, future, peaks = predictor.system, _future(predictor.system, Z), []
    for own in backup.inputs:
        U = own[None]
        if (limits := system.actuator.rate_limits) is not None:
            low, high = rate_limit_sides(Z, limits, system.layout)
            U = np.minimum(np.maximum(U, low), high)
        end, _ = _hold(predictor, period, X, U, future)
        peaks.append(_after_hold(predictor, backup._replace(inputs=own[None]), end, U, future))
    return reduce(np.minimum, peaks)


def _after_delay(predictor: Predictor, Z: Array) -> Array:
    """Return the plant's rows (x, p) at the time when u is applied."""
    system = predictor.system
    X = system.layout.plant_rows(Z)
    for substep in system.flow.substeps if system.timing.first_input_age else ():
        if substep.input_age:
            U = Z[:, system.layout.past_input(substep.input_age)]
            X = predictor.shifted(X, predictor.change(predictor.sampled_step(substep), X, U, U))
    if system.layout.n_preview and system.flow.sampling.delay == system.flow.sampling.period:
        return predictor.with_p(X, system.layout.signal_at(Z, 1))
    return X


def _future(system: System, Z: Array) -> Array | None:
    """Return p from the sample in which the hold of u ends; None without preview."""
    if not system.layout.n_preview:
        return None
    first = 1 + (system.flow.sampling.delay == system.flow.sampling.period)
    return system.layout.signal_at(Z, np.arange(first, max(system.layout.n_preview, first) + 1))


def _hold(
    predictor: Predictor, period: float, X: Array, U: Array, future: Array | None
) -> tuple[Array, Array]:
    """Hold U for one period. Return the state at its end, and a row for each constraint."""
    system, first = predictor.system, predictor.constraints(X, U)
    steps, n_parabolas = [(predictor.exponential_step(period), False)], 1
    if system.timing.is_sampled:
        # Under a part of a sample's delay, the hold reaches into the next sample.
        youngest = min(substep.input_age for substep in system.flow.substeps)
        substeps = sorted(system.flow.substeps, key=lambda substep: substep.input_age)
        steps = [(predictor.sampled_step(own), own.input_age > youngest) for own in substeps]
        n_parabolas = 1 + int(system.flow.pieces.max() > _PIECES_PER_PARABOLA)
    highest = first
    for step, is_in_next_sample in steps:
        if is_in_next_sample and future is not None:
            X = predictor.with_p(X, future[:, 0])
        X, peaks = predictor.advance(step, X, U, U, n_parabolas)
        highest = np.maximum(highest, peaks)
    back_off, is_discrete = predictor.back_off, system.timing.model_sample_time is not None
    at_end = predictor.constraints(X, U)
    if future is not None:
        X, moving = predictor.with_p(X, future[:, 0]), predictor.moving
        under_next_p = predictor.constraints(X, U)[:, moving]
        at_end[:, moving] = (
            under_next_p if is_discrete else np.maximum(at_end[:, moving], under_next_p)
        )
    at_end = at_end + back_off
    if is_discrete:
        return X, at_end
    # No input changes the first value, so a constraint that begins too high need only not rise.
    return X, np.maximum(at_end, highest - np.maximum(first + back_off / 20, -back_off / 2))


def _after_hold(
    predictor: Predictor, backup: Backup, X: Array, U: Array, future: Array | None
) -> Array:
    """Return the constraint's peak under the best of its backup inputs, as a column."""
    column = [backup.constraint]

    def peak_under(own: Array) -> Array:
        if future is not None and predictor.moving[backup.constraint]:
            return peak_over_window(predictor, backup, X, U, own, future)
        peaks = predictor.backup_peaks(backup.steps, X, U, own, future)
        return or_satisfied(reduce(np.maximum, peaks)[:, column])

    return reduce(np.minimum, map(peak_under, backup.inputs)) + predictor.back_off[column]
