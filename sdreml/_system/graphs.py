"""The graphs of a function of (X, U), and of its derivatives."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from .._graph.arrays import plain
from .._graph.derivatives import jacobian
from .._graph.limits import Derivative
from .._graph.program import Program
from .._graph.symbols import Scalar, Untraceable
from .._utils import Array


class Graphs:
    """The graphs of a function and its derivatives. Each is built on first use, or is None.

    They take rows (u, x, p). For `curvature`, one weight λ per output is appended to the row.
    """

    def __init__(
        self, function: Callable[[Array, Array], Array], scale: Array, *, m: int, n_columns: int
    ) -> None:
        """Store the function. `scale` is the typical size of each state."""
        self._function, self._m, self._width, n = function, m, m + n_columns, len(scale)
        self._scale = np.concatenate([np.ones(m), scale])
        self._u, self._x, self._both = slice(m), slice(m, m + n), slice(m + n)

    @cached_property
    def values(self) -> Program | None:
        m = self._m
        with suppress(Untraceable):
            return Program.record(
                lambda row: self._function(row[None, m:], row[None, :m]), self._width
            )
        return None

    @cached_property
    def state_jacobian(self) -> Derivative | None:
        return self._derivative(self._x, partial(_jacobian, self._x))

    @cached_property
    def input_jacobian(self) -> Derivative | None:
        return self._derivative(self._u, partial(_jacobian, self._u))

    @cached_property
    def jacobian(self) -> Derivative | None:
        return self._derivative(self._both, partial(_jacobian, self._both))

    @cached_property
    def curvature(self) -> Derivative | None:
        """∂²(λᵀy)/∂(u, x)²."""

        def rule(values: list[Scalar], row: Array) -> Array:
            gradient = row[self._width :] @ _jacobian(self._both, values, row)
            return _jacobian(self._both, list(plain(gradient)), row)

        return self._derivative(self._both, rule, len(self.values.outputs) if self.values else 0)

    def _derivative(
        self, by: slice, rule: Callable[[list[Scalar], Array], Array], n_weights: int = 0
    ) -> Derivative | None:
        scale = np.zeros(self._width + n_weights)
        scale[by] = self._scale[by]
        with suppress(Untraceable):
            return None if self.values is None else Derivative(self.values, rule, scale)
        return None


def _jacobian(by: slice, values: list[Scalar], row: Array) -> Array:
    return jacobian(values, list(row[by]))


def run_graph(derivative: Derivative, n_rows: int, X: Array, U: Array, *weights: Array) -> Array:
    """Evaluate a derivative from `Graphs` as matrices, of shape (N, n_rows, ·)."""
    values = derivative(np.concatenate([U, X, *weights], axis=1))
    return values.reshape(len(X), n_rows, values.shape[1] // n_rows)
