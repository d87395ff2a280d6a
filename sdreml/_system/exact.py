"""Dynamics whose derivatives come from their expression graph."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._graph.program import Program
from .._graph.symbols import Untraceable
from .._utils import Array
from .dynamics import AffineDynamics, Dynamics
from .graphs import Graphs, run_graph

# Above these sizes, the graph evaluates ẋ more slowly than the original matrix products.
_MAX_OPERATIONS_FOR_RATES, _MAX_STATES_FOR_RATES = 300, 12


@dataclass(frozen=True, eq=False)
class ExactDynamics(Dynamics):
    """Dynamics that use their graph where there is one, and fall back on `plain` otherwise."""

    plain: Dynamics
    #: The numbers of columns of X and of U.
    widths: tuple[int, int]

    @cached_property
    def graphs(self) -> Graphs:
        return Graphs(
            self.plain.rates, self.steps.scale, m=self.widths[1], n_columns=self.widths[0]
        )

    @property
    def is_affine(self) -> bool:  # type: ignore[override]
        return self.plain.is_affine

    @property
    def is_exact(self) -> bool:
        return self.graphs.state_jacobian is not None or self.plain.is_exact

    @property
    def program(self) -> Program | None:
        return self.graphs.values

    def inside_limits(self, U: Array) -> Array:
        return self.plain.inside_limits(U)

    def rates(self, X: Array, U: Array) -> Array:
        program = self.graphs.values if self._n <= _MAX_STATES_FOR_RATES else None
        if program is None or len(program.ops) > _MAX_OPERATIONS_FOR_RATES:
            return self.plain.rates(X, U)
        return program(np.concatenate([U, X], axis=1))

    def input_jacobian(self, X: Array, U: Array) -> Array:
        if isinstance(self.plain, AffineDynamics):
            return self.plain.input_jacobian(X, U)
        return self._derivative("input_jacobian", X, self.inside_limits(U))

    def state_jacobian(self, X: Array, U: Array) -> Array:
        return self._derivative("state_jacobian", X, U)

    def curvature(self, X: Array, U: Array, costate: Array) -> Array:
        """The solver asks for this only if there is no graph."""
        return self.plain.curvature(X, U, costate)

    @property
    def _n(self) -> int:
        return len(self.steps.first)

    def _derivative(self, name: str, X: Array, U: Array) -> Array:
        if (program := getattr(self.graphs, name)) is not None:
            return run_graph(program, self._n, X, U)
        if X.dtype == object:
            raise Untraceable("the model has no graph")
        return getattr(self.plain, name)(X, U)
