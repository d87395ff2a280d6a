"""Read a user's rows of states, complete them, and test them against the constraints."""

import numpy as np
from numpy.typing import ArrayLike

from .._utils.validation import Array, as_finite, as_rows, brief
from .arguments import Signals, padded, read_signals
from .parameters import check_inside
from .system import System


def read_rows(system: System, value: ArrayLike, name: str) -> tuple[Array, bool]:
    """Check rows (x, previous, p). Return them, and whether a single row was given.

    The previous input may be left out, and is then uₑ. With preview, a whole row may go on with
    its window.
    """
    layout = system.layout
    if layout.n_preview and as_finite(value, name).shape[-1:] == (layout.n_features,):
        assert system.parameters is not None
        rows, single = as_rows(value, layout.n_features, name)
        check_inside(system.parameters, layout.signal(rows).reshape(-1, layout.n_parameters), name)
        return rows, single
    if layout.n_previous:
        shape = as_finite(value, name).shape
        is_full_row = shape[-1:] == (layout.n_columns,)
        # If the plant has one state, a column of any length is read as several samples.
        is_full_column = shape == (layout.n_columns, 1) and layout.n_plant_states > 1
        if not (is_full_row or is_full_column):
            X, single = _read_full_rows(system.unsampled, value, name)
            return _after_steady_state(system, X), single
    return _read_full_rows(system, value, name)


def read_initial_states(system: System, starts: ArrayLike | None) -> Array:
    rows = np.empty((0, system.layout.n_columns)) if starts is None else starts
    return read_rows(system, rows, "starts")[0]


def with_steady_previous(system: System, X: Array) -> Array:
    """Return the rows with the previous input, if they have one, set to uₑ."""
    if not system.layout.n_previous:
        return X
    return _after_steady_state(system, np.delete(X, system.layout.previous, axis=1))


def violates_constraints(system: System, X: Array) -> Array:
    """Mark the states that violate a constraint whatever the input is."""
    if system.constraints is None:
        return np.zeros(len(X), bool)
    return np.asarray(system.constraints.violated_at(system.layout.present(X)).any(axis=1))


def _after_steady_state(system: System, plant_rows: Array) -> Array:
    steady = system.unsampled.set_point.control_rows(plant_rows)
    return system.layout.with_previous(plant_rows, np.tile(steady, system.layout.n_past_inputs))


def _read_full_rows(system: System, value: ArrayLike, name: str) -> tuple[Array, bool]:
    layout = system.layout
    if system.parameters is None:
        return as_rows(value, layout.n_states, name)
    given = as_finite(value, name)
    if layout.n_states == 1 and given.shape == (layout.n_columns, 1):
        raise ValueError(
            f"{name} has two readings: one state followed by p, or {len(given)} states without "
            f"their p. For the first, write {brief(given.ravel())}. For the second, write "
            f"[[{given[0, 0]:g}, *p], [{given[1, 0]:g}, *p], ...]."
        )
    rows, single = as_rows(given, layout.n_columns, f"{name}, with the states and then p,")
    check_inside(system.parameters, rows[:, layout.p], name)
    return rows, single


def signals_of(system: System, value: Signals, name: str = "signals") -> list[Array]:
    return read_signals(value, system.parameters, system.plant is not None, name)


def read_with_signals(
    system: System, starts: ArrayLike, signals: list[Array]
) -> tuple[Array, bool]:
    """Check rows (x, previous), and append a signal to each. Either may be one for all."""
    layout = system.layout
    has_previous = as_finite(starts, "starts").shape[-1:] == (layout.n_states,)
    width = layout.n_states if has_previous else layout.n_plant_states
    Z, single = as_rows(starts, width, "starts, which has no p if signals are given,")
    if len({len(Z), len(signals)} - {1}) > 1:
        raise ValueError(
            f"signals must hold one signal, or one for each of the {len(Z)} initial states; got "
            f"{len(signals)}."
        )
    count, stack = len(signals) if len(Z) == 1 else len(Z), padded(signals)
    flat = np.broadcast_to(stack.reshape(len(stack), -1), (count, stack[0].size))
    X = np.hstack([np.broadcast_to(Z, (count, width)), flat])
    return X if has_previous else _after_steady_state(system, X), single and count == 1
