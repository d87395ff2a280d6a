"""Threads and memory."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

_lock = threading.Lock()
_holders: list[Any] = []


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run BLAS on one thread: faster on small matrices, and the same bits in every worker."""
    # The limit is process-wide, so the first thread in sets it and the last one out lifts it.
    with _lock:
        _holders.append(_holders[0] if _holders else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()


def check_fits_in_memory(n_floats: int, request: str, remedy: str) -> None:
    """Refuse a float64 result that is larger than the free memory."""
    if n_floats < 2**23:
        return
    import psutil

    free = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, int(Path(path).read_text()))
    if 8 * n_floats > free:
        raise MemoryError(
            f"The result for {request} needs {8 * n_floats / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:,.1f} GB are free. {remedy}"
        )


def row_slices(n_rows: int, floats_per_row: int, budget: int = 2**20) -> list[slice]:
    """Cut rows into runs of about `budget` numbers each."""
    step = max(1, budget // max(1, floats_per_row))
    return [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]
