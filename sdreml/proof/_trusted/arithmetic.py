"""Enclosures of the elementary operations of a graph. Arguments and results are slots on a tape."""

import math
from functools import partial

import numpy as np

from ..._utils import Array
from .functions import FUNCTIONS, RECIPROCAL, power, ramp, square, staircase
from .passes import UNDERFLOW, Curvature
from .tape import Edge, Slots, Tape

# The product of two whole numbers below this is exact.
_SMALL_WHOLE_NUMBER = 2**20


class Bounds:
    def __init__(self, tape: Tape) -> None:
        self.tape = tape

    def apply(self, op: str, *arguments: Slots) -> Slots:
        if op in FUNCTIONS:
            return FUNCTIONS[op](self.tape, *arguments)
        return getattr(self, op)(*arguments)

    def add(self, a: Slots, b: Slots) -> Slots:
        return self._sum(a, b, 1.0)

    def subtract(self, a: Slots, b: Slots) -> Slots:
        return self._sum(a, b, -1.0)

    def negative(self, v: Slots) -> Slots:
        return self.subtract(self.filled(v, 0.0), v)

    def multiply(self, a: Slots, b: Slots) -> Slots:
        if np.array_equal(a, b):
            return square(self.tape, a)
        (left, left_radius), (right, right_radius) = self.tape.around(a), self.tape.around(b)
        edges = [
            Edge(a, right, lambda: right_radius),
            Edge(b, left, lambda: left_radius),
        ]
        # With a = centre + slope·ξ + e, the error is the product of the slopes' terms, but for e.
        residual = left_radius * self.tape.remainder[b] + self.tape.remainder[a] * right_radius
        curvature = Curvature(a, b, np.ones(left.shape), np.zeros(left.shape), residual)
        result = self.tape.entrywise(
            left * right, left_radius * right_radius, edges, None, curvature
        )
        # Mark a product without rounding as exact, so that comparisons with it can be decided.
        is_left_exact, is_right_exact = left_radius == 0, right_radius == 0
        if is_left_exact.any() or is_right_exact.any():
            is_zero = is_left_exact & (left == 0) | is_right_exact & (right == 0)
            is_exact = is_left_exact & is_right_exact
            if is_exact.any():
                is_exact &= _has_exact_product(left, right)
            if (is_exact := is_exact | is_zero).any():
                self.tape.make_exact(result, is_exact, left * right)
        return result

    def divide(self, a: Slots, b: Slots) -> Slots:
        return self.multiply(a, RECIPROCAL(self.tape, b))

    def power(self, a: Slots, b: Slots) -> Slots:
        exponent, radius = self.tape.around(b)
        is_constant = (radius == 0) & ~self.tape.is_undefined[b]
        with_constant = power(exponent.copy())(self.tape, a)
        if is_constant.all():
            return with_constant
        general = self.apply("exp", self.multiply(b, self.apply("log", a)))
        return self.choose(is_constant, with_constant, general)

    def absolute(self, v: Slots) -> Slots:
        positive = ramp(self.tape, v)
        return self.choose(
            self.tape.range(v)[0] >= 0, v, self.subtract(self.add(positive, positive), v)
        )

    def maximum(self, a: Slots, b: Slots) -> Slots:
        difference = self.subtract(a, b)
        return self.choose(
            self.tape.range(difference)[0] >= 0, a, self.add(b, ramp(self.tape, difference))
        )

    def minimum(self, a: Slots, b: Slots) -> Slots:
        difference = self.subtract(b, a)
        return self.choose(
            self.tape.range(difference)[0] >= 0, a, self.subtract(b, ramp(self.tape, difference))
        )

    def sign(self, v: Slots) -> Slots:
        return staircase(self.tape, v, np.sign)

    def floor(self, v: Slots) -> Slots:
        return staircase(self.tape, v, np.floor)

    def less(self, a: Slots, b: Slots) -> Slots:
        return staircase(self.tape, self.subtract(b, a), lambda d: 1.0 * (d > 0))

    def less_equal(self, a: Slots, b: Slots) -> Slots:
        return staircase(self.tape, self.subtract(b, a), lambda d: 1.0 * (d >= 0))

    def equal(self, a: Slots, b: Slots) -> Slots:
        return self.multiply(self.less_equal(a, b), self.less_equal(b, a))

    def gate(self, condition: Slots, v: Slots) -> Slots:
        return self.where(condition, v, self.filled(v, 0.0))

    def fmod(self, a: Slots, b: Slots) -> Slots:
        return self.subtract(a, self.multiply(b, staircase(self.tape, self.divide(a, b), np.trunc)))

    def arctan2(self, y: Slots, x: Slots) -> Slots:
        """Enclose arctan2(y, x). It is undefined on the branch cut, because x/y is."""
        arctan = partial(self.apply, "arctan")
        quarter = self.multiply(self.sign(y), self.filled(y, math.pi / 2))
        steep = self.subtract(quarter, arctan(self.divide(x, y)))
        return self.choose(self.tape.range(x)[0] > 0, arctan(self.divide(y, x)), steep)

    def filled(self, like: Slots, value: float) -> Slots:
        return self.tape.constant(np.full(len(like), value))

    def choose(self, is_first: Array, a: Slots, b: Slots) -> Slots:
        """Take a in the boxes that `is_first` marks, and b in the others."""
        return self._mix(1.0 * is_first, a, b, error=0.0)

    def where(self, condition: Slots, a: Slots, b: Slots, surface: Slots | None = None) -> Slots:
        """Enclose where(condition, a, b). Where the condition is undecided, cover both branches.

        Pass `surface` if the condition changes only where that quantity is zero, and a = b there.
        The result then has no jump, unless the surface has one.
        """
        low, high = self.tape.range(condition)
        is_true, is_false = (low > 0) | (high < 0), (low == 0) & (high == 0)
        is_undecided = ~(is_true | is_false)
        gap = np.abs(self.tape.range(self.subtract(a, b))).max(axis=0)
        error = np.where(is_undecided, gap / 2, 0.0)
        error[self.tape.is_undefined[condition]] = np.inf
        if surface is None:
            jump = Edge(condition, 0.0, lambda: np.where(is_undecided, np.inf, 0.0))
        else:
            # Any spread above zero passes on an infinite slope of the surface.
            jump = Edge(surface, 0.0, lambda: np.where(is_undecided, UNDERFLOW, 0.0))
        return self._mix(np.where(is_undecided, 0.5, 1.0 * is_true), a, b, error, jump)

    def _mix(
        self, weight: Array, a: Slots, b: Slots, error: Array | float, jump: Edge | None = None
    ) -> Slots:
        """Enclose weight·a + (1 − weight)·b ± error. A weight of ½ stands for either of the two."""
        tape, is_either = self.tape, weight == 0.5
        (first, first_radius), (second, second_radius) = tape.around(a), tape.around(b)

        def spread() -> Array:
            # One branch may apply in the whole box, and the slope is then not the mean of both.
            return np.where(is_either, 0.5, 0.0)

        edges = [Edge(a, weight, spread), Edge(b, 1 - weight, spread)]
        if jump is not None:
            edges.append(jump)
        undefined = tape.is_undefined[a] & (weight > 0) | tape.is_undefined[b] & (weight < 1)
        centre = weight * first + (1 - weight) * second
        is_exact = (np.where(weight == 1, first_radius, second_radius) == 0) & ~is_either
        result = tape.entrywise(centre, error, edges, undefined)
        tape.make_exact(result, is_exact, centre)
        return result

    def _sum(self, a: Slots, b: Slots, sign: float) -> Slots:
        (left, left_radius), (right, right_radius) = self.tape.around(a), self.tape.around(b)
        right = sign * right
        total = left + right
        result = self.tape.entrywise(total, 0.0, [Edge(a, 1.0), Edge(b, sign)])
        # Mark a sum without rounding as exact, so that comparisons with it can be decided.
        if (is_exact := left_radius + right_radius == 0).any():
            # One of these differences has no rounding itself, as in Dekker's Fast2Sum.
            is_exact &= (total - left == right) & (total - right == left)
            self.tape.make_exact(result, is_exact, total)
        return result


def _has_exact_product(left: Array, right: Array) -> Array:
    is_small = np.abs(left) + np.abs(right) < _SMALL_WHOLE_NUMBER
    are_whole = is_small & (left == np.round(left)) & (right == np.round(right))
    return are_whole | (np.abs(left) == 1) | (np.abs(right) == 1)
