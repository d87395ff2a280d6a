"""Enclosures of compound expressions that are bounded although their single operations are not.

Each class encloses one such form, and its `match` says whether a slot of a graph has that form.
`enclose` takes `at`, which maps a slot of the graph to its slot on the tape.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, Self

import numpy as np

from .arithmetic import Bounds
from .expressions import Expressions, Product
from .functions import SINC, odd_power, power_from_zero, staircase
from .passes import HUGE, ROUNDING
from .tape import Edge, Slots

SlotOnTape = Callable[[int], Slots]
_COMPARISONS = ("less", "less_equal")
# A longer sum is not recognised as a norm.
_MAX_TERMS = 64


class SpecialForm(Protocol):
    @classmethod
    def match(cls, graph: Expressions, slot: int) -> Self | None: ...

    def enclose(self, bounds: Bounds, at: SlotOnTape, plain: Slots) -> Slots:
        """`plain` is the slot's enclosure as an elementary operation."""


@dataclass(frozen=True)
class InactiveLimit:
    """min(a, ∞) or max(a, −∞), which equals a. A constant of at least HUGE counts as ∞."""

    argument: int

    @classmethod
    def match(cls, graph: Expressions, slot: int) -> Self | None:
        for op, sign in (("minimum", 1), ("maximum", -1)):
            pair = graph.arguments(slot, op)
            for argument, limit in zip(pair, pair[::-1]):
                if sign * graph.constants.get(limit, 0.0) >= HUGE:
                    return cls(argument)
        return None

    def enclose(self, bounds: Bounds, at: SlotOnTape, plain: Slots) -> Slots:
        return at(self.argument)


@dataclass(frozen=True)
class KnownComparison:
    """A comparison of a with itself or with ±∞, which is known wherever a has a bound."""

    argument: int
    is_true: bool

    @classmethod
    def match(cls, graph: Expressions, slot: int) -> Self | None:
        if not (pair := graph.arguments(slot, "equal", *_COMPARISONS)):
            return None
        op, (left, right) = graph.operations[slot][0], pair
        if left == right:
            return cls(left, is_true=op != "less")
        for argument, limit, sign in ((left, right, 1), (right, left, -1)):
            if abs(value := graph.constants.get(limit, 0.0)) >= HUGE:
                return cls(argument, is_true=op != "equal" and sign * value > 0)
        return None

    def enclose(self, bounds: Bounds, at: SlotOnTape, plain: Slots) -> Slots:
        return staircase(bounds.tape, at(self.argument), lambda v: np.full_like(v, self.is_true))


@dataclass(frozen=True)
class Choice:
    """where(condition, a, b), which a graph writes as gate(condition, a) + gate(condition == 0, b).

    Enclosed separately, each term would jump by its whole value, even where a and b agree.
    """

    condition: int
    if_true: int
    #: None stands for zero, which leaves one gate.
    if_false: int | None
    #: y, if the condition is on the sign of y and both branches are zero at y = 0.
    surface: int | None
    #: y, if the second branch is sin(y)/y and is taken only away from y = 0.
    sinc_of: int | None

    @classmethod
    def match(cls, graph: Expressions, slot: int) -> Self | None:
        if gate := graph.arguments(slot, "gate"):
            condition, a = gate
            return cls(condition, a, None, _common_zero(graph, condition, a), sinc_of=None)
        halves = graph.arguments(slot, "add")
        for first, second in zip(halves, halves[::-1]):
            match graph.arguments(first, "gate"), graph.arguments(second, "gate"):
                case (condition, a), (other, b):
                    if _against_zero(graph, other, "equal") != condition:
                        continue
                    surface = _common_zero(graph, condition, a, b)
                    return cls(condition, a, b, surface, _sinc_argument(graph, condition, b))
        return None

    def enclose(self, bounds: Bounds, at: SlotOnTape, plain: Slots) -> Slots:
        if self.sinc_of is not None:
            # As a quotient, it has no bound across y = 0.
            if_false = SINC(bounds.tape, at(self.sinc_of))
        elif self.if_false is not None:
            if_false = at(self.if_false)
        else:
            if_false = bounds.filled(plain, 0.0)
        surface = None if self.surface is None else at(self.surface)
        return bounds.where(at(self.condition), at(self.if_true), if_false, surface=surface)


@dataclass(frozen=True)
class CancelledJump:
    """step(y)·h, where h is zero at y = 0, so that it has no jump: sign(y)·y², or (y > 0)·y."""

    step: int
    is_sign: bool
    surface: int
    h: Product

    @classmethod
    def match(cls, graph: Expressions, slot: int) -> Self | None:
        if not graph.arguments(slot, "multiply"):
            return None
        product = graph.product(slot)
        for step in product.factors:
            signed = graph.arguments(step, "sign")
            y = signed[0] if signed else _against_zero(graph, step, *_COMPARISONS)
            if y is not None:
                h = product.without(step)
                if not graph.vanishing_with(y).isdisjoint(h.factors):
                    return cls(step, is_sign=bool(signed), surface=y, h=h)
        return None

    def enclose(self, bounds: Bounds, at: SlotOnTape, plain: Slots) -> Slots:
        y, zero = at(self.surface), bounds.filled(plain, 0.0)
        h = _multiplied(bounds, at, bounds.filled(plain, 1.0), self.h)
        if self.is_sign:
            return bounds.where(bounds.less(zero, y), h, bounds.negative(h), surface=y)
        return bounds.where(at(self.step), h, zero, surface=y)


@dataclass(frozen=True)
class OddPower:
    """y·|y|ᵖ·h with 0 < p < 1, which has a slope at y = 0 though |y|ᵖ has none."""

    base: int
    exponent: float
    h: Product

    @classmethod
    def match(cls, graph: Expressions, slot: int) -> Self | None:
        if not graph.arguments(slot, "multiply"):
            return None
        product = graph.product(slot)
        for root in product.factors:
            if (power := _constant_power(graph, root)) is None:
                continue
            size, exponent = power
            for y in graph.arguments(size, "absolute"):
                if 0 < exponent < 1 and y in product.factors:
                    return cls(y, exponent, h=product.without(y, root))
        return None

    def enclose(self, bounds: Bounds, at: SlotOnTape, plain: Slots) -> Slots:
        power = odd_power(self.exponent)(bounds.tape, at(self.base))
        return _multiplied(bounds, at, power, self.h)


@dataclass(frozen=True)
class Norm:
    """√(Σ wᵢyᵢ² + c) with constants wᵢ, c ≥ 0. Its slope in yᵢ is at most √wᵢ, even at zero."""

    total: int
    #: Each yᵢ, with √wᵢ.
    entries: tuple[tuple[int, float], ...]

    @classmethod
    def match(cls, graph: Expressions, slot: int) -> Self | None:
        if not (root := graph.arguments(slot, "sqrt")):
            return None
        entries, waiting = [], list(root)
        for term in waiting:
            if len(waiting) > _MAX_TERMS:
                return None
            if halves := graph.arguments(term, "add"):
                waiting += halves
            elif square := _weighted_square(graph, term):
                entries.append(square)
            elif not graph.constants.get(term, -1.0) >= 0:
                return None
        return cls(root[0], tuple(entries)) if entries else None

    def enclose(self, bounds: Bounds, at: SlotOnTape, plain: Slots) -> Slots:
        tape, total = bounds.tape, at(self.total)
        low, high = tape.range(total)
        half = np.sqrt(np.maximum(high, 0)) / 2
        edges = [Edge(at(y), 0.0, partial(float, slope)) for y, slope in self.entries]
        from_zero = tape.entrywise(half, half, edges, undefined=tape.is_undefined[total])
        return bounds.choose(low > 0, plain, from_zero)


@dataclass(frozen=True)
class PowerFromZero:
    """aᵖ with p > 0, where a is never negative, though its enclosure may reach below zero."""

    base: int
    exponent: float

    @classmethod
    def match(cls, graph: Expressions, slot: int) -> Self | None:
        if (power := _constant_power(graph, slot)) is None:
            return None
        base, exponent = power
        return cls(base, exponent) if 0 < exponent < HUGE and base in graph.non_negative else None

    def enclose(self, bounds: Bounds, at: SlotOnTape, plain: Slots) -> Slots:
        tape, base = bounds.tape, at(self.base)
        from_zero = power_from_zero(tape, base, self.exponent)
        return bounds.choose(tape.is_undefined[plain], from_zero, plain)


@dataclass(frozen=True)
class CappedRatio:
    """min(a/max(b, ε), c) with a ≥ 0 and constants ε, c > 0, which lies in [0, c]."""

    numerator: int
    denominator: int
    cap: float

    @classmethod
    def match(cls, graph: Expressions, slot: int) -> Self | None:
        pair = graph.arguments(slot, "minimum")
        for ratio, cap in zip(pair, pair[::-1]):
            match graph.arguments(ratio, "divide"), graph.constants.get(cap, 0.0):
                case (a, b), height if a in graph.non_negative and 0 < height < HUGE:
                    if any(
                        graph.constants.get(own, 0) > 0 for own in graph.arguments(b, "maximum")
                    ):
                        return cls(a, b, height)
        return None

    def enclose(self, bounds: Bounds, at: SlotOnTape, plain: Slots) -> Slots:
        tape, sources = bounds.tape, [at(self.numerator), at(self.denominator)]
        half = np.full(tape.centre[plain].shape, self.cap / 2)
        whole = tape.entrywise(half, half, [Edge(own, 0.0, lambda: np.inf) for own in sources])
        return bounds.choose(
            tape.is_undefined[plain] | (tape.remainder[plain] > half), whole, plain
        )


#: The first that matches a slot is taken.
FORMS: tuple[type[SpecialForm], ...] = (
    InactiveLimit,
    KnownComparison,
    Choice,
    CancelledJump,
    OddPower,
    Norm,
    PowerFromZero,
    CappedRatio,
)


def _against_zero(graph: Expressions, slot: int, *ops: str) -> int | None:
    """Return y, if the slot compares y with zero by one of these operations."""
    pair = graph.arguments(slot, *ops)
    for y, other in zip(pair, pair[::-1]):
        if graph.constants.get(other) == 0:
            return y
    return None


def _common_zero(graph: Expressions, condition: int, *branches: int) -> int | None:
    y = _against_zero(graph, condition, *_COMPARISONS)
    return y if y is not None and graph.vanishing_with(y).issuperset(branches) else None


def _sinc_argument(graph: Expressions, condition: int, quotient: int) -> int | None:
    """Return y, if the condition is |y| < ε with ε > 0, and the quotient is sin(y)/y."""
    match graph.arguments(quotient, "divide"), graph.arguments(condition, "less"):
        case (sine, y), (size, threshold) if (
            graph.arguments(sine, "sin") == graph.arguments(size, "absolute") == (y,)
            and graph.constants.get(threshold, 0.0) > 0
        ):
            return y
    return None


def _constant_power(graph: Expressions, slot: int) -> tuple[int, float] | None:
    """Return the base and the exponent of a square root, or of a power with a constant exponent."""
    match graph.operations.get(slot):
        case "sqrt", (base,):
            return base, 0.5
        case "power", (base, exponent) if exponent in graph.constants:
            return base, graph.constants[exponent]
    return None


def _weighted_square(graph: Expressions, slot: int) -> tuple[int, float] | None:
    """Return y and an upper bound on √w, if the slot is w·y² with a constant w > 0."""
    product = graph.product(slot)
    constants = [graph.constants.get(item) for item in (*product.factors, *product.divisors)]
    variables = [item for item in product.factors if item not in graph.constants]
    is_square = constants.count(None) == len(variables) == 2 and variables[0] == variables[1]
    # With moderate constants, their product can neither overflow nor underflow.
    if not is_square or not all(c is None or 1e-15 < abs(c) < 1e15 for c in constants):
        return None
    weight = product.sign * math.prod(graph.constants.get(item, 1.0) for item in product.factors)
    weight /= math.prod(graph.constants[item] for item in product.divisors)
    return (variables[0], math.sqrt(weight) * (1 + ROUNDING)) if weight > 0 else None


def _multiplied(bounds: Bounds, at: SlotOnTape, first: Slots, product: Product) -> Slots:
    result = first if product.sign > 0 else bounds.negative(first)
    for factor in product.factors:
        result = bounds.multiply(result, at(factor))
    for divisor in product.divisors:
        result = bounds.divide(result, at(divisor))
    return result
