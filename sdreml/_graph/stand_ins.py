"""Proxies for library functions and objects inside a traced function."""

import inspect
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .arrays import StandIn, SymbolArray, check_dtype, demote, has_symbols, plain, promote
from .functions import REPLACEMENTS
from .handlers import LIBRARIES
from .symbols import Symbol, Untraceable

# The libraries that work on object arrays, as long as they do not branch on an entry.
_TOLERANT = ("numpy", "functools", "_functools", "_operator", "itertools", "copy")
_REDUCTIONS = (np.sum, np.prod, np.max, np.min, np.mean, np.any, np.all, np.cumsum)


class Sink:
    """A proxy for a logger, a queue or a file. It discards writes, and refuses reads.

    The original must never receive a symbol.
    """

    def __getattr__(self, name: str) -> Callable[..., None]:
        if name.startswith(("get", "read", "is", "empty", "qsize")):
            raise Untraceable("it reads from a queue, a file or a logger. Keep it a pure function")
        return lambda *arguments, **options: None


class Sparse(StandIn):
    """A SciPy sparse matrix, which on symbols multiplies as a dense one does."""

    __array_ufunc__ = None

    def __init__(self, original: Any) -> None:
        self.unwrapped = original

    def __matmul__(self, other: Any) -> Any:
        if not has_symbols(other):
            return _outcome(self.unwrapped @ demote(other))
        entries, other = self.unwrapped.tocoo(), plain(other)
        product = np.full((entries.shape[0], *other.shape[1:]), 0.0, object)
        for i, j, entry in zip(entries.row, entries.col, entries.data.tolist()):
            product[i] = product[i] + entry * other[j]
        return promote(product)

    dot = __matmul__

    def __rmatmul__(self, other: Any) -> Any:
        return (self.T @ (other.T if isinstance(other, Sparse) else promote(plain(other)).T)).T

    def __mul__(self, other: Any) -> Any:
        if isinstance(self.unwrapped, scipy.sparse.spmatrix) and np.ndim(other):
            return self @ other
        return (
            self.toarray() * other
            if has_symbols(other)
            else _outcome(self.unwrapped * demote(other))
        )

    def __rmul__(self, other: Any) -> Any:
        is_product = isinstance(self.unwrapped, scipy.sparse.spmatrix) and np.ndim(other)
        return other @ self if is_product else self * other

    def __add__(self, other: Any) -> Any:
        return (
            self.toarray() + other
            if has_symbols(other)
            else _outcome(self.unwrapped + demote(other))
        )

    __radd__ = __add__

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.unwrapped, name)
        return Library(found) if callable(found) else _outcome(found)


def _outcome(value: Any) -> Any:
    return Sparse(value) if scipy.sparse.issparse(value) else promote(value)


def _on_numbers(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Call a function on float copies, and preserve its in-place writes and returned views."""
    copies = demote(arguments)
    result = function(*copies, **{name: demote(value) for name, value in options.items()})
    for given, copied in zip(arguments, copies):
        if isinstance(given, SymbolArray):
            if isinstance(result, np.ndarray) and np.may_share_memory(result, copied):
                options.pop("dtype", None)
                is_same = result is copied
                return given if is_same else promote(function(*arguments, **options))
            if not np.array_equal(copied, demote(given), equal_nan=True):
                given[...] = copied
    return _outcome(result)


class Library(StandIn):
    """A proxy that calls a library function on numbers, and its replacement on symbols."""

    def __init__(self, original: Any) -> None:
        self.unwrapped = original

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        function = self.unwrapped
        arguments = tuple(list(item) if inspect.isgenerator(item) else item for item in arguments)
        if not has_symbols([arguments, list(options.values())]) and "out" not in options:
            return _on_numbers(function, arguments, options)
        if function.__hash__ and function in REPLACEMENTS:
            return promote(REPLACEMENTS[function](*arguments, **options))
        check_dtype(options.pop("dtype", None))
        if isinstance(getattr(function, "__self__", function), np.ufunc) or function in _REDUCTIONS:
            arguments = (promote(plain(arguments[0])), *arguments[1:])
        elif _package(function) not in _TOLERANT:
            name = getattr(function, "__qualname__", type(function).__name__)
            raise Untraceable(f"it passes the state to {name}. Write that step in NumPy")
        return promote(function(*arguments, **options))

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.unwrapped, name)
        return Library(found) if callable(found) else found

    def __getitem__(self, items: Any) -> Any:
        """Support ``np.r_`` and ``np.c_``."""
        return promote(self.unwrapped[items])


def is_instance(value: Any, kinds: Any) -> bool:
    value = 0.0 if isinstance(value, Symbol) else value
    return isinstance(value.unwrapped if isinstance(value, StandIn) else value, demote(kinds))


def _package(value: Any) -> str:
    owner = getattr(value, "__self__", None)
    if isinstance(owner, np.ufunc):
        return "numpy"
    module = getattr(value, "__module__", None) or type(value).__module__
    return str(module).partition(".")[0]


def is_library(value: Any) -> bool:
    if isinstance(value, types.FunctionType) and not value.__module__:
        return False  # made by exec, as SymPy's lambdify does
    return isinstance(value, np.ufunc) or _package(value) in LIBRARIES
