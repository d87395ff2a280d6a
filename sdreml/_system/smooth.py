"""A function of the state and the input, with its derivatives with respect to w = (u, x)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from .._utils import Array
from .._utils.differences import central_jacobian
from .graphs import Graphs, run_graph
from .parameters import with_parameters
from .steps import DifferenceSteps


@dataclass(frozen=True, eq=False)
class SmoothFunction:
    """A function whose derivatives come from its graph, or else from finite differences."""

    #: Maps rows (u, x, p) to (N, size).
    of_rows: Callable[[Array], Array]
    size: int
    #: The finite-difference steps for each entry of w.
    steps: DifferenceSteps
    graphs: Graphs
    #: The fixed parameters of a member of a family, whose rows X hold only the state.
    p: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(
        cls,
        of_rows: Callable[[Array], Array],
        size: int,
        steps: DifferenceSteps,
        m: int,
        n_columns: int,
    ) -> Self:
        graphs = Graphs(partial(_of_pair, of_rows), steps.scale[m:], m=m, n_columns=n_columns)
        return cls(of_rows, size, steps, graphs)

    def holding(self, p: Array) -> Self:
        return replace(self, p=p)

    def __call__(self, X: Array, U: Array) -> Array:
        return _of_pair(self.of_rows, with_parameters(X, self.p), U)

    def jacobian(self, X: Array, U: Array) -> Array:
        """Return the Jacobian with respect to w, of shape (N, size, m + n)."""
        X = with_parameters(X, self.p)
        if (graph := self.graphs.jacobian) is not None:
            return run_graph(graph, self.size, X, U)
        return central_jacobian(self.of_rows, np.hstack([U, X]), self.steps.first)

    def curvature(self, X: Array, U: Array, weights: Array) -> Array:
        """Return the second derivative of weightsᵀ·values, of shape (N, m + n, m + n)."""
        X, steps = with_parameters(X, self.p), self.steps.second
        if (graph := self.graphs.curvature) is not None:
            return run_graph(graph, len(steps), X, U, weights)

        def gradient(rows: Array, weights: Array) -> Array:
            return np.einsum("ki,kij->kj", weights, central_jacobian(self.of_rows, rows, steps))

        return central_jacobian(gradient, np.hstack([U, X]), steps, weights)


def _of_pair(of_rows: Callable[[Array], Array], X: Array, U: Array) -> Array:
    return (
        of_rows(with_parameters(U, X)).reshape(len(X), -1) if len(X) else of_rows(np.hstack([U, X]))
    )
