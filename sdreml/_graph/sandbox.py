"""A copy of a user's function that can run on symbols.

``math.sin`` needs a float, and so does an entry of ``np.zeros(n)``. Patching them would affect
every thread. So the function's code is run in another namespace instead, in which each global name,
closure variable and attribute resolves to a proxy. The originals are never modified.
"""

import array
import builtins
import collections
import contextlib
import copy
import enum
import functools
import inspect
import io
import logging
import queue
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .arrays import StandIn, promote
from .classes import Classes, can_be_copied
from .functions import REPLACEMENTS
from .handlers import unwatched
from .stand_ins import Library, Sink, Sparse, is_instance, is_library
from .symbols import Symbol

# Larger arrays and containers are data, whose entries are left as they are.
_MAX_ENTRIES = 10**5
_CONTAINERS = (dict, list, tuple, set, collections.deque, array.array, bytearray)
_SINKS = (logging.Logger, logging.LoggerAdapter, queue.Queue, queue.SimpleQueue, io.IOBase)


class Sandbox:
    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._classes = Classes(self.translate)
        self._builtins = {
            **vars(builtins),
            **{name: Library(getattr(builtins, name)) for name in ("float", "min", "max")},
            "isinstance": is_instance,
            "print": lambda *arguments, **options: None,
            "__import__": lambda *args, **options: self.translate(__import__(*args, **options)),
        }

    def translate(self, value: Any) -> Any:
        """Return the object that replaces `value` inside the sandbox."""
        if id(value) not in self._copies:
            # The original is kept, so that its id is not used again.
            self._copies[id(value)] = value, value
            with unwatched():
                self._copies[id(value)] = value, self._stand_in(value)
        return self._copies[id(value)][1]

    def _stand_in(self, value: Any) -> Any:
        if getattr(type(value), "accepts_symbols", False) or isinstance(value, enum.Enum):
            return value
        if isinstance(value, np.ndarray):
            return promote(value.copy()) if value.size <= _MAX_ENTRIES else value
        if isinstance(value, Symbol):
            return value
        if scipy.sparse.issparse(value):
            return Sparse(value)
        if isinstance(value, _CONTAINERS):
            return self._container(value)
        if isinstance(value, functools.partial):
            parts = self.translate((value.func, *value.args))
            return functools.partial(*parts, **self.translate(value.keywords))
        if isinstance(value, types.MethodType) and not is_library(value.__func__):
            return types.MethodType(self.translate(value.__func__), self.translate(value.__self__))
        if isinstance(value, types.FunctionType) and not is_library(value):
            return self._function(value)
        if isinstance(value, type):
            return Library(value) if value in REPLACEMENTS else self._class(value)
        if value is np.r_ or value is np.c_:
            return Library(value)
        if isinstance(value, types.ModuleType | types.SimpleNamespace):
            return _Object(value, self)
        if not is_library(value):
            return self._instance(value)
        if isinstance(value, _SINKS):
            return Sink()
        return Library(value) if callable(value) else value

    def _class(self, original: type) -> type:
        if is_library(original) or not can_be_copied(original):
            return original
        copied = self._classes.empty_copy(original)
        # Register the copy first, since its members may refer back to it.
        self._copies[id(original)] = original, copied
        self._classes.fill(copied, original, keep=is_library)
        return copied

    def _instance(self, original: Any) -> Any:
        kind = self.translate(type(original))
        if kind is not type(original):
            with contextlib.suppress(TypeError):  # it derives from a built-in or extension type
                return self._classes.with_attributes(object.__new__(kind), original)
        return _Object(original, self)

    def _container(self, value: Any) -> Any:
        """Copy a container, since it may be modified. A large one keeps its original items."""
        translate = self.translate if len(value) <= _MAX_ENTRIES else lambda item: item
        kind = self.translate(type(value))
        if isinstance(value, tuple):
            items = [translate(item) for item in value]
            return tuple.__new__(kind, items) if hasattr(value, "_fields") else tuple(items)
        if kind is type(value):
            new = copy.copy(value)
        else:
            new = self._classes.with_attributes(kind.__new__(kind), value)
        # Register the copy first, since its items may refer back to it.
        self._copies[id(value)] = value, new
        if isinstance(value, dict):
            for key, item in value.items():
                new[key] = translate(item)
        elif isinstance(value, list | collections.deque):
            new.clear()
            new.extend(translate(item) for item in value)
        return new

    def _function(self, original: types.FunctionType) -> types.FunctionType:
        cells = original.__closure__ or ()
        new_cells = tuple(types.CellType() for _ in cells)
        names = _Names(original.__globals__, self.translate, __builtins__=self._builtins)
        function = types.FunctionType(original.__code__, names, closure=new_cells)
        # Register the copy first, since its defaults and closure may refer back to it.
        self._copies[id(original)] = original, function
        function.__dict__.update(self.translate(vars(original)) if vars(original) else {})
        function.__defaults__ = self.translate(original.__defaults__)
        function.__kwdefaults__ = self.translate(original.__kwdefaults__)
        for new_cell, cell in zip(new_cells, cells):
            if cell != types.CellType():
                new_cell.cell_contents = self.translate(cell.cell_contents)
        return function


class _Names(dict):
    """A function's globals, translated on first use."""

    def __init__(
        self, original: dict[str, Any], translate: Callable[[Any], Any], **overrides: Any
    ) -> None:
        super().__init__(
            overrides, **{name: original.get(name) for name in ("__name__", "__package__")}
        )
        self._original, self._translate = original, translate

    def __missing__(self, name: str) -> Any:
        return self._translate(self._original[name])


class _Object(StandIn):
    """A proxy for a module or a user's object. Assignments do not reach the original."""

    def __init__(self, original: Any, sandbox: Sandbox) -> None:
        self.unwrapped, self._sandbox = original, sandbox

    def __getattr__(self, name: str) -> Any:
        found = inspect.getattr_static(self.unwrapped, name, None)
        if isinstance(found, property):
            return self._sandbox.translate(found.fget)(self)
        return self._sandbox.translate(getattr(self.unwrapped, name))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__getattr__("__call__")(*arguments, **options)

    def __getitem__(self, key: Any) -> Any:
        return self.__getattr__("__getitem__")(key)
