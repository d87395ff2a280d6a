"""Time limits and progress updates for long computations.

Every loop that may run for long calls `tick`. Deadlines are values of ``time.monotonic``.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple, TypeVar

Result = TypeVar("Result")
# A batch is sized to take only a fraction of the time left, since its speed varies. The first,
# trial batch gets a smaller fraction still.
_SAFETY_FACTOR, _TRIAL_FRACTION = 0.7, 0.4


class OutOfTime(BaseException):
    """The time limit has passed.

    Like KeyboardInterrupt, it is not an Exception, so that handlers for model errors let it pass.
    """


class _Watch(NamedTuple):
    deadline: float
    on_tick: Callable[[], object] | None


_NO_WATCH = _Watch(math.inf, None)
_watch = ContextVar("watch", default=_NO_WATCH)


def tick() -> None:
    deadline, on_tick = _watch.get()
    if on_tick is not None:
        on_tick()
    if time.monotonic() > deadline:
        raise OutOfTime


def seconds_left() -> float:
    return _watch.get().deadline - time.monotonic()


@contextmanager
def watch(seconds: float = math.inf, on_tick: Callable[[], object] | None = None) -> Iterator[None]:
    """Make `tick` raise OutOfTime after `seconds`, or at an enclosing deadline if sooner."""
    outer = _watch.get()
    deadline = min(outer.deadline, time.monotonic() + seconds)
    token = _watch.set(_Watch(deadline, on_tick or outer.on_tick))
    try:
        yield
    finally:
        _watch.reset(token)


def attempt(work: Callable[[], Result], fraction: float = 1.0) -> Result | None:
    """Return the result of `work`, or None if it takes more than that fraction of the time left."""
    try:
        with watch(fraction * seconds_left()):
            return work()
    except OutOfTime:
        return None


def paced(
    work: Callable[[slice], list[Result]], count: int, *, fraction: float, seconds_each: float
) -> list[Result]:
    """Return the results for as many of `count` rows as fit in a fraction of the time left.

    `seconds_each` is an initial estimate of the time per row. Without a time limit, all rows are
    processed in one batch.
    """
    results: list[Result] = []
    with watch(fraction * seconds_left()):
        while len(results) < count:
            # The first batch is a trial, which leaves time for a smaller one if the estimate was
            # wrong.
            batch_fraction = 1.0 if results or count == 1 else _TRIAL_FRACTION
            began, fitting = (
                time.monotonic(),
                _SAFETY_FACTOR * batch_fraction * seconds_left() / seconds_each,
            )
            if results and fitting < max(1.0, len(results) / 4):
                break
            size = int(min(max(fitting, 1), count))
            rows = slice(len(results), len(results) + size)
            part = attempt(partial(work, rows), batch_fraction if size > 1 else 1.0)
            if part is None and (results or size == 1):
                break
            results += part or []
            seconds_each = (time.monotonic() - began + 1e-9) / (len(part) if part else size / 4)
    return results
