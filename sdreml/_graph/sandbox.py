"""A copy of a user's function that can run on symbols.

``math.sin`` needs a float, and so does an entry of ``np.zeros(n)``. Patching them would change
NumPy for every thread. So the function's code is given other surroundings instead, in which each
global name, closure and attribute leads to a stand-in. The originals are only read.
"""

import builtins
import enum
import functools
import inspect
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import StandIn, check_dtype, demote, has_symbols, plain, promote
from .functions import REPLACEMENTS
from .symbols import Symbol, Untraceable

# Code of these is called as it is. All other Python code is copied.
_LIBRARIES = {"numpy", "scipy", "pandas", "torch", "jax", "casadi", *sys.stdlib_module_names}
# Of those, these work on object arrays, as far as they do not branch.
_TOLERANT = ("numpy", "functools", "_functools", "_operator", "itertools", "copy")
# Larger arrays and containers are data, whose entries are left as they are.
_MOST_ENTRIES = 10**5


class Sandbox:
    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._builtins = {
            **vars(builtins),
            **{name: _Library(getattr(builtins, name)) for name in ("float", "min", "max")},
            "isinstance": _is_instance,
            "__import__": lambda *args, **options: self.translate(__import__(*args, **options)),
        }

    def translate(self, value: Any) -> Any:
        """Return what stands for `value` inside the copy."""
        if id(value) not in self._copies:
            # The original is kept, so that its id is not used again.
            self._copies[id(value)] = value, value
            self._copies[id(value)] = value, self._stand_in(value)
        return self._copies[id(value)][1]

    def _stand_in(self, value: Any) -> Any:
        if getattr(type(value), "accepts_symbols", False) or isinstance(value, enum.Enum):
            return value
        if isinstance(value, np.ndarray):
            return promote(value.copy()) if value.size <= _MOST_ENTRIES else value
        if isinstance(value, dict | list | tuple):
            return self._container(value)
        if isinstance(value, functools.partial):
            parts = self.translate((value.func, *value.args))
            return functools.partial(*parts, **self.translate(value.keywords))
        if isinstance(value, types.MethodType) and not _is_library(value.__func__):
            return types.MethodType(self.translate(value.__func__), self.translate(value.__self__))
        if isinstance(value, types.FunctionType) and not _is_library(value):
            return self._function(value)
        if isinstance(value, type):
            return _Library(value) if value in REPLACEMENTS else value
        if value is np.r_ or value is np.c_:
            return _Library(value)
        if isinstance(value, types.ModuleType | types.SimpleNamespace) or not _is_library(value):
            return _Object(value, self)
        return _Library(value) if callable(value) else value

    def _container(self, value: Any) -> Any:
        if len(value) > _MOST_ENTRIES or (hasattr(value, "__dict__") and isinstance(value, dict)):
            return value
        if isinstance(value, dict):
            return {key: self.translate(item) for key, item in value.items()}
        items = [self.translate(item) for item in value]
        kind = type(value) if type(value) in (list, tuple) else tuple
        return getattr(value, "_make", kind)(items)

    def _function(self, original: types.FunctionType) -> types.FunctionType:
        cells = original.__closure__ or ()
        new_cells = tuple(types.CellType() for _ in cells)
        names = _Names(original.__globals__, self.translate, __builtins__=self._builtins)
        function = types.FunctionType(original.__code__, names, closure=new_cells)
        # Before its surroundings, which may lead back to it.
        self._copies[id(original)] = original, function
        function.__defaults__ = self.translate(original.__defaults__)
        function.__kwdefaults__ = self.translate(original.__kwdefaults__)
        for new_cell, cell in zip(new_cells, cells):
            if cell != types.CellType():
                new_cell.cell_contents = self.translate(cell.cell_contents)
        return function


class _Names(dict):
    """A function's globals, translated as they are asked for."""

    def __init__(
        self, original: dict[str, Any], translate: Callable[[Any], Any], **own: Any
    ) -> None:
        super().__init__(own, **{name: original.get(name) for name in ("__name__", "__package__")})
        self._original, self._translate = original, translate

    def __missing__(self, name: str) -> Any:
        return self._translate(self._original[name])


class _Object(StandIn):
    """A module, or an object of the user's. What is assigned to it stays here."""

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


class _Library(StandIn):
    """A library's function: itself on plain numbers, and its replacement on symbols."""

    def __init__(self, original: Any) -> None:
        self.unwrapped = original

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        function = self.unwrapped
        arguments = tuple(list(item) if inspect.isgenerator(item) else item for item in arguments)
        if not has_symbols([arguments, list(options.values())]) and "out" not in options:
            plain_options = {name: demote(value) for name, value in options.items()}
            return promote(function(*demote(arguments), **plain_options))
        if function.__hash__ and function in REPLACEMENTS:
            return promote(REPLACEMENTS[function](*arguments, **options))
        check_dtype(options.pop("dtype", None))
        if isinstance(function, np.ufunc) or function in (np.sum, np.prod, np.max, np.min, np.mean):
            arguments = (promote(plain(arguments[0])), *arguments[1:])
        elif _package(function) not in _TOLERANT:
            name = getattr(function, "__qualname__", type(function).__name__)
            raise Untraceable(f"it passes the state to {name}. Write that step in NumPy")
        return promote(function(*arguments, **options))

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.unwrapped, name)
        return _Library(found) if callable(found) else found

    def __getitem__(self, items: Any) -> Any:
        """Serves ``np.r_`` and ``np.c_``."""
        return promote(self.unwrapped[items])


def _is_instance(value: Any, kinds: Any) -> bool:
    value = 0.0 if isinstance(value, Symbol) else value
    return isinstance(value.unwrapped if isinstance(value, StandIn) else value, demote(kinds))


def _package(value: Any) -> str:
    owner = getattr(value, "__self__", None)
    if isinstance(owner, np.ufunc):
        return "numpy"
    module = getattr(value, "__module__", None) or type(value).__module__
    return str(module).partition(".")[0]


def _is_library(value: Any) -> bool:
    if isinstance(value, types.FunctionType) and not value.__module__:
        return False  # made by exec, as SymPy's lambdify does
    return isinstance(value, np.ufunc) or _package(value) in _LIBRARIES
