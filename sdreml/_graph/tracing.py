"""Trace a user's function, and check the graph against it."""

import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._utils import Array, brief
from .program import Program
from .sandbox import Sandbox
from .symbols import Untraceable

# Beyond this, tracing takes seconds, and a function written for stacks is the better way.
_MOST_TRACED_NODES = 100_000
# The graph may differ by this share of a value, as the order of its sums does.
_TOLERANCE = 1e-9
_OWN_FOLDER = Path(__file__).parents[1]


def trace(
    function: Callable[..., Any],
    call: Callable[[Callable[..., Any], Any], Any],
    points: Array,
    expected: Array,
) -> Program:
    """Return the graph of ``call(function, row)``, or raise Untraceable.

    `expected` (N, outputs) holds the function's own values at `points`, and NaN where it has none.
    """
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            copy = Sandbox().translate(function)
            program = Program.record(
                lambda row: call(copy, row), points.shape[1], _MOST_TRACED_NODES
            )
    except Exception as error:  # the user's code may fail in any way on symbols
        raise Untraceable(_explain(error)) from None

    found, is_known = program(points), np.isfinite(expected)
    values = np.where(is_known, np.abs(expected), 0.0)
    floor = np.median(values, axis=0) + 1e-5 * np.median(values.max(axis=1))
    allowed = _TOLERANCE * (values + floor)
    with np.errstate(all="ignore"):
        wrong = is_known & ~(np.abs(found - expected) <= allowed)
    for row, entry in np.argwhere(wrong)[:1]:
        raise Untraceable(
            f"its graph gives {found[row, entry]:.9g} in entry {entry} at {brief(points[row])}, "
            f"and the function {expected[row, entry]:.9g}. It must depend on its arguments alone, "
            "and treat any kind of number alike"
        )
    return program


def _explain(error: BaseException) -> str:
    cause = error if isinstance(error, Untraceable) else error.__cause__ or error.__context__
    reason = (
        str(cause)
        if isinstance(cause, Untraceable)
        else f"it raised {error!r} on symbols. Write that step with plain NumPy or math functions"
    )
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if _OWN_FOLDER not in Path(frame.filename).parents
        and "numpy" not in Path(frame.filename).parts
    ]
    return f"at line {frames[-1].lineno} of {frames[-1].name}, {reason}" if frames else reason
