"""Numbers that record what is done with them. What is already known stays a float."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any, NoReturn, TypeAlias

import numpy as np

from .operations import OPERATIONS

Scalar: TypeAlias = "Symbol | float"
_COMMUTATIVE = ("add", "multiply", "minimum", "maximum", "equal")


class Untraceable(Exception):
    """Says why a function cannot be a graph, and what to change."""


class Graph:
    """Makes each distinct expression once."""

    def __init__(self, most_nodes: int) -> None:
        self.nodes: list[Symbol] = []
        self._known: dict[tuple[Any, ...], Symbol] = {}
        self._most_nodes = most_nodes

    def node(self, op: str, *arguments: Scalar) -> Symbol:
        keys = [(item.number,) if isinstance(item, Symbol) else item for item in arguments]
        key = (op, frozenset(keys)) if op in _COMMUTATIVE else (op, *keys)
        if key not in self._known:
            if len(self.nodes) >= self._most_nodes:
                raise Untraceable(
                    f"it takes more than {self._most_nodes:,} operations. Write it for a stack of "
                    "states, and pass vectorized=True"
                )
            self._known[key] = Symbol(self, len(self.nodes), op, arguments)
            self.nodes.append(self._known[key])
        return self._known[key]

    def input(self, position: int) -> Symbol:
        return self.node("input", float(position))


def apply(op: str, *arguments: Any) -> Scalar:
    """Return op(arguments), worked out as far as the constants among them allow."""
    items = [item if isinstance(item, Symbol) else float(item) for item in arguments]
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
        case ("subtract", 0, _) | ("multiply", -1, _):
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


def remainder(a: Any, b: Any) -> Scalar:
    return a - b * apply("floor", a / b)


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

    __slots__ = ("arguments", "graph", "number", "op")
    #: arrays.py supplies these two, since it builds on this class.
    as_array: Callable[[Any], Any]
    __array_ufunc__: Callable[..., Any]
    shape, ndim, size, imag = (), 0, 1, 0.0

    def __init__(self, graph: Graph, number: int, op: str, arguments: tuple[Scalar, ...]) -> None:
        self.graph, self.number, self.op, self.arguments = graph, number, op, arguments

    __add__ = __radd__ = _operator(lambda a, b: apply("add", a, b))
    __mul__ = __rmul__ = __and__ = __rand__ = _operator(lambda a, b: apply("multiply", a, b))
    __or__ = __ror__ = _operator(lambda a, b: apply("maximum", a, b))
    __sub__ = _operator(lambda a, b: apply("subtract", a, b))
    __rsub__ = _operator(lambda a, b: apply("subtract", b, a))
    __truediv__ = _operator(lambda a, b: apply("divide", a, b))
    __rtruediv__ = _operator(lambda a, b: apply("divide", b, a))
    __pow__ = _operator(lambda a, b: apply("power", a, b))
    __rpow__ = _operator(lambda a, b: apply("power", b, a))
    __mod__ = _operator(remainder)
    __lt__ = _operator(lambda a, b: apply("less", a, b))
    __le__ = _operator(lambda a, b: apply("less_equal", a, b))
    __gt__ = _operator(lambda a, b: apply("less", b, a))
    __ge__ = _operator(lambda a, b: apply("less_equal", b, a))
    __eq__ = _operator(lambda a, b: apply("equal", a, b))  # type: ignore[assignment]
    __ne__ = _operator(lambda a, b: 1 - apply("equal", a, b))  # type: ignore[assignment]

    def __neg__(self) -> Scalar:
        return apply("negative", self)

    def __abs__(self) -> Scalar:
        return apply("absolute", self)

    def __invert__(self) -> Scalar:
        return apply("equal", self, 0)

    def item(self) -> Symbol:
        return self

    __pos__ = copy = conjugate = item
    real = property(item)

    def __bool__(self) -> NoReturn:
        raise Untraceable(
            "it branches on the state or the input. Write the `if` as np.where(condition, a, b), "
            "or with np.clip, min or max"
        )

    def __float__(self) -> NoReturn:
        raise Untraceable(
            "it hands the state to code that needs a plain number. Write that step with NumPy or "
            "math functions; for a lookup table, use np.interp"
        )

    __int__ = __index__ = __float__
