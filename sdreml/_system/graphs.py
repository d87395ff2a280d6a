"""The graphs of a function of (X, U), and of its derivatives."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._graph.arrays import plain
from .._graph.derivatives import jacobian
from .._graph.program import Program
from .._graph.symbols import Untraceable
from .._utils import Array


class Graphs:
    """Each is made on first use, and is None if there is none.

    They map rows (u, x, p), followed for a curvature by a weight λ for each output.
    """

    def __init__(
        self, function: Callable[[Array, Array], Array], *, n: int, m: int, n_columns: int
    ) -> None:
        self._function, self._m, self._width = function, m, m + n_columns
        self._u, self._x, self._both = slice(m), slice(m, m + n), slice(m + n)

    @cached_property
    def values(self) -> Program | None:
        m = self._m
        return _recorded(lambda row: self._function(row[None, m:], row[None, :m]), self._width)

    @cached_property
    def state_jacobian(self) -> Program | None:
        return self._jacobian(self._x)

    @cached_property
    def input_jacobian(self) -> Program | None:
        return self._jacobian(self._u)

    @cached_property
    def jacobian(self) -> Program | None:
        return self._jacobian(self._both)

    @cached_property
    def curvature(self) -> Program | None:
        """∂²(λᵀy)/∂(u, x)²."""
        if (values := self.values) is None:
            return None

        def expressions(symbols: Array) -> Array:
            row, weights = np.split(symbols, [self._width])
            gradient = weights @ jacobian(values.substitute(row), list(row[self._both]))
            return jacobian(list(plain(gradient)), list(row[self._both]))

        return _recorded(expressions, self._width + len(values.outputs))

    def _jacobian(self, by: slice) -> Program | None:
        if (values := self.values) is None:
            return None
        return _recorded(lambda row: jacobian(values.substitute(row), list(row[by])), self._width)


def run_graph(program: Program, n_rows: int, X: Array, U: Array, *weights: Array) -> Array:
    """Return one of these graphs as matrices, of shape (N, n_rows, ·)."""
    values = program(np.concatenate([U, X, *weights], axis=1))
    return values.reshape(len(X), n_rows, len(program.outputs) // n_rows)


def _recorded(function: Callable[[Array], Array], n_inputs: int) -> Program | None:
    try:
        return Program.record(function, n_inputs)
    except Untraceable:
        return None
