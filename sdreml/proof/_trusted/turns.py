"""Show from its graphs that a closed loop is 2π-periodic in an angle.

This arithmetic tracks the effect of x → x + 2π on each quantity, in exact fractions: it adds a
known amount, changes the sign, or is unknown. 2π is the float64 nearest to it.
"""

import math
from dataclasses import replace
from enum import Enum
from fractions import Fraction
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._graph.arithmetic import Group
from ..._graph.program import Program
from ..._utils import Array
from .expressions import Expressions
from .loop import ClosedLoop

_TURN = Fraction(2 * math.pi)
_ODD_FUNCTIONS = {"negative", "sign", "sin", "tan", "sinh", "tanh", "erf"}
_ODD_FUNCTIONS |= {"arcsin", "arctan", "arcsinh", "arctanh"}
_EVEN_FUNCTIONS = {"absolute", "cos", "cosh"}


class _Other(Enum):
    NEGATED = "the sign changes"
    UNKNOWN = "nothing is known"


#: A fraction is the amount that is added, so zero stands for no change.
Effect: TypeAlias = Fraction | _Other
_NONE = Fraction(0)


class _Quantity(NamedTuple):
    effect: Effect
    #: Its value, if it is a finite constant.
    constant: Fraction | None = None


def with_periodic_angles(closed_loop: ClosedLoop) -> ClosedLoop:
    """Return the closed loop with only the angles in which it is shown to be periodic."""
    set_point = closed_loop.model.set_point
    angles = tuple(angle for angle in set_point.periodic if is_periodic(closed_loop, angle))
    model = replace(closed_loop.model, set_point=replace(set_point, periodic=angles))
    return ClosedLoop(model, closed_loop.law)


def is_periodic(closed_loop: ClosedLoop, angle: int) -> bool:
    """Return whether a full turn of that state changes neither the rate nor any constraint."""
    if (faces := closed_loop.model.faces) is not None and faces.normals[:, angle].any():
        return False
    x = np.full(len(closed_loop.model.set_point.state), _NONE, object)
    x[angle] = _TURN
    rate, constraints, _ = closed_loop.run(_Turns, x)
    return all(effect == _NONE for effect in (*rate, *constraints))


class _Turns:
    """The operations of a law, on object arrays of effects."""

    def __init__(self, inputs: dict[str, Array]) -> None:
        self._inputs = inputs

    def input(self, *, name: str) -> Array:
        return self._inputs[name]

    def linear(self, v: Array, *, weight: Array, bias: Array) -> Array:
        result = np.full(len(weight), _NONE, object)
        for j in np.flatnonzero(v != _NONE):
            result = self.add(result, self.scale(v[[j] * len(weight)], factor=weight[:, j]))
        return result

    def scale(self, v: Array, *, factor: Array, offset: Array | None = None) -> Array:
        return np.array([_of_multiple(*pair) for pair in zip(v, factor.tolist())], object)

    def take(self, v: Array, *, index: Array) -> Array:
        return v[index]

    def clip(self, v: Array, **data: object) -> Array:
        return np.array([_of_any_function([effect]) for effect in v], object)

    activation = slope = clip

    def graph(self, v: Array, *, program: Program) -> Array:
        arithmetic = _GraphTurns(Expressions(program))
        outputs = program.run(arithmetic, [_Quantity(effect) for effect in v], program.outputs)
        return np.array([quantity.effect for quantity in outputs], object)

    def add(self, a: Array, b: Array) -> Array:
        return np.array([_of_sum(first, second, 1) for first, second in zip(a, b)], object)

    def multiply(self, a: Array, b: Array) -> Array:
        return np.array([_of_product(first, second) for first, second in zip(a, b)], object)

    def concat(self, *parts: Array) -> Array:
        return np.concatenate(parts)

    def matvec(self, M: Array, v: Array) -> Array:
        return np.full(len(M) // len(v), _of_any_function([*M, *v]), object)

    vecmat = solve = matvec


class _GraphTurns:
    """The operations of a graph, on a list of its quantities."""

    def __init__(self, graph: Expressions) -> None:
        self._graph = graph

    def load(self, inputs: list[_Quantity], constants: Array, n_slots: int) -> list[_Quantity]:
        values = [Fraction(value) if math.isfinite(value) else None for value in constants.tolist()]
        return [*inputs, *map(partial(_Quantity, _NONE), values)]

    def apply(self, slots: list[_Quantity], group: Group) -> list[_Quantity]:
        for arguments in group.each:
            if remainder := self._as_remainder(len(slots)):
                dividend, divisor = (slots[slot] for slot in remainder)
                effect = _of_remainder(dividend.effect, divisor)
            else:
                effect = _of_operation(group.op, *(slots[slot] for slot in arguments))
            slots.append(_Quantity(effect))
        return slots

    def read(self, slots: list[_Quantity], chosen: Array) -> list[_Quantity]:
        return [slots[slot] for slot in chosen]

    def _as_remainder(self, slot: int) -> tuple[int, ...]:
        """Return a and b, if the slot is Python's a % b: fmod(a, b) + gate(fmod(a, b) < 0, b)."""
        graph, halves = self._graph, self._graph.arguments(slot, "add")
        for fmod, correction in zip(halves, halves[::-1]):
            match graph.arguments(fmod, "fmod"), graph.arguments(correction, "gate"):
                case (a, b), (condition, added) if added == b and graph.constants.get(b, 0) > 0:
                    match graph.arguments(condition, "less"):
                        case (left, right) if left == fmod and graph.constants.get(right) == 0:
                            return a, b
        return ()


def _of_operation(op: str, *arguments: _Quantity) -> Effect:
    first, last = arguments[0], arguments[-1]
    if all(argument.effect == _NONE for argument in arguments):
        return _NONE
    if op in ("add", "subtract"):
        return _of_sum(first.effect, last.effect, 1 if op == "add" else -1)
    if op == "multiply":
        for variable, factor in ((first, last), (last, first)):
            if isinstance(variable.effect, Fraction) and factor.constant is not None:
                return variable.effect * factor.constant
    if op == "divide" and isinstance(first.effect, Fraction) and last.constant:
        return first.effect / last.constant
    if op in ("multiply", "divide"):
        return _of_product(first.effect, last.effect)
    return _of_function(op, first.effect) if len(arguments) == 1 else _Other.UNKNOWN


def _of_function(op: str, effect: Effect) -> Effect:
    if isinstance(effect, Fraction):
        half_turns = 2 * effect / _TURN
        if op in ("sin", "cos", "tan") and half_turns.denominator == 1:
            return _NONE if op == "tan" or half_turns % 2 == 0 else _Other.NEGATED
        if op == "floor" and effect.denominator == 1:
            return effect
        return -effect if op == "negative" else _Other.UNKNOWN
    if effect is _Other.NEGATED and op in _EVEN_FUNCTIONS:
        return _NONE
    return effect if op in _ODD_FUNCTIONS else _Other.UNKNOWN


def _of_sum(first: Effect, second: Effect, sign: int) -> Effect:
    if isinstance(first, Fraction) and isinstance(second, Fraction):
        return first + sign * second
    return first if first is second else _Other.UNKNOWN


def _of_multiple(effect: Effect, factor: float) -> Effect:
    if isinstance(effect, Fraction):
        return effect * Fraction(factor)
    return _Other.UNKNOWN if factor else _NONE


def _of_product(first: Effect, second: Effect) -> Effect:
    if not {first, second} <= {_NONE, _Other.NEGATED}:
        return _Other.UNKNOWN
    return _NONE if first == second else _Other.NEGATED


def _of_remainder(effect: Effect, divisor: _Quantity) -> Effect:
    if isinstance(effect, Fraction) and divisor.constant and effect % divisor.constant == 0:
        return _NONE
    return _Other.UNKNOWN


def _of_any_function(effects: list[Effect]) -> Effect:
    return _NONE if all(effect == _NONE for effect in effects) else _Other.UNKNOWN
