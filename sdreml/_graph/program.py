"""A graph as plain arrays, and its evaluation on stacks."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from .._utils import Array, row_slices
from .arithmetic import FLOATS, STACKED, SYMBOLS, Arithmetic, Group, Vector
from .arrays import plain, promote
from .operations import OPERATIONS
from .symbols import Graph, Scalar, Symbol

# The maximum number of nodes in a derived graph. Making one node takes about five microseconds.
MAX_NODES = 10**6
# The number of values per batch of rows that fits in the cache, and the fewest rows per batch.
_RUN_SIZE, _MIN_ROWS = 2**17, 64
# A NumPy call on a group costs about as much as this many operations on Python floats.
_SCALARS_PER_CALL = 15


@dataclass(frozen=True, eq=False)
class Program:
    """A graph on numbered slots: the inputs, the constants, and the result of each operation."""

    accepts_symbols = True

    n_inputs: int
    constants: Array
    #: For each operation, its name and its arguments' slots. If it is unary, `right` repeats
    #: `left`.
    ops: Array
    left: Array
    right: Array
    outputs: Array

    @classmethod
    def record(
        cls, function: Callable[[Any], Any], n_inputs: int, max_nodes: int = MAX_NODES
    ) -> Program:
        """Call `function` on an array of `n_inputs` symbols, and keep what its result needs."""
        graph = Graph(max_nodes)
        inputs = [graph.input(position) for position in range(n_inputs)]
        return _schedule(graph, n_inputs, plain(function(promote(plain(inputs)))).ravel().tolist())

    def check(self) -> None:
        """Raise unless the arrays, which were read from a file, form a valid program."""
        slots = self._first_result + np.arange(len(self.ops))
        indices = (self.left, self.right, self.outputs)
        is_sound = (
            type(self.n_inputs) is int
            and self.constants.dtype.kind == "f"
            and self.constants.ndim == self.outputs.ndim == self.ops.ndim == 1
            and self.left.shape == self.right.shape == self.ops.shape == slots.shape
            and all(index.dtype.kind == "i" and (index >= 0).all() for index in indices)
            and (np.maximum(self.left, self.right) < slots).all()
            and 0 <= self.outputs.max() < self._first_result + len(slots)
            and set(self.ops) <= set(OPERATIONS)
        )
        if not is_sound:
            raise ValueError("an expression graph is malformed")

    def is_like(self, other: Program) -> bool:
        names = ("ops", "left", "right", "outputs")
        is_wired_alike = all(np.array_equal(getattr(self, k), getattr(other, k)) for k in names)
        return is_wired_alike and np.array_equal(self.constants, other.constants, equal_nan=True)

    @property
    def constant(self) -> Array | None:
        """The outputs, if none of them depends on an input."""
        return None if len(self._varying) else self._template

    @property
    def is_zero(self) -> Array:
        """Marks the outputs that are the constant zero."""
        is_zero = self._template == 0
        is_zero[self._varying] = False
        return np.asarray(is_zero)

    def run(self, arithmetic: Arithmetic[Vector], inputs: Vector, outputs: Array) -> Vector:
        """Evaluate the operations in order, and return the slots `outputs`."""
        slots = arithmetic.load(inputs, self.constants, self._first_result + len(self.ops))
        for group in self.groups:
            slots = arithmetic.apply(slots, group)
        return arithmetic.read(slots, outputs)

    def __call__(self, rows: Array) -> Array:
        """Map rows (N, n_inputs) to (N, outputs). The rows may hold symbols."""
        if rows.dtype == object:
            return promote(plain([self.substitute(row) for row in rows]))
        result, wanted = np.empty((len(rows), len(self.outputs))), self._varying_slots
        result[:] = self._template
        if 0 < len(rows) * len(self.ops) <= _SCALARS_PER_CALL * len(self.groups):
            try:
                result[:, self._varying] = [self.run(FLOATS, row, wanted) for row in rows.tolist()]
                return result
            except (ArithmeticError, ValueError):
                pass  # NumPy gives NaN or infinity instead
        n_slots = self._first_result + len(self.ops)
        with np.errstate(all="ignore"):
            for run in row_slices(len(rows), min(n_slots, _RUN_SIZE // _MIN_ROWS), _RUN_SIZE):
                result[run, self._varying] = self.run(
                    STACKED, np.asarray(rows[run].T, float), wanted
                ).T
        return result

    def substitute(self, inputs: Sequence[Scalar] | Array) -> list[Scalar]:
        """Return the outputs for inputs that are symbols or floats."""
        return self.run(SYMBOLS, list(inputs), self.outputs)

    @cached_property
    def groups(self) -> list[Group]:
        starts, first = [0], self._first_result
        newest = np.maximum(self.left, self.right).tolist()
        for i in range(1, len(self.ops)):
            if self.ops[i] != self.ops[i - 1] or newest[i] >= first + starts[-1]:
                starts.append(i)
        return [
            Group(op, first + i, [self.left[i:j], self.right[i:j]][: OPERATIONS[op].arity])
            for i, j in itertools.pairwise([*starts, len(self.ops)])
            for op in self.ops[i : i + 1]
        ]

    @property
    def _first_result(self) -> int:
        return self.n_inputs + len(self.constants)

    @cached_property
    def _varying(self) -> Array:
        return np.flatnonzero((self.outputs < self.n_inputs) | (self.outputs >= self._first_result))

    @cached_property
    def _template(self) -> Array:
        """The outputs that are constants, with zeros for the others."""
        padded = np.concatenate([np.zeros(self.n_inputs), self.constants, [0.0]])
        return padded.take(self.outputs, mode="clip")

    @cached_property
    def _varying_slots(self) -> Array:
        return self.outputs[self._varying]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Program, tuple(getattr(self, field.name) for field in fields(self))


def _schedule(graph: Graph, n_inputs: int, results: list[Any]) -> Program:
    """Order the nodes that the results need by depth and then kind, so that groups are large."""
    needed = {item.number for item in results if isinstance(item, Symbol)}
    for node in reversed(graph.nodes[n_inputs:]):
        if node.number in needed:
            needed.update(item.number for item in node.arguments if isinstance(item, Symbol))
    nodes = [node for node in graph.nodes[n_inputs:] if node.number in needed]
    depth = dict.fromkeys(range(n_inputs), 0)
    for node in nodes:
        depths = [depth[item.number] for item in node.arguments if isinstance(item, Symbol)]
        depth[node.number] = 1 + max(depths)
    nodes.sort(key=lambda node: (depth[node.number], node.op))

    used = itertools.chain(results, *(node.arguments for node in nodes))
    # Key the constants by their text, since NaN is not equal to itself.
    constants = dict.fromkeys(repr(float(item)) for item in used if not isinstance(item, Symbol))
    keys = [*range(n_inputs), *constants, *(node.number for node in nodes)]
    slots = {key: slot for slot, key in enumerate(keys)}

    def slots_of(items: list[Any]) -> Array:
        names = [item.number if isinstance(item, Symbol) else repr(float(item)) for item in items]
        return np.array([slots[name] for name in names], np.int64)

    return Program(
        n_inputs=n_inputs,
        constants=np.array([float(text) for text in constants]),
        ops=np.array([node.op for node in nodes], object),
        left=slots_of([node.arguments[0] for node in nodes]),
        right=slots_of([node.arguments[-1] for node in nodes]),
        outputs=slots_of(results),
    )
