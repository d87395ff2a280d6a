"""A graph as plain arrays, and its evaluation on stacks."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._utils.resources import row_slices
from .._utils.validation import Array
from .arrays import plain, promote
from .operations import OPERATIONS
from .symbols import Graph, Symbol, apply

# Nodes that a derived graph may have. Making one takes about five microseconds.
MOST_NODES = 10**6
# Values that a run of rows may hold, to stay in the cache; and the fewest rows worth a call.
_RUN_SIZE, _LEAST_ROWS = 2**17, 64
# A NumPy call on a group costs about as much as this many operations on Python floats.
_SCALARS_A_CALL = 15


class Group(NamedTuple):
    """Operations of one kind that do not depend on each other, and fill consecutive slots."""

    op: str
    first_slot: int
    #: The slots of the first arguments, and of the second if there are any.
    arguments: list[Array]


@dataclass(frozen=True, eq=False)
class Program:
    """Numbered slots: the inputs, the constants, and then the result of each operation."""

    accepts_symbols = True

    n_inputs: int
    constants: Array
    #: For each operation, its name and the slots of its arguments; `right` repeats a lone `left`.
    ops: Array
    left: Array
    right: Array
    outputs: Array

    @classmethod
    def record(
        cls, function: Callable[[Any], Any], n_inputs: int, most_nodes: int = MOST_NODES
    ) -> Program:
        """Call `function` on an array of `n_inputs` symbols, and keep what its result needs."""
        graph = Graph(most_nodes)
        inputs = [graph.input(position) for position in range(n_inputs)]
        return _schedule(graph, n_inputs, plain(function(promote(plain(inputs)))).ravel().tolist())

    def check(self) -> None:
        """Raise unless the arrays, which came from a file, make a program."""
        slots = self._first_result + np.arange(len(self.ops))
        indices = (self.left, self.right, self.outputs)
        is_sound = (
            type(self.n_inputs) is int
            and self.constants.ndim == self.outputs.ndim == 1
            and self.left.shape == self.right.shape == self.ops.shape == slots.shape
            and all(index.dtype.kind == "i" and (index >= 0).all() for index in indices)
            and (np.maximum(self.left, self.right) < slots).all()
            and 0 <= self.outputs.max() < self._first_result + len(slots)
            and set(self.ops) <= set(OPERATIONS)
        )
        if not is_sound:
            raise ValueError("an expression graph is malformed")

    @property
    def constant(self) -> Array | None:
        """The outputs, if none of them depends on an input."""
        return None if len(self._varying) else self._template

    def __call__(self, rows: Array) -> Array:
        """Map rows (N, n_inputs) to (N, outputs). The rows may hold symbols."""
        if rows.dtype == object:
            return promote(plain([self.substitute(row) for row in rows]))
        if 0 < len(rows) * len(self.ops) <= _SCALARS_A_CALL * len(self.groups):
            try:
                return self._on_floats(rows)
            except (ArithmeticError, ValueError):
                pass  # NumPy gives NaN or infinity instead
        result = np.tile(self._template, (len(rows), 1))
        n_slots = self._first_result + len(self.ops)
        with np.errstate(all="ignore"):
            for run in row_slices(len(rows), min(n_slots, _RUN_SIZE // _LEAST_ROWS), _RUN_SIZE):
                values = np.empty((n_slots, run.stop - run.start))
                values[: self.n_inputs] = rows[run].T
                values[self.n_inputs : self._first_result] = self.constants[:, None]
                for function, slots, first, second in self._calls:
                    if second is None:
                        function(values[first], out=values[slots])
                    else:
                        function(values[first], values[second], out=values[slots])
                result[run, self._varying] = values[self.outputs[self._varying]].T
        return result

    def substitute(self, inputs: Sequence[Any] | Array) -> list[Any]:
        """Return the outputs for inputs that are symbols or floats."""
        values = [*inputs, *self.constants.tolist()]
        for op, left, right in zip(self.ops, self.left.tolist(), self.right.tolist()):
            values.append(apply(op, *(values[left], values[right])[: OPERATIONS[op].arity]))
        return [values[slot] for slot in self.outputs.tolist()]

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

    def _on_floats(self, rows: Array) -> Array:
        result = np.tile(self._template, (len(rows), 1))
        wanted = self.outputs[self._varying].tolist()
        for i, row in enumerate(rows.tolist()):
            values = row + self.constants.tolist()
            for function, left, right in self._scalar_calls:
                values.append(
                    function(values[left])
                    if right is None
                    else function(values[left], values[right])
                )
            result[i, self._varying] = [values[slot] for slot in wanted]
        return result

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
    def _calls(self) -> list[tuple[Any, ...]]:
        calls = []
        for op, slot, arguments in self.groups:
            first, second, *_ = *map(_as_view, arguments), None
            calls.append(
                (OPERATIONS[op].stacked, slice(slot, slot + len(arguments[0])), first, second)
            )
        return calls

    @cached_property
    def _scalar_calls(self) -> list[tuple[Any, int, int | None]]:
        return [
            (OPERATIONS[op].scalar, left, right if OPERATIONS[op].arity == 2 else None)
            for op, left, right in zip(self.ops, self.left.tolist(), self.right.tolist())
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (
            self.n_inputs,
            self.constants,
            self.ops,
            self.left,
            self.right,
            self.outputs,
        )


def _as_view(slots: Array) -> Array | slice:
    """A slice takes no copy. One slot that is repeated is left to broadcast."""
    gaps = np.diff(slots)
    if not gaps.any():
        return slice(slots[0], slots[0] + 1)
    is_even = gaps[0] > 0 and (gaps == gaps[0]).all()
    return slice(slots[0], slots[-1] + 1, gaps[0]) if is_even else slots


def _schedule(graph: Graph, n_inputs: int, results: list[Any]) -> Program:
    """Order the nodes that the results need by depth and then kind, so that groups are large."""
    needed = {item.number for item in results if isinstance(item, Symbol)}
    for node in reversed(graph.nodes[n_inputs:]):
        if node.number in needed:
            needed.update(item.number for item in node.arguments if isinstance(item, Symbol))
    nodes = [node for node in graph.nodes[n_inputs:] if node.number in needed]
    depth = dict.fromkeys(range(n_inputs), 0)
    for node in nodes:
        depth[node.number] = 1 + max(
            depth[a.number] for a in node.arguments if isinstance(a, Symbol)
        )
    nodes.sort(key=lambda node: (depth[node.number], node.op))

    used = itertools.chain(results, *(node.arguments for node in nodes))
    # By their text, since NaN is not equal to itself.
    constants = dict.fromkeys(repr(float(item)) for item in used if not isinstance(item, Symbol))
    keys = [*range(n_inputs), *constants, *(node.number for node in nodes)]
    slots = {key: slot for slot, key in enumerate(keys)}

    def slots_of(items: list[Any]) -> Array:
        return np.array(
            [slots[i.number if isinstance(i, Symbol) else repr(float(i))] for i in items], np.int64
        )

    return Program(
        n_inputs=n_inputs,
        constants=np.array([float(text) for text in constants]),
        ops=np.array([node.op for node in nodes], object),
        left=slots_of([node.arguments[0] for node in nodes]),
        right=slots_of([node.arguments[-1] for node in nodes]),
        outputs=slots_of(results),
    )
