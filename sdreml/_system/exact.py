"""Dynamics whose derivatives come from their expression graph."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._graph.arrays import plain
from .._graph.derivatives import jacobian
from .._graph.program import Program
from .._graph.symbols import Untraceable
from .._utils.validation import Array
from .dynamics import AffineDynamics, Dynamics

# A larger graph is slower on ẋ itself than the matrix products that it came from.
_MOST_OPERATIONS_FOR_RATES, _MOST_STATES_FOR_RATES = 300, 12


@dataclass(frozen=True, eq=False)
class ExactDynamics(Dynamics):
    """Each graph is made when it is first needed. Where there is none, `plain` answers."""

    plain: Dynamics
    #: Of the rows X, and of U.
    widths: tuple[int, int]
    _programs: dict[str, Program | None] = field(default_factory=dict)

    @property
    def is_affine(self) -> bool:  # type: ignore[override]
        return self.plain.is_affine

    @property
    def is_exact(self) -> bool:
        return self._program("state_jacobian") is not None

    def inside_limits(self, U: Array) -> Array:
        return self.plain.inside_limits(U)

    def rates(self, X: Array, U: Array) -> Array:
        program = self._program("rates") if self._n <= _MOST_STATES_FOR_RATES else None
        if program is None or len(program.ops) > _MOST_OPERATIONS_FOR_RATES:
            return self.plain.rates(X, U)
        return program(np.concatenate([U, X], axis=1))

    def input_jacobian(self, X: Array, U: Array) -> Array:
        if isinstance(self.plain, AffineDynamics):
            return self.plain.input_jacobian(X, U)
        return self._derivative("input_jacobian", self._n, X, self.inside_limits(U))

    def state_jacobian(self, X: Array, U: Array) -> Array:
        return self._derivative("state_jacobian", self._n, X, U)

    def state_curvature(self, X: Array, U: Array, costate: Array) -> Array:
        return self._derivative("state_curvature", self._n, X, U, costate)

    def input_curvature(self, X: Array, U: Array, costate: Array) -> Array:
        return self._derivative("input_curvature", U.shape[1], X, self.inside_limits(U), costate)

    @property
    def _n(self) -> int:
        return len(self.steps.first)

    def _derivative(self, name: str, n_rows: int, X: Array, U: Array, *costate: Array) -> Array:
        program = self._program(name)
        if program is not None:
            values = program(np.concatenate([U, X, *costate], axis=1))
            return values.reshape(len(X), n_rows, len(program.outputs) // n_rows)
        if X.dtype == object:
            raise Untraceable("the model has no graph")
        return getattr(self.plain, name)(X, U, *costate)

    def _program(self, name: str) -> Program | None:
        if name not in self._programs:
            n_inputs = sum(self.widths) + self._n * name.endswith("curvature")
            try:
                self._programs[name] = Program.record(partial(self._expressions, name), n_inputs)
            except Untraceable:
                self._programs[name] = None
        return self._programs[name]

    def _expressions(self, name: str, symbols: Array) -> Array:
        width, m = self.widths
        u, row, costate = np.split(symbols, [m, m + width])
        if name == "rates":
            return self.plain.rates(row[None], u[None])
        program = self._program("rates")
        if program is None:
            raise Untraceable("the model has no graph")
        rates, x = program.substitute(symbols[: m + width]), row[: self._n]
        by = x if name.startswith("state") else u
        slopes = jacobian(rates, list(by))
        if name.endswith("jacobian"):
            return slopes
        return jacobian(list(plain(costate @ slopes)), list(x) if by is x else [*u, *x])
