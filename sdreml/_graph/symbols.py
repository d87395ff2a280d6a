"""Symbolic numbers that record the operations applied to them. Constants stay floats."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NoReturn, TypeAlias

import numpy as np

from .handlers import note_if_guarded
from .operations import OPERATIONS, PARTIAL

Scalar: TypeAlias = "Symbol | float"
_GUARDED = (
    "it catches an exception that some states may raise, and a graph would give NaN there. "
    "Replace the `try` by limiting the argument with np.where, np.clip or max"
)
_COMMUTATIVE = ("add", "multiply", "minimum", "maximum", "equal")


class Untraceable(Exception):
    """A function cannot be traced into a graph. The message says why, and what to change."""


class Graph:
    """An expression graph in which each distinct subexpression has one node."""

    def __init__(self, max_nodes: int) -> None:
        self.nodes: list[Symbol] = []
        self._known: dict[tuple[Any, ...], Symbol] = {}
        self._max_nodes = max_nodes
        #: Whether the function has made Python floats, whose comparisons add up as integers.
        self.has_python_floats = False

    def node(self, op: str, *arguments: Scalar) -> Symbol:
        if _can_fail(op, arguments):
            note_if_guarded(_GUARDED)
        # Zero is keyed by its text, since == does not distinguish 0.0 from -0.0.
        keys = [
            (item.number,) if isinstance(item, Symbol) else item or str(item) for item in arguments
        ]
        key = (op, frozenset(keys)) if op in _COMMUTATIVE else (op, *keys)
        if key not in self._known:
            if len(self.nodes) >= self._max_nodes:
                raise Untraceable(
                    f"it takes more than {self._max_nodes:,} operations. Write it for a stack of "
                    "states, and pass vectorized=True"
                )
            self._known[key] = Symbol(self, len(self.nodes), op, arguments)
            self.nodes.append(self._known[key])
        return self._known[key]

    def input(self, position: int) -> Symbol:
        return self.node("input", float(position))


def _can_fail(op: str, arguments: tuple[Scalar, ...]) -> bool:
    return op in PARTIAL and (op not in ("divide", "fmod") or isinstance(arguments[1], Symbol))


def as_number(item: Any) -> Scalar:
    return (
        item.node if isinstance(item, Truth) else item if isinstance(item, Symbol) else float(item)
    )


def apply(op: str, *arguments: Any) -> Scalar:
    """Return op(arguments), with constants folded and trivial operations simplified."""
    items = [item if type(item) is Symbol else as_number(item) for item in arguments]
    graph = next((item.graph for item in items if isinstance(item, Symbol)), None)
    if graph is None:
        try:
            return float(OPERATIONS[op].scalar(*items))
        except (ArithmeticError, ValueError):
            result = np.empty(())
            with np.errstate(all="ignore"):
                OPERATIONS[op].stacked(*map(np.array, items), out=result)
            return float(result)
    simpler = _simplified(op, items[0], items[-1])
    return graph.node(op, *items) if simpler is None else simpler


def _simplified(op: str, a: Scalar, b: Scalar) -> Scalar | None:
    known_a, known_b = (None if isinstance(item, Symbol) else item for item in (a, b))
    match op, known_a, known_b:
        case ("multiply" | "divide" | "gate", 0, _) | ("multiply" | "gate", _, 0):
            return 0.0
        case ("add", 0, _) | ("multiply", 1, _) | ("gate", float(), _):
            return b
        case ("add" | "subtract", _, 0) | ("multiply" | "divide" | "power", _, 1):
            return a
        case "multiply", -1, _:
            return apply("negative", b)
        case "multiply", _, -1:
            return apply("negative", a)
        case "subtract", _, _ if a is b:
            return 0.0
        case "negative", _, _ if isinstance(a, Symbol) and a.op == "negative":
            return a.arguments[0]
        case "power", _, 0:
            return 1.0
        case "power", _, 0.5:
            return apply("sqrt", a)
        case "power", _, float(exponent) if exponent in range(2, 9):
            return apply("multiply", apply("power", a, exponent - 1), a)
    return None


def where(condition: Any, if_true: Any, if_false: Any) -> Scalar:
    otherwise = apply("gate", apply("equal", condition, 0), if_false)
    return apply("add", apply("gate", condition, if_true), otherwise)


def compare(op: str, a: Any, b: Any) -> Scalar:
    return _as_truth(apply(op, a, b))


def truth(value: Any) -> Scalar:
    return value if isinstance(value, Truth) else negation(compare("equal", value, 0))


def negation(value: Any) -> Scalar:
    return compare("equal", value, 0)


def closed(op: str, a: Any, b: Any) -> Scalar:
    """Apply an operation that in NumPy maps booleans to a boolean, so that True + True is True."""
    if not all(isinstance(item, Truth | bool | np.bool_) for item in (a, b)):
        return apply(op, a, b)
    if op == "add" and any(isinstance(i, Truth) and i.graph.has_python_floats for i in (a, b)):
        raise Untraceable(
            "it adds two booleans, and True + True is 1 in NumPy but 2 in Python. Write a | b, or "
            "1.0 * a + b"
        )
    return _as_truth(apply("maximum" if op == "add" else op, a, b))


def _as_truth(value: Scalar) -> Scalar:
    return Truth(value) if isinstance(value, Symbol) else value


def remainder(a: Any, b: Any) -> Scalar:
    """Return Python's remainder, which has the sign of b."""
    r = apply("fmod", a, b)
    return r + apply("gate", apply("less", apply("multiply", r, apply("sign", b)), 0), b)


def floor_divide(a: Any, b: Any) -> Scalar:
    return apply("floor", apply("divide", a - remainder(a, b), b) + 0.5)


def nearest_integer(a: Any) -> Scalar:
    """Round to the nearest integer, with ties to even."""
    below = apply("floor", a)
    fraction, is_odd = a - below, apply("absolute", apply("fmod", below, 2))
    return below + apply("less", 0.5, fraction) + apply("equal", fraction, 0.5) * is_odd


def _operator(rule: Callable[[Any, Any], Scalar]) -> Callable[[Symbol, Any], Any]:
    def method(self: Symbol, other: Any) -> Any:
        if isinstance(other, Symbol | Real | np.bool_):
            return rule(self, other)
        if isinstance(other, list | tuple | np.ndarray):
            elementwise = np.frompyfunc(lambda item: rule(self, item), 1, 1)
            return Symbol.as_array(elementwise(np.asarray(other, object)))
        return NotImplemented

    return method


class Symbol:
    """One node of a graph: `op` applied to `arguments`, which are earlier nodes or floats."""

    __slots__ = ("arguments", "graph", "is_always_finite", "number", "op")
    #: arrays.py supplies these two, since it builds on this class.
    as_array: Callable[[Any], Any]
    __array_ufunc__: Callable[..., Any]
    shape, ndim, size, imag = (), 0, 1, 0.0

    def __init__(self, graph: Graph, number: int, op: str, arguments: tuple[Scalar, ...]) -> None:
        self.graph, self.number, self.op, self.arguments = graph, number, op, arguments
        #: Whether it is finite for all moderate inputs.
        is_bounded = op in ("less", "less_equal", "equal")
        self.is_always_finite: bool = is_bounded or (
            not _can_fail(op, arguments) and all(map(is_always_finite, arguments))
        )

    __add__ = __radd__ = _operator(lambda a, b: closed("add", a, b))
    __mul__ = __rmul__ = _operator(lambda a, b: closed("multiply", a, b))
    __and__ = __rand__ = _operator(lambda a, b: closed("multiply", a, b))
    __or__ = __ror__ = _operator(lambda a, b: closed("maximum", a, b))
    __xor__ = __rxor__ = __ne__ = _operator(lambda a, b: negation(apply("equal", a, b)))  # type: ignore[assignment]
    __sub__ = _operator(lambda a, b: apply("subtract", a, b))
    __rsub__ = _operator(lambda a, b: apply("subtract", b, a))
    __truediv__ = _operator(lambda a, b: apply("divide", a, b))
    __rtruediv__ = _operator(lambda a, b: apply("divide", b, a))
    __pow__ = _operator(lambda a, b: apply("power", a, b))
    __rpow__ = _operator(lambda a, b: apply("power", b, a))
    __mod__ = _operator(remainder)
    __rmod__ = _operator(lambda a, b: remainder(b, a))
    __floordiv__ = _operator(floor_divide)
    __rfloordiv__ = _operator(lambda a, b: floor_divide(b, a))
    __lt__ = _operator(lambda a, b: compare("less", a, b))
    __le__ = _operator(lambda a, b: compare("less_equal", a, b))
    __gt__ = _operator(lambda a, b: compare("less", b, a))
    __ge__ = _operator(lambda a, b: compare("less_equal", b, a))
    __eq__ = _operator(lambda a, b: compare("equal", a, b))  # type: ignore[assignment]

    def __neg__(self) -> Scalar:
        return apply("negative", self)

    def __abs__(self) -> Scalar:
        return apply("absolute", self)

    __invert__ = negation

    def __round__(self, ndigits: int | None = None) -> Scalar:
        return nearest_integer(self * 10.0 ** (ndigits or 0)) / 10.0 ** (ndigits or 0)

    def copy(self) -> Symbol:
        return self

    __pos__ = conjugate = squeeze = copy
    real = T = property(copy)

    def item(self) -> Symbol:
        self.graph.has_python_floats = True
        return self

    def __getattr__(self, name: str) -> Any:
        """Provide the array methods that NumPy's scalars also have."""
        if name not in ("clip", "astype", "sum", "mean", "min", "max", "round", "reshape", "ravel"):
            raise AttributeError(f"a traced number has no attribute {name!r}")
        method = getattr(Symbol.as_array(np.array([self], object)), name)
        if name in ("clip", "astype", "round"):
            return lambda *arguments, **options: method(*arguments, **options)[0]
        return method

    def __bool__(self) -> NoReturn:
        raise Untraceable(
            "it branches on the state or the input. Write the `if` as np.where(condition, a, b), "
            "or with np.clip, min or max"
        )

    def __float__(self) -> NoReturn:
        raise Untraceable(
            "it passes the state to code that needs a plain number. Write that step with NumPy or "
            "math functions; for a lookup table, use np.interp"
        )

    __int__ = __index__ = __float__


class Truth(Symbol):
    """The result of a comparison: a boolean node that has not yet been converted to a number."""

    __slots__ = ("node",)

    def __init__(self, node: Symbol) -> None:
        super().__init__(node.graph, node.number, node.op, node.arguments)
        self.node = node


def is_always_finite(value: Scalar) -> bool:
    return value.is_always_finite if isinstance(value, Symbol) else math.isfinite(value)
