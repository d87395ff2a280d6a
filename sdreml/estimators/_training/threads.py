"""Train small networks on one thread.

A second thread saves under 5 % of the time, and slows training several-fold on a busy machine.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

# More threads help only if the number of weights times the batch size is at least this.
_LARGE_WORK = 2**25

_lock = threading.Lock()
_settings: list[int] = []


@contextmanager
def suitable_threads(network: torch.nn.Module, batch_size: int) -> Iterator[None]:
    if batch_size * sum(part.numel() for part in network.parameters()) >= _LARGE_WORK:
        yield
        return
    # Record the user's setting only once: an overlapping fit would read the limit of 1 instead.
    with _lock:
        _settings.append(_settings[0] if _settings else torch.get_num_threads())
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            torch.set_num_threads(_settings.pop())
