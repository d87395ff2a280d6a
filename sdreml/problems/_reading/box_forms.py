"""Convert a box argument to plain tuples and lists, and list its readings (interpretations)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from ..._utils.validation import Array


class ScipyBounds(Protocol):
    lb: Array
    ub: Array


#: (low, high), a (min, max) pair for each entry, or scipy.optimize.Bounds.
BoxLike: TypeAlias = Iterable[Any] | ScipyBounds
#: The arguments of a problem that are boxes of its states or inputs.
BOX_ARGUMENTS = ("domain", "control_bounds", "state_bounds")
# The labels by which a DataFrame or a Series may name the lower and the upper bounds.
_SIDE_LABELS = (("low", "high"), ("min", "max"), ("lower", "upper"), ("lb", "ub"))
# Text, and containers whose order or keys a conversion to a list would discard.
_UNREADABLE = (str, bytes, Mapping, Set)


class Sides(NamedTuple):
    """A box whose lower and upper bounds were given by name, so it cannot be read as pairs."""

    low: Any
    high: Any


class Reading(NamedTuple):
    """One interpretation of a box argument: its bounds, with ±infinity in place of None."""

    low: Any
    high: Any
    is_pairs: bool
    #: Whether the brackets suggest this reading, as in ([lows], [highs]) or [(min, max), ...].
    is_as_written: bool


def plain_box(value: Any, name: str) -> tuple[Any, ...] | list[Any]:
    """Copy a box into tuples and lists. It has the same readings, and can be read repeatedly."""
    if isinstance(value, Sides):
        return value
    is_constraint = hasattr(value, "lb") and (hasattr(value, "A") or hasattr(value, "fun"))
    if isinstance(value, _UNREADABLE) or is_constraint:
        raise _unreadable(value, name)
    if hasattr(value, "lb") and hasattr(value, "ub") and not hasattr(value, "loc"):
        return Sides(np.squeeze(value.lb).tolist(), np.squeeze(value.ub).tolist())
    if sides := _labelled_sides(value):
        return sides
    try:
        items = list(np.asarray(value).tolist() if hasattr(value, "__array__") else value)
    except TypeError:
        raise _unreadable(value, name) from None
    if any(isinstance(item, _UNREADABLE) for item in items):
        raise _unreadable(value, name)
    plain = [_plain_item(item) for item in items]
    is_two_arrays = len(items) == 2 and all(hasattr(item, "__array__") for item in items)
    return tuple(plain) if isinstance(value, tuple) or is_two_arrays else plain


def readings(value: Any, name: str) -> list[Reading]:
    """Return the possible readings of `value`: first as (low, high), then as (min, max) pairs."""
    items = plain_box(value, name)
    is_tuple = [isinstance(item, tuple) for item in items]
    found = []
    if len(items) == 2:
        low, high = _filled(items[0], -np.inf), _filled(items[1], np.inf)
        is_as_written = isinstance(items, tuple) and not any(is_tuple)
        found.append(Reading(low, high, is_pairs=False, is_as_written=is_as_written))
    if items and not isinstance(items, Sides) and all(_is_pair(item) for item in items):
        lows, highs = zip(*items)
        low, high = _filled(lows, -np.inf), _filled(highs, np.inf)
        is_as_written = isinstance(items, list) and all(is_tuple)
        found.append(Reading(low, high, is_pairs=True, is_as_written=is_as_written))
    if not found:
        raise _unreadable(value, name)
    return found


def _labelled_sides(table: Any) -> Sides | None:
    """Return (low, high) of a pandas object that names them, in its columns or in its index."""
    if not hasattr(table, "loc"):
        return None
    for oriented in (table.T, table):
        labels = {str(label).lower(): label for label in oriented.index}
        for low, high in _SIDE_LABELS:
            if low in labels and high in labels:
                sides = oriented.loc[labels[low]], oriented.loc[labels[high]]
                return Sides(*map(_plain_item, sides))
    return None


def _plain_item(item: Any) -> Any:
    if hasattr(item, "__array__"):
        return np.asarray(item).tolist()
    if isinstance(item, tuple):
        return tuple(item)
    return list(item) if isinstance(item, Iterable) else item


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and not any(map(np.ndim, item))


def _filled(side: Any, limit: float) -> Any:
    if isinstance(side, tuple | list):
        return [_filled(entry, limit) for entry in side]
    return limit if side is None else side


def _unreadable(value: Any, name: str) -> ValueError:
    return ValueError(
        f"{name} must be a pair (low, high), each a scalar or an array, or a (min, max) pair for "
        f"each entry, in order; got {value!r}. For example, ([-1, -2], [1, 2]) limits the first "
        "entry to ±1 and the second to ±2."
    )
