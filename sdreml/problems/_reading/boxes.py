"""Read a box from (low, high), from a (min, max) pair for each entry, or from SciPy's Bounds."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Protocol, TypeAlias

import numpy as np

from ..._system import Box
from ..._utils import warn
from ..._utils.validation import Array, as_vector, brief


class Bounds(Protocol):
    lb: Array
    ub: Array


#: (low, high), a (min, max) pair for each entry, or scipy.optimize.Bounds.
BoxLike: TypeAlias = Iterable[Any] | Bounds
_UNLIMITED = (-np.inf, np.inf)


def readings(value: Any, name: str) -> list[tuple[Any, Any]]:
    """Return the (low, high) that `value` may stand for; the plain reading first."""
    if hasattr(value, "lb") and hasattr(value, "ub"):
        return [(np.squeeze(value.lb), np.squeeze(value.ub))]
    try:
        items = list(value)
    except TypeError:
        items = []
    found = [(items[0], items[1])] if len(items) == 2 else []
    if items and all(hasattr(item, "__len__") and np.shape(item) == (2,) for item in items):
        pairs = [
            [limit if end is None else end for end, limit in zip(pair, _UNLIMITED)]
            for pair in items
        ]
        found.append(([low for low, _ in pairs], [high for _, high in pairs]))
    if not found:
        raise ValueError(
            f"{name} must be a pair (low, high), each a scalar or an array, or a (min, max) pair "
            f"for each entry; got {value!r}."
        )
    return found


def read_domain(domain: BoxLike, state: Array) -> Box:
    """An entry of `state` that is still to be found is NaN."""
    return _read_box(domain, "domain", len(state), (state, "state"), finite=True)


def read_bounds(bounds: BoxLike | None, size: int, control: Array | None) -> Box | None:
    """`control` is None, or has NaN, while uₑ is still to be found."""
    if bounds is None:
        return None
    inside = None if control is None else (control, "input")
    return _read_box(bounds, "control_bounds", size, inside, finite=False)


def read_move_bounds(bounds: BoxLike | None, size: int) -> Box | None:
    if bounds is None:
        return None
    box = _read_box(bounds, "move_bounds", size, (np.zeros(size), "move"), finite=False)
    if not (box.low * box.high < 0).all():
        raise ValueError(f"move_bounds must allow a move in each direction; got {bounds!r}.")
    return box


def read_state_bounds(bounds: BoxLike | None, state: Array) -> Box | None:
    """Of two readings, that which holds `state` is taken. If none does, the caller says so."""
    if bounds is None:
        return None
    try:
        return _read_box(bounds, "state_bounds", len(state), (state, "state"), finite=False)
    except ValueError:
        return _read_box(bounds, "state_bounds", len(state), None, finite=False)


def _read_box(
    value: Any, name: str, size: int, inside: tuple[Array, str] | None, *, finite: bool
) -> Box:
    boxes, errors, candidates = [], [], readings(value, name)
    looks_like_pairs = isinstance(value, list) and all(isinstance(item, tuple) for item in value)
    has_none = len(candidates) == 2 and any(end is None for pair in value for end in pair)
    prefers_pairs = looks_like_pairs if name == "state_bounds" else has_none
    for sides in candidates[::-1] if prefers_pairs else candidates:
        try:
            low, high = (
                as_vector(_with_limit(side, limit), size, name, finite=finite)
                for side, limit in zip(sides, _UNLIMITED)
            )
            boxes.append(_checked(name, Box(low, high), inside))
        except ValueError as error:
            errors.append(error)
    if not boxes:
        raise errors[0]
    if (
        looks_like_pairs
        and not prefers_pairs
        and len(boxes) == 2
        and (boxes[0].low != boxes[1].low).any()
    ):
        plain, as_pairs = (f"low = {brief(box.low)}, high = {brief(box.high)}" for box in boxes)
        warn(
            f"{name}={value!r} is read as (low, high): {plain}. As (min, max) pairs it would be "
            f"{as_pairs}. Write it as ([lows], [highs]) to say which."
        )
    return boxes[0]


def _with_limit(side: Any, limit: float) -> Any:
    if isinstance(side, list | tuple):
        return [limit if entry is None else entry for entry in side]
    return limit if side is None else side


def _checked(name: str, box: Box, inside: tuple[Array, str] | None) -> Box:
    came = f"low = {brief(box.low)}, high = {brief(box.high)}"
    if not (box.low < box.high).all():
        raise ValueError(f"{name} must be (low, high) with low < high in every entry; got {came}.")
    if inside and ((inside[0] < box.low) | (inside[0] > box.high)).any():
        raise ValueError(
            f"{name} must hold the equilibrium {inside[1]} {brief(inside[0])}; got {came}. "
            f"Widen {name}, or choose another equilibrium."
        )
    return box


def read_parameters(parameters: BoxLike | None) -> Box | None:
    if parameters is None:
        return None
    size = max(np.size(side) for side in readings(parameters, "parameters")[0])
    return _read_box(parameters, "parameters", size, None, finite=True)
