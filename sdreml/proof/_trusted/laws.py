"""Enclose the output of a law."""

from functools import cache

import numpy as np

from ..._graph.functions import REPLACEMENTS
from ..._graph.program import Program
from ..._utils import Array
from .arithmetic import Bounds
from .functions import FUNCTIONS, SLOPES, ramp
from .graphs import enclose_graph
from .passes import HUGE
from .tape import Edge, Slots, Tape


class LawBounds(Bounds):
    """The operations of a law, on the slots of a tape."""

    def __init__(self, tape: Tape, inputs: dict[str, Slots] | None = None) -> None:
        super().__init__(tape)
        self._inputs = inputs or {}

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
        sides = (low, low > -HUGE, self.maximum), (high, high < HUGE, self.minimum)
        for limits, is_limited, limit in sides:
            if is_limited.any():
                v = v.copy()
                v[is_limited] = limit(v[is_limited], self.tape.constant(limits[is_limited]))
        return v

    def activation(self, v: Slots, *, kind: str) -> Slots:
        return ramp(self.tape, v) if kind == "relu" else FUNCTIONS[kind](self.tape, v)

    def slope(self, v: Slots, *, kind: str) -> Slots:
        return self.less(self.filled(v, 0.0), v) if kind == "relu" else SLOPES[kind](self.tape, v)

    def graph(self, v: Slots, *, program: Program) -> Slots:
        return enclose_graph(self.tape, program, v)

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


@cache
def _elimination(size: int) -> Program:
    solve = REPLACEMENTS[np.linalg.solve]
    return Program.record(
        lambda row: solve(row[:-size].reshape(size, size), row[-size:]), size * (size + 1)
    )
