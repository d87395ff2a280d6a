"""Functions that Numba compiles on their first call, so that importing sdreml does not load it.

A kernel is plain loops over arrays that its caller has allocated. Numba's cache notices only
changes in a kernel's own file, so a kernel calls no kernel of another file, and reads no imported
constant.
"""

import math
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, update_wrapper
from pathlib import Path
from typing import Any, cast

import numpy as np

from .validation import Array

_NOTICE = "Compiling sdreml's kernels. This takes some seconds, and is needed only once."
# A multiplication and an addition may be fused, but nothing is reordered.
_ONLY_IN_KERNELS = {"no_cpython_wrapper": True, "fastmath": {"contract"}}


class Kernel:
    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self.function, self._options = function, options
        update_wrapper(self, function)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._compiled(*arguments, **named)

    @cached_property
    def _compiled(self) -> Any:
        import numba

        # Kernels allocate nothing, so they can do without reference counts, which are slow.
        options: dict[str, Any] = dict(nogil=True, error_model="numpy", _nrt=False)
        options |= dict(no_cfunc_wrapper=True, **self._options)
        try:
            # The cache files are named after this. Those of another version may not even load.
            self.function.__qualname__ = f"{self.function.__name__}_{_version_of(self.function)}"
            return numba.njit(self.function, **options)
        except (OSError, RuntimeError):  # there is no source file, or no writable cache folder
            options["cache"] = False
            return numba.njit(self.function, **options)

    @property
    def _numba_type_(self) -> Any:
        """Numba asks for this when one kernel calls another."""
        from numba.core.types import Dispatcher

        return Dispatcher(self._compiled)


def _version_of(function: Callable[..., Any]) -> str:
    """Return a digest of the function's file, and of the fields of the records that it may take."""
    records = [
        (name, own._fields) for name, own in function.__globals__.items() if hasattr(own, "_fields")
    ]
    source = Path(function.__code__.co_filename).read_bytes()
    return f"{zlib.crc32(source + repr(records).encode()):08x}"


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function as a kernel."""
    return cast(Callable[..., Any], Kernel(function, cache=True))


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that only kernels call."""
    return cast(Callable[..., Any], Kernel(function, **_ONLY_IN_KERNELS))


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a subroutine of an inner loop. Inlining makes it faster, and slower to compile."""
    return cast(Callable[..., Any], Kernel(function, forceinline=True, **_ONLY_IN_KERNELS))


def aligned(*shape: int) -> Array:
    """Return an empty array that begins on a cache line, which speeds up vector instructions."""
    size = math.prod(shape)
    buffer = np.empty(size + 8)
    first = -buffer.__array_interface__["data"][0] % 64 // 8
    return buffer[first : first + size].reshape(shape)


@contextmanager
def compile_notice(verbose: bool) -> Iterator[None]:
    """With `verbose`, say so once if a kernel is not in the cache and has to be compiled."""
    if not verbose:
        yield
        return
    from numba.core import event

    class Notice(event.Listener):
        was_given = False

        def on_start(self, _: object) -> None:
            if not self.was_given:
                print(_NOTICE, file=sys.stderr)
            self.was_given = True

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Notice()):
        yield
