"""The number types in which a Program can be evaluated. `Program.run` drives all of them."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import Generic, Protocol, TypeVar

import numpy as np

from .._utils import Array
from .operations import OPERATIONS
from .symbols import apply

Vector = TypeVar("Vector")
Number = TypeVar("Number")


class Group:
    """Operations of one kind that do not depend on each other, and fill consecutive slots."""

    def __init__(self, op: str, first_slot: int, arguments: list[Array]) -> None:
        #: The slots of the first arguments, and of the second if there are any.
        self.op, self.arguments = op, arguments
        self.results = slice(first_slot, first_slot + len(arguments[0]))

    @cached_property
    def views(self) -> list[Array | slice | int]:
        """The slots of the arguments and then of the results, as the fastest NumPy indices."""
        results = np.arange(self.results.start, self.results.stop)
        return [_as_view(slots) for slots in (*self.arguments, results)]

    @cached_property
    def each(self) -> list[tuple[int, ...]]:
        """The slots of each operation's arguments."""
        return list(zip(*(slots.tolist() for slots in self.arguments)))


class Arithmetic(Protocol[Vector]):
    """An implementation of the operations. It stores a program's slots in a type of its choice."""

    def load(self, inputs: Vector, constants: Array, n_slots: int) -> Vector:
        """Return the slots, with the inputs and then the constants in place."""

    def apply(self, slots: Vector, group: Group) -> Vector:
        """Return the slots with the results of `group` in place."""

    def read(self, slots: Vector, chosen: Array) -> Vector:
        """Return the values in the chosen slots."""


class Stacked:
    """NumPy arithmetic, on arrays with one row per slot and one column per sample."""

    def load(self, inputs: Array, constants: Array, n_slots: int) -> Array:
        slots, n_inputs = np.empty((n_slots, inputs.shape[1]), inputs.dtype), len(inputs)
        slots[:n_inputs], slots[n_inputs : n_inputs + len(constants)] = inputs, constants[:, None]
        return slots

    def apply(self, slots: Array, group: Group) -> Array:
        function, views = OPERATIONS[group.op].stacked, group.views
        if len(views) == 2:
            function(slots[views[0]], out=slots[views[1]])
        else:
            function(slots[views[0]], slots[views[1]], out=slots[views[2]])
        return slots

    def read(self, slots: Array, chosen: Array) -> Array:
        return slots[chosen]


class Scalars(Generic[Number]):
    """Arithmetic on one number at a time, with a function for each operation."""

    def __init__(
        self,
        functions: Mapping[str, Callable[..., Number]],
        from_constants: Callable[[Array], Iterable[Number]] = np.ndarray.tolist,
    ) -> None:
        self._functions, self._from_constants = functions, from_constants

    def load(self, inputs: list[Number], constants: Array, n_slots: int) -> list[Number]:
        return [*inputs, *self._from_constants(constants)]

    def apply(self, slots: list[Number], group: Group) -> list[Number]:
        function = self._functions[group.op]
        if len(group.arguments) == 1:
            for (a,) in group.each:
                slots.append(function(slots[a]))
        else:
            for a, b in group.each:
                slots.append(function(slots[a], slots[b]))
        return slots

    def read(self, slots: list[Number], chosen: Array) -> list[Number]:
        return [slots[slot] for slot in chosen.tolist()]


STACKED = Stacked()
FLOATS = Scalars({op: operation.scalar for op, operation in OPERATIONS.items()})
SYMBOLS = Scalars({op: partial(apply, op) for op in OPERATIONS})


def _as_view(slots: Array) -> Array | slice | int:
    """Return an index that avoids a copy if possible: a slice, or one slot to broadcast."""
    gaps = np.diff(slots)
    if not gaps.any():
        return int(slots[0])
    is_even = gaps[0] > 0 and (gaps == gaps[0]).all()
    return slice(int(slots[0]), int(slots[-1]) + 1, int(gaps[0])) if is_even else slots
