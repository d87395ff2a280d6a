"""Limit BLAS threads, and split rows into batches that bound the working memory."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: list[Any] = []


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run BLAS on one thread: faster on small matrices, and the same bits in every worker."""
    # The limit is process-wide, so the first thread to enter sets it and the last to leave lifts
    # it.
    with _lock:
        _holders.append(_holders[0] if _holders else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()


def row_slices(n_rows: int, floats_per_row: int, budget: int = 2**20) -> list[slice]:
    """Split rows into batches of about `budget` numbers each."""
    step = max(1, budget // max(1, floats_per_row))
    return [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]
