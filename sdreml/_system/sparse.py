"""Vector functions with sparse first and second derivatives, as the solver takes them.

A sample is a column. Its first entries are the variables of differentiation, and any others are
parameters. A derivative is an array (entries, N), whose `Pattern` says where each entry belongs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._graph.arrays import plain
from .._graph.compiled import CompiledDerivative, CompiledProgram
from .._graph.derivatives import jacobian
from .._graph.limits import Derivative
from .._graph.program import Program
from .._graph.symbols import Scalar, Untraceable
from .._utils import Array, or_nan


class Pattern(NamedTuple):
    """The row and the column of each entry. That of a Hessian lists one of each symmetric pair."""

    rows: Array
    columns: Array

    @classmethod
    def of(cls, rows: Array, columns: Array) -> "Pattern":
        return cls(np.array(rows, np.int64).ravel(), np.array(columns, np.int64).ravel())

    def take(self, entries: Array) -> "Pattern":
        return Pattern.of(self.rows[entries], self.columns[entries])


class SparseFunction(ABC):
    """y(w), which is NaN where the user's model fails."""

    size: int
    #: The graph of y, if there is one.
    program: Program | None = None

    @property
    @abstractmethod
    def jacobian_pattern(self) -> Pattern: ...

    @property
    @abstractmethod
    def hessian_pattern(self) -> Pattern: ...

    @abstractmethod
    def values(self, W: Array) -> Array:
        """Return y, of shape (size, N)."""

    @abstractmethod
    def jacobian(self, W: Array) -> Array:
        """Return the entries of ∂y/∂w."""

    @abstractmethod
    def hessian(self, W: Array, weights: Array) -> Array:
        """Return the entries of ∂²(weightsᵀy)/∂w², for weights of shape (size, N)."""

    def derivatives(self, W: Array, weights: Array) -> tuple[Array, Array]:
        return self.jacobian(W), self.hessian(W, weights)


class TracedFunction(SparseFunction):
    """A graph. `scale` is the typical size of each variable."""

    program: Program

    def __init__(self, program: Program, scale: Array) -> None:
        self.program, self.size, self._scale = program, len(program.outputs), scale

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        return Pattern.of(*np.divmod(self._jacobian.entries, len(self._scale)))

    @cached_property
    def hessian_pattern(self) -> Pattern:
        return Pattern(*np.tril_indices(len(self._scale))).take(self._hessian.entries)

    def values(self, W: Array) -> Array:
        return self._values(W)

    def jacobian(self, W: Array) -> Array:
        return self._jacobian(W)

    def hessian(self, W: Array, weights: Array) -> Array:
        return self._hessian(np.concatenate([W, weights]))

    @cached_property
    def _values(self) -> CompiledProgram:
        return CompiledProgram(self.program)

    @cached_property
    def _jacobian(self) -> CompiledDerivative:
        return self._derivative(self._slopes, n_weights=0)

    @cached_property
    def _hessian(self) -> CompiledDerivative:
        def lower_triangle(values: list[Scalar], row: Array) -> Array:
            gradient = row[self.program.n_inputs :] @ self._slopes(values, row)
            return self._slopes(list(plain(gradient)), row)[np.tril_indices(len(self._scale))]

        return self._derivative(lower_triangle, n_weights=self.size)

    def _slopes(self, values: list[Scalar], row: Array) -> Array:
        return jacobian(values, list(row[: len(self._scale)]))

    def _derivative(
        self, rule: Callable[[list[Scalar], Array], Array], n_weights: int
    ) -> CompiledDerivative:
        n_others = self.program.n_inputs - len(self._scale) + n_weights
        scale = np.pad(self._scale, (0, n_others))
        return CompiledDerivative(Derivative(self.program, rule, scale))


class DenseMethods(NamedTuple):
    """A function of stacks (X, U) and its derivatives by (u, x), with a row for each sample."""

    values: Callable[[Array, Array], Array]
    jacobian: Callable[[Array, Array], Array]
    #: Takes the weights too. None for a linear function.
    hessian: Callable[[Array, Array, Array], Array] | None


class UntracedFunction(SparseFunction):
    """A function of columns (u, x, p) that has no graph. All its derivatives count as nonzero."""

    def __init__(self, methods: DenseMethods, *, size: int, m: int, n: int) -> None:
        self._methods, self.size, self._m, self._width = methods, size, m, m + n

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        return Pattern.of(*np.indices((self.size, self._width)))

    @cached_property
    def hessian_pattern(self) -> Pattern:
        return Pattern.of(*np.tril_indices(0 if self._methods.hessian is None else self._width))

    def values(self, W: Array) -> Array:
        return self._call(self._methods.values, self.size, W)

    def jacobian(self, W: Array) -> Array:
        return self._call(self._methods.jacobian, self.size * self._width, W)

    def hessian(self, W: Array, weights: Array) -> Array:
        rows, columns = self.hessian_pattern
        entries = np.zeros((len(rows), W.shape[1]))
        # Differences are slow, and weights of zero need none.
        is_needed = weights.any(axis=0)
        if self._methods.hessian is not None and is_needed.any():
            stacks = W[:, is_needed], weights[:, is_needed].T
            whole = self._call(self._methods.hessian, self._width**2, *stacks)
            entries[:, is_needed] = whole[rows * self._width + columns]
        return entries

    def _call(self, method: Callable[..., Array], size: int, W: Array, *others: Array) -> Array:
        results = np.full((size, W.shape[1]), np.nan)
        # The user's functions receive only finite numbers.
        is_finite = np.isfinite(W).all(axis=0)
        if is_finite.any():
            rows = W.T[is_finite]
            stacks = rows[:, self._m :], rows[:, : self._m], *(own[is_finite] for own in others)
            results[:, is_finite] = or_nan(partial(_flattened, method), (size,), *stacks).T
        return results


def _flattened(method: Callable[..., Array], *stacks: Array) -> Array:
    return method(*stacks).reshape(len(stacks[0]), -1)


def sparse_function(
    methods: DenseMethods, *, size: int, m: int, scale: Array, n_parameters: int
) -> SparseFunction:
    """Return the function of columns (u, x, p), by its graph if it has one."""
    try:
        program = Program.record(
            lambda row: methods.values(row[None, m:], row[None, :m]), len(scale) + n_parameters
        )
    except Untraceable:
        return UntracedFunction(methods, size=size, m=m, n=len(scale) - m)
    return TracedFunction(program, scale)


class Part(NamedTuple):
    """Some outputs of a function, on some entries of a longer column."""

    function: SparseFunction
    inputs: Array
    outputs: Array

    @classmethod
    def whole(cls, function: SparseFunction, inputs: Array) -> "Part":
        return cls(function, inputs, np.arange(function.size))


def join(parts: list[Part], scale: Array, n_inputs: int) -> SparseFunction:
    """Return the outputs of the parts, one after another. Neighbours with graphs share one."""
    groups: list[list[Part]] = []
    for part in (part for part in parts if len(part.outputs)):
        if groups and part.function.program and groups[-1][0].function.program:
            groups[-1].append(part)
        else:
            groups.append([part])

    def merged(group: list[Part]) -> Part:
        if group[0].function.program is None:
            return group[0]
        program = Program.record(partial(_substitute, group), n_inputs)
        return Part.whole(TracedFunction(program, scale), np.arange(n_inputs))

    parts = [merged(group) for group in groups]
    return parts[0].function if len(parts) == 1 and parts[0].function.program else _Joined(parts)


def _substitute(parts: list[Part], row: Array) -> list[Scalar]:
    results = []
    for function, inputs, outputs in parts:
        assert function.program is not None
        values = function.program.substitute(row[inputs])
        results += [values[i] for i in outputs]
    return results


class _Joined(SparseFunction):
    def __init__(self, parts: list[Part]) -> None:
        self._parts = parts
        self._firsts = np.cumsum([0] + [len(part.outputs) for part in parts])
        self.size = int(self._firsts[-1])

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        rows, columns = [], []
        for (function, inputs, outputs), entries, first in zip(
            self._parts, self._entries, self._firsts
        ):
            pattern = function.jacobian_pattern.take(entries)
            rows.append(first + np.searchsorted(outputs, pattern.rows))
            columns.append(inputs[pattern.columns])
        return Pattern.of(np.concatenate(rows), np.concatenate(columns))

    @cached_property
    def hessian_pattern(self) -> Pattern:
        pairs = [part.inputs[np.array(part.function.hessian_pattern)] for part in self._parts]
        return Pattern.of(*np.concatenate(pairs, axis=1))

    def values(self, W: Array) -> Array:
        return np.concatenate(
            [function.values(W[inputs])[outputs] for function, inputs, outputs in self._parts]
        )

    def jacobian(self, W: Array) -> Array:
        return self._jacobian_of([part.function.jacobian(W[part.inputs]) for part in self._parts])

    def hessian(self, W: Array, weights: Array) -> Array:
        pairs = zip(self._parts, self._weights_of_parts(weights))
        return np.concatenate([part.function.hessian(W[part.inputs], own) for part, own in pairs])

    def derivatives(self, W: Array, weights: Array) -> tuple[Array, Array]:
        pairs = zip(self._parts, self._weights_of_parts(weights))
        both = [part.function.derivatives(W[part.inputs], own) for part, own in pairs]
        jacobians, hessians = zip(*both)
        return self._jacobian_of(list(jacobians)), np.concatenate(hessians)

    @cached_property
    def _entries(self) -> list[Array]:
        """For each part, the entries of its Jacobian that belong to the chosen outputs."""
        return [
            np.flatnonzero(np.isin(function.jacobian_pattern.rows, outputs))
            for function, _, outputs in self._parts
        ]

    def _jacobian_of(self, jacobians: list[Array]) -> Array:
        pairs = zip(jacobians, self._entries)
        return np.concatenate([own if len(own) == len(kept) else own[kept] for own, kept in pairs])

    def _weights_of_parts(self, weights: Array) -> list[Array]:
        padded = [np.zeros((part.function.size, weights.shape[1])) for part in self._parts]
        for own, part, first in zip(padded, self._parts, self._firsts):
            own[part.outputs] = weights[first : first + len(part.outputs)]
        return padded
