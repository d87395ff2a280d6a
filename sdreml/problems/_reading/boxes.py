"""Read a box from (low, high), from a (min, max) pair for each entry, or from SciPy's Bounds.

A 2 × 2 array fits both of the first two forms. A reading is then valid if it has low < high and
contains the equilibrium. If both are valid, only ([lows], [highs]) is accepted without a warning.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._system import Box
from ..._utils import warn
from ..._utils.validation import Array, as_vector, brief
from .box_forms import BoxLike, Reading, plain_box, readings

#: The advice for a target that is out of reach.
FOR_NEAREST = (
    'For the nearest steady state within the limits, pass equilibrium="optimal", and the distance '
    "from your target as cost=."
)


class AmbiguousBoxError(ValueError):
    """An argument is valid both as (low, high) and as (min, max) pairs, and the boxes differ."""

    def __init__(self, message: str, name: str = "", boxes: tuple[Box, ...] = ()) -> None:
        super().__init__(message)
        #: The box as (low, high), and then as pairs.
        self.name, self.boxes = name, boxes

    def warn_or_raise(self) -> None:
        """Warn if the box is finite, since (low, high) is then the documented reading; else raise.

        An ambiguous `state_bounds` always raises.
        """
        if self.name == "state_bounds" or not np.isfinite(self.boxes[0].sides).all():
            raise self
        warn(f"{self} It is interpreted as (low, high).")


def read_domain(domain: BoxLike, state: Array) -> Box:
    """Read the domain, which must contain `state`. Entries still to be solved for are NaN."""
    box = _read_box(domain, "domain", state, finite=True)
    _check_holds(box, "domain", state, "state")
    return box


def read_bounds(bounds: BoxLike | None, size: int, control: Array | None) -> Box | None:
    """Read the input limits. `control` is None, or contains NaN, while uₑ is still unknown."""
    if bounds is None:
        return None
    control = np.full(size, np.nan) if control is None else control
    box = _read_box(bounds, "control_bounds", control)
    _check_holds(box, "control_bounds", control, "input")
    return box


def read_rate_limits(bounds: BoxLike | None, size: int) -> Box | None:
    if bounds is None:
        return None
    box = _read_box(bounds, "move_bounds", np.zeros(size), strictly=True)
    if not _holds(box, np.zeros(size), strictly=True):
        raise ValueError(
            "move_bounds, the rate limit, must allow an input change in each direction "
            f"(low < 0 < high); got {_sides(box)}."
        )
    return box


def read_state_bounds(bounds: BoxLike | None, state: Array) -> Box | None:
    """Read the state bounds. The caller reports a `state` that violates them."""
    if bounds is None:
        return None
    return _read_box(bounds, "state_bounds", state, strictly=True)


def read_parameters(parameters: BoxLike | None) -> Box | None:
    if parameters is None:
        return None
    parameters = plain_box(parameters, "parameters")
    first = readings(parameters, "parameters")[0]
    size = max(np.size(first.low), np.size(first.high))
    try:
        return _read_box(parameters, "parameters", np.full(size, np.nan), finite=True)
    except AmbiguousBoxError as ambiguity:
        ambiguity.warn_or_raise()
        return ambiguity.boxes[0]


def _read_box(
    value: Any, name: str, point: Array, *, finite: bool = False, strictly: bool = False
) -> Box:
    """Return the box that `value` describes. Of two readings, prefer one that contains `point`."""
    value = plain_box(value, name)
    ordered: list[tuple[Reading, Box]] = []
    errors = []
    for reading in sorted(readings(value, name), key=lambda reading: not reading.is_as_written):
        try:
            ordered.append((reading, _as_box(reading, name, len(point), finite=finite)))
        except ValueError as error:
            errors.append(error)
    if not ordered:
        raise errors[0]
    (reading, first), (_, second) = ordered[0], ordered[-1]
    if np.array_equal(first.sides, second.sides) or not _holds(second, point, strictly=strictly):
        return first

    as_sides, as_pairs = (second, first) if reading.is_pairs else (first, second)
    both = (
        f"{name}={value!r} has two readings. As (low, high) it is {_sides(as_sides)}; as "
        f"(min, max) pairs it is {_sides(as_pairs)}."
    )
    advice = f"To be unambiguous, write {name}={_as_code(as_sides)} or {name}={_as_code(as_pairs)}."
    is_written_as_sides = reading.is_as_written and not reading.is_pairs

    if not _holds(first, point, strictly=strictly):
        # A None next to a number is an infinite bound on that side, and rules out pairs.
        if is_written_as_sides and any(side.count(None) == 1 for side in value):
            return first
        if reading.is_as_written:
            warn(
                f"{both} Only {_as_code(second)} holds the equilibrium, so it is used. If you "
                "meant that, write it in this form. Otherwise choose another equilibrium."
            )
        return second
    if is_written_as_sides:
        return first
    # A list of tuples is the usual way to write one-sided limits.
    has_open_end = not np.isfinite(first.sides).all()
    if reading.is_as_written and (name == "state_bounds" or has_open_end):
        warn(f"{both} It is taken as pairs. {advice}")
        return first
    raise AmbiguousBoxError(f"{both} {advice}", name, (as_sides, as_pairs))


def _as_box(reading: Reading, name: str, size: int, *, finite: bool) -> Box:
    box = Box(
        as_vector(reading.low, size, name, finite=finite),
        as_vector(reading.high, size, name, finite=finite),
    )
    if not (box.low < box.high).all():
        raise ValueError(
            f"{name} must be (low, high) with low < high in every entry; got {_sides(box)}."
        )
    return box


def _holds(box: Box, point: Array, *, strictly: bool = False) -> bool:
    """Return whether the box contains `point`. An entry that is NaN counts as inside."""
    if strictly:
        return not ((point <= box.low) | (point >= box.high)).any()
    return not ((point < box.low) | (point > box.high)).any()


def _check_holds(box: Box, name: str, point: Array, kind: str) -> None:
    if not _holds(box, point):
        raise ValueError(
            f"{name} must hold the equilibrium {kind} {brief(point)}; got {_sides(box)}. "
            f"Widen {name}, or choose another equilibrium." + f" {FOR_NEAREST}" * (name != "domain")
        )


def _sides(box: Box) -> str:
    return f"low = {brief(box.low)}, high = {brief(box.high)}"


def _as_code(box: Box) -> str:
    """Format a box as ([lows], [highs]), in text that can be pasted into code."""
    low, high = ([float(end) if np.isfinite(end) else None for end in side] for side in box.sides)
    return f"({low}, {high})"
