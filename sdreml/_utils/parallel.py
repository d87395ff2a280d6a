"""Ordered parallel work through joblib, and its progress bar."""

import itertools
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Integral
from typing import Any, Self, TypeVar, cast

from .deadline import OutOfTime, seconds_left, tick, watch
from .resources import one_blas_thread

Item = TypeVar("Item")
Result = TypeVar("Result")


def check_n_jobs(n_jobs: object) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be None, a number of workers, or -1 for all cores; got {n_jobs!r}."
        )


def map_in_order(
    function: Callable[[Item], Result], items: Iterable[Item], n_jobs: int | None
) -> Iterator[Result]:
    """Yield the results in order as they arrive, to save memory. BLAS gets one thread per job."""
    if n_jobs == 1:
        return (_on_one_thread(function, item) for item in items)
    # Workers may be on other machines, so the deadline is given in wall-clock time.
    work = partial(_in_worker, function, time.time() + seconds_left())
    return _unless_late(run_jobs(work, items, n_jobs, "generator"))


def _in_worker(function: Callable[[Item], Result], deadline: float, item: Item) -> list[Result]:
    """Return [result], or [] after the deadline. Raising would make joblib kill its workers."""
    with watch(deadline - time.time()), suppress(OutOfTime):
        tick()
        return [_on_one_thread(function, item)]
    return []


def _unless_late(outcomes: Iterator[list[Result]]) -> Iterator[Result]:
    for outcome in outcomes:
        if not outcome:
            deque(outcomes, maxlen=0)
            raise OutOfTime
        yield outcome[0]


def run_jobs(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    n_jobs: int | None,
    return_as: str,
    **options: Any,
) -> Iterator[Result]:
    """Map through joblib, whichever backend the user has chosen."""
    from joblib import Parallel, delayed

    try:
        workers = Parallel(n_jobs, return_as=return_as, batch_size=1, **options)
    except ValueError:
        return _in_rounds(function, iter(items), n_jobs)
    return workers(delayed(function)(item) for item in items)


def _in_rounds(
    function: Callable[[Item], Result], items: Iterator[Item], n_jobs: int | None
) -> Iterator[Result]:
    """Map in batches, for a backend that cannot stream its results, such as "multiprocessing".

    That backend uses plain pickle, which cannot serialise lambdas, so cloudpickle packs the
    function.
    """
    import cloudpickle
    from joblib import Parallel, delayed, effective_n_jobs

    packed = cloudpickle.dumps(function)
    with Parallel(n_jobs) as workers:
        while batch := list(itertools.islice(items, 2 * effective_n_jobs(n_jobs))):
            yield from workers(delayed(_call_packed)(packed, item) for item in batch)


def _call_packed(packed: bytes, item: Any) -> Any:
    return pickle.loads(packed)(item)


def _on_one_thread(function: Callable[[Item], Result], item: Item) -> Result:
    with one_blas_thread():
        return function(item)


class Bar:
    """A progress bar that does nothing, with the part of tqdm's interface that is used here.

    It replaces a disabled tqdm bar, which would still start a monitor thread.
    """

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def update(self, n: int = 1) -> None:
        pass

    def set_postfix(self, values: dict[str, Any], refresh: bool = True) -> None:
        pass


def progress_bar(total: int | None, label: str, unit: str, verbose: bool) -> Bar:
    if not verbose:
        return Bar()
    from tqdm import tqdm

    return cast(Bar, tqdm(total=total, desc=label, unit=unit))
