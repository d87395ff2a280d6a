"""Trace a user's function, and check the graph against it."""

import traceback
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._utils import Array, brief
from .derivatives import jacobian
from .handlers import Raised, Watch
from .limits import Derivative
from .program import Program
from .sandbox import Sandbox
from .symbols import Untraceable

# Above this size, tracing takes seconds, and a vectorised function is the better choice.
_MAX_TRACED_NODES = 100_000
# The relative error allowed in the graph's values, since it may sum in another order.
_TOLERANCE = 1e-9
# Finite-difference steps, on both sides. Their results are trusted if they agree to this fraction.
_STEPS, _CLEAR = (1e-6, -1e-6, 1e-7), 1e-3
#: Calls a function, or its copy, on one row.
Call = Callable[[Callable[..., Any], Any], Any]
_PACKAGE_FOLDER = Path(__file__).parents[1]


def trace(
    function: Callable[..., Any],
    call: Call,
    points: Array,
    expected: Array,
) -> Program:
    """Return the graph of ``call(function, row)``, or raise Untraceable.

    `expected` (N, outputs) holds the function's values at `points`, with NaN where it is undefined.
    """
    program = record(function, call, points.shape[1], points)
    found = program(points)
    for row, entry in np.argwhere(differs(found, expected, _TOLERANCE))[:1]:
        raise Untraceable(mismatch(found[row], expected[row], points[row], entry))
    return program


def record(
    function: Callable[..., Any], call: Call, n_inputs: int, points: Iterable[Array] = ()
) -> Program:
    """Return the graph without checking its values.

    The function may catch an exception only if it catches the very same one at all `points`.
    """
    watch = Watch(fatal=Untraceable)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            on_row = partial(call, Sandbox().translate(function))
            program = Program.record(
                lambda row: watch.run(partial(on_row, row)), n_inputs, _MAX_TRACED_NODES
            )
        except Exception as error:  # the user's code may fail in any way on symbols
            raise Untraceable(_explain(error)) from None
        usual = _always_raised(function, call, points) if watch.raised else set()
    for raised in watch.raised:
        if raised not in usual:
            raise Untraceable(_explain_caught(raised))
    if watch.doubts:
        raise Untraceable(watch.doubts[0])
    return program


def _always_raised(
    function: Callable[..., Any], call: Call, points: Iterable[Array]
) -> set[Raised]:
    """Return the exceptions that the function catches at every point where it has a value."""
    found = []
    for point in points:
        watch = Watch(fatal=Untraceable)
        with suppress(Exception):  # outside the box, a model may raise any exception
            watch.run(partial(call, function, point.copy()))
            found.append(set(watch.raised))
    return set.intersection(*found) if found else set()


def _explain_caught(raised: Raised) -> str:
    where = f"at line {raised.line} of {raised.code.co_name}"
    if issubclass(raised.kind, Untraceable):
        return f"{where}, {raised.message}"
    return (
        f"{where}, tracing raises {raised.kind.__name__}({raised.message!r}), which the function "
        "catches, so a graph would record the wrong branch. Write that step with NumPy or math "
        "functions; for a lookup table, use np.interp"
    )


def differs(found: Array, expected: Array, tolerance: float) -> Array:
    """Mark the entries at which the function is finite and the graph disagrees with it."""
    is_known = np.isfinite(expected)
    values = np.where(is_known, np.abs(expected), 0.0)
    floor = np.median(values, axis=0) + 1e-5 * np.median(values.max(axis=1))
    with np.errstate(all="ignore"):
        return is_known & ~(np.abs(found - expected) <= tolerance * (values + floor))


def mismatch(found: Array, expected: Array, point: Array, entry: int) -> str:
    return (
        f"its graph gives {found[entry]:.9g} in entry {entry} at {brief(point)}, but the function "
        f"gives {expected[entry]:.9g}. Either it treats symbolic and numerical arguments "
        "differently, for example by testing their type, or it is not a pure function of its "
        "arguments"
    )


@np.errstate(all="ignore")
def check_slopes(program: Program, function: Callable[[Array], Array], points: Array) -> None:
    """Check the graph's derivative in a random direction at each point, by finite differences.

    Only entries whose finite differences agree with each other are compared.
    """
    width, spread = points.shape[1], np.median(np.abs(points - np.median(points, axis=0)), axis=0)
    directions = spread * np.random.default_rng(0).uniform(0.5, 1.5, points.shape)
    line = Program.record(
        lambda w: program.substitute(w[:width] + w[-1] * w[width:-1]), 2 * width + 1
    )
    by_distance = Derivative(line, lambda y, w: jacobian(y, [w[-1]]), np.eye(2 * width + 1)[-1])
    claimed = by_distance(np.column_stack([points, directions, np.zeros(len(points))]))

    values = function(points)
    slopes = np.array([(function(points + h * directions) - values) / h for h in _STEPS])
    size = np.abs(slopes).max(axis=0)
    is_clear = (np.ptp(slopes, axis=0) < _CLEAR * size) & (size > _CLEAR * np.abs(values))
    is_clear &= size > _CLEAR * np.nan_to_num(size, posinf=0).max()
    for row, entry in np.argwhere(is_clear & ~(np.abs(claimed - slopes[0]) < 10 * _CLEAR * size))[
        :1
    ]:
        raise Untraceable(
            f"its graph has the derivative {claimed[row, entry]:.6g} in entry {entry} at "
            f"{brief(points[row])}, but finite differences give {slopes[0, row, entry]:.6g}. "
            "Write that entry without terms whose jumps or poles cancel each other"
        )


def _explain(error: BaseException) -> str:
    cause = error if isinstance(error, Untraceable) else error.__cause__ or error.__context__
    reason = (
        str(cause)
        if isinstance(cause, Untraceable)
        else f"it raised {error!r} during tracing. Write that step with NumPy or math functions"
    )
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if _PACKAGE_FOLDER not in Path(frame.filename).parents
        and "numpy" not in Path(frame.filename).parts
    ]
    return f"at line {frames[-1].lineno} of {frames[-1].name}, {reason}" if frames else reason
