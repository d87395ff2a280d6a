"""Train small networks on one thread.

A second thread gains them under 5 %, and makes them several times slower if anything else runs.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

# Weights times rows of a batch, from which further threads pay.
_LARGE_WORK = 2**25

_lock = threading.Lock()
_settings: list[int] = []


@contextmanager
def suitable_threads(network: torch.nn.Module, batch_size: int) -> Iterator[None]:
    if batch_size * sum(part.numel() for part in network.parameters()) >= _LARGE_WORK:
        yield
        return
    # A fit that overlaps another would take that one's limit for the user's setting.
    with _lock:
        _settings.append(_settings[0] if _settings else torch.get_num_threads())
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            torch.set_num_threads(_settings.pop())
