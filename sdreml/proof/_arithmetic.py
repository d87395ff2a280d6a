"""Enclosures as an arithmetic, for graphs and for laws. Its vectors are slots on a tape."""

import math
from functools import cache, partial

import numpy as np

from .._graph.arithmetic import Group
from .._graph.functions import REPLACEMENTS
from .._graph.program import Program
from .._utils import Array
from ._functions import FUNCTIONS, RECIPROCAL, SINC, SLOPES, SQUARE, power, ramp, staircase
from ._tape import Edge, Slots, Tape


class Bounds:
    def __init__(self, tape: Tape, inputs: dict[str, Slots] | None = None) -> None:
        self.tape, self._inputs = tape, inputs or {}
        #: The operation and the arguments behind each slot of a graph.
        self._origins: dict[int, tuple[str, tuple[int, ...]]] = {}

    # A graph.

    def load(self, inputs: Slots, constants: Array, n_slots: int) -> Slots:
        return np.concatenate([inputs, self.tape.constant(constants)])

    def apply(self, slots: Slots, group: Group) -> Slots:
        arguments = [slots[positions] for positions in group.arguments]
        function = FUNCTIONS.get(group.op)
        results = (
            function(self.tape, *arguments) if function else getattr(self, group.op)(*arguments)
        )
        pairs = list(zip(*(own.tolist() for own in arguments)))
        if group.op == "add":
            results = np.array(
                [self._as_choice(*pair) or slot for slot, pair in zip(results, pairs)]
            )
        self._origins |= {slot: (group.op, pair) for slot, pair in zip(results.tolist(), pairs)}
        return np.concatenate([slots, results])

    def read(self, slots: Slots, chosen: Array) -> Slots:
        return slots[chosen]

    def add(self, a: Slots, b: Slots) -> Slots:
        return self._sum(a, b, 1.0)

    def subtract(self, a: Slots, b: Slots) -> Slots:
        return self._sum(a, b, -1.0)

    def negative(self, v: Slots) -> Slots:
        return self.subtract(self._filled(v, 0.0), v)

    def multiply(self, a: Slots, b: Slots) -> Slots:
        if np.array_equal(a, b):
            return SQUARE(self.tape, a)
        (left, left_radius), (right, right_radius) = self.tape.around(a), self.tape.around(b)
        edges = [
            Edge(a, right.copy(), lambda: right_radius),
            Edge(b, left.copy(), lambda: left_radius),
        ]
        return self._exact_if_whole(
            self.tape.entrywise(left * right, left_radius * right_radius, edges), a, b, left * right
        )

    def divide(self, a: Slots, b: Slots) -> Slots:
        return self.multiply(a, RECIPROCAL(self.tape, b))

    def power(self, a: Slots, b: Slots) -> Slots:
        exponent, radius = self.tape.around(b)
        if not radius.any() and not self.tape.is_undefined[b].any():
            return power(exponent.copy())(self.tape, a)
        return FUNCTIONS["exp"](self.tape, self.multiply(b, FUNCTIONS["log"](self.tape, a)))

    def absolute(self, v: Slots) -> Slots:
        positive = ramp(self.tape, v)
        return self._choose(
            self.tape.range(v)[0] >= 0, v, self.subtract(self.add(positive, positive), v)
        )

    def maximum(self, a: Slots, b: Slots) -> Slots:
        difference = self.subtract(a, b)
        return self._choose(
            self.tape.range(difference)[0] >= 0, a, self.add(b, ramp(self.tape, difference))
        )

    def minimum(self, a: Slots, b: Slots) -> Slots:
        difference = self.subtract(b, a)
        return self._choose(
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
        return self._either(condition, v, self._filled(v, 0.0))

    def fmod(self, a: Slots, b: Slots) -> Slots:
        return self.subtract(a, self.multiply(b, staircase(self.tape, self.divide(a, b), np.trunc)))

    def arctan2(self, y: Slots, x: Slots) -> Slots:
        """On the cut it is undefined, since x/y is."""
        arctan = partial(FUNCTIONS["arctan"], self.tape)
        quarter = self.multiply(self.sign(y), self._filled(y, math.pi / 2))
        steep = self.subtract(quarter, arctan(self.divide(x, y)))
        return self._choose(self.tape.range(x)[0] > 0, arctan(self.divide(y, x)), steep)

    # A law.

    def input(self, *, name: str) -> Slots:
        return self._inputs[name]

    def linear(self, v: Slots, *, weight: Array, bias: Array) -> Slots:
        return self.tape.linear(v, weight, bias)

    def scale(self, v: Slots, *, factor: Array, offset: Array) -> Slots:
        factor, centre = np.asarray(factor, float)[:, None], self.tape.around(v)[0]
        return self.tape.entrywise(factor * centre + offset[:, None], 0.0, [Edge(v, factor)])

    def take(self, v: Slots, *, index: Array) -> Slots:
        return v[index]

    def clip(self, v: Slots, *, low: Array, high: Array) -> Slots:
        for side, limited in ((low, self.maximum), (high, self.minimum)):
            if (is_finite := np.isfinite(side)).any():
                v = v.copy()
                v[is_finite] = limited(v[is_finite], self.tape.constant(side[is_finite]))
        return v

    def activation(self, v: Slots, *, kind: str) -> Slots:
        return ramp(self.tape, v) if kind == "relu" else FUNCTIONS[kind](self.tape, v)

    def slope(self, v: Slots, *, kind: str) -> Slots:
        return self.less(self._filled(v, 0.0), v) if kind == "relu" else SLOPES[kind](self.tape, v)

    def graph(self, v: Slots, *, program: Program) -> Slots:
        return program.run(self, v, program.outputs)

    def concat(self, *parts: Slots) -> Slots:
        return np.concatenate(parts)

    def matvec(self, M: Slots, v: Slots) -> Slots:
        n_rows = len(M) // len(v)
        products = self.multiply(M, np.tile(v, n_rows))
        return self.tape.linear(products, np.eye(n_rows).repeat(len(v), axis=1))

    def vecmat(self, M: Slots, v: Slots) -> Slots:
        return self.matvec(M.reshape(len(v), -1).T.ravel(), v)

    def solve(self, M: Slots, v: Slots) -> Slots:
        return self.graph(np.concatenate([M, v]), program=_elimination(len(v)))

    def _filled(self, like: Slots, value: float) -> Slots:
        return self.tape.constant(np.full(len(like), value))

    def _sum(self, a: Slots, b: Slots, sign: float) -> Slots:
        total = self.tape.around(a)[0] + sign * self.tape.around(b)[0]
        return self._exact_if_whole(
            self.tape.entrywise(total, 0.0, [Edge(a, 1.0), Edge(b, sign)]), a, b, total
        )

    def _exact_if_whole(self, result: Slots, a: Slots, b: Slots, values: Array) -> Slots:
        """Truth values and counts of turns have no rounding, which keeps their tests decided."""
        (left, left_radius), (right, right_radius) = self.tape.around(a), self.tape.around(b)
        if (is_exact := left_radius + right_radius == 0).any():
            is_small = np.abs(left) + np.abs(right) < 2**20
            is_exact &= is_small & (left == np.round(left)) & (right == np.round(right))
            self.tape.make_exact(result, is_exact, values)
        return result

    def _choose(self, is_first: Array, a: Slots, b: Slots) -> Slots:
        return self._mix(1.0 * is_first, a, b, error=0.0)

    def _either(self, condition: Slots, a: Slots, b: Slots) -> Slots:
        """Enclose where(condition, a, b). If that is not decided in a box, it is within both."""
        low, high = self.tape.range(condition)
        share = np.where((low > 0) | (high < 0), 1.0, np.where((low == 0) & (high == 0), 0.0, 0.5))
        apart = np.abs(self.tape.range(self.subtract(a, b))).max(axis=0)
        is_unknown = self.tape.is_undefined[condition]
        return self._mix(
            share,
            a,
            b,
            np.where(is_unknown, np.inf, np.where(share == 0.5, apart / 2, 0.0)),
            condition,
        )

    def _mix(
        self, share: Array, a: Slots, b: Slots, error: Array | float, cause: Slots | None = None
    ) -> Slots:
        tape, (first, first_radius), (second, second_radius) = (
            self.tape,
            self.tape.around(a),
            self.tape.around(b),
        )
        # An undecided condition may be the same all over the box. The slope is then one branch's.
        doubt = np.where(share == 0.5, 0.5, 0.0)
        edges = [Edge(a, share, lambda: doubt), Edge(b, 1 - share, lambda: doubt)]
        if cause is not None:
            edges.append(Edge(cause, 0.0, lambda: np.where(share == 0.5, np.inf, 0.0)))
        undefined = tape.is_undefined[a] & (share > 0) | tape.is_undefined[b] & (share < 1)
        centre = share * first + (1 - share) * second
        is_exact = (np.where(share == 1, first_radius, second_radius) == 0) & (share != 0.5)
        result = tape.entrywise(centre, error, edges, undefined)
        tape.make_exact(result, is_exact, centre)
        return result

    def _arguments(self, slot: int, op: str) -> tuple[int, ...]:
        own, arguments = self._origins.get(slot, ("", ()))
        return arguments if own == op else ()

    def _as_choice(self, left: int, right: int) -> int | None:
        """Recognise where(c, a, b), which a graph writes as gate(c, a) + gate(c == 0, b).

        Apart, each half would jump by its whole value, even where the two agree.
        """
        for first, second in ((left, right), (right, left)):
            match self._arguments(first, "gate"), self._arguments(second, "gate"):
                case (condition, a), (other, b) if self._negates(other, condition):
                    b = self._as_sinc(condition, b) or b
                    return int(self._either(*np.array([[condition], [a], [b]]))[0])
        return None

    def _negates(self, slot: int, condition: int) -> bool:
        arguments = set(self._arguments(slot, "equal"))
        others = arguments - {condition}
        return len(arguments) == 2 > len(others) and not np.any(
            self.tape.range(np.array([*others]))
        )

    def _as_sinc(self, condition: int, quotient: int) -> int | None:
        """Recognise sin(y)/y where |y| < ε fails. As a quotient, it has no bound across y = 0."""
        match self._arguments(quotient, "divide"), self._arguments(condition, "less"):
            case (sine, y), (size, least) if (
                self._arguments(sine, "sin") == self._arguments(size, "absolute") == (y,)
                and (self.tape.range(np.array([least]))[0] > 0).all()
            ):
                return int(SINC(self.tape, np.array([y]))[0])
        return None


@cache
def _elimination(size: int) -> Program:
    solve = REPLACEMENTS[np.linalg.solve]
    return Program.record(
        lambda row: solve(row[:-size].reshape(size, size), row[-size:]), size * (size + 1)
    )
