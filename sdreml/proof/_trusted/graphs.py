"""Enclose the outputs of an expression graph."""

from weakref import WeakKeyDictionary

import numpy as np

from ..._graph.arithmetic import Group
from ..._graph.program import Program
from ..._utils import Array
from .arithmetic import Bounds
from .expressions import Expressions
from .forms import FORMS, SpecialForm
from .tape import Slots, Tape

# Cached, because a search encloses the same graph thousands of times.
_KNOWN_FORMS = WeakKeyDictionary[Program, dict[int, SpecialForm]]()


def enclose_graph(tape: Tape, program: Program, inputs: Slots) -> Slots:
    if program not in _KNOWN_FORMS:
        _KNOWN_FORMS[program] = _find_forms(Expressions(program))
    arithmetic = _GraphArithmetic(Bounds(tape), _KNOWN_FORMS[program])
    return program.run(arithmetic, inputs, program.outputs)


def _find_forms(graph: Expressions) -> dict[int, SpecialForm]:
    forms = {}
    for slot in graph.operations:
        for kind in FORMS:
            if (form := kind.match(graph, slot)) is not None:
                forms[slot] = form
                break
    return forms


class _GraphArithmetic:
    """Runs a graph on a tape. Its vector holds the tape's slot for each slot of the graph."""

    def __init__(self, bounds: Bounds, forms: dict[int, SpecialForm]) -> None:
        self._bounds, self._forms = bounds, forms

    def load(self, inputs: Slots, constants: Array, n_slots: int) -> Slots:
        return np.concatenate([inputs, self._bounds.tape.constant(constants)])

    def apply(self, slots: Slots, group: Group) -> Slots:
        def on_tape(slot: int) -> Slots:
            return slots[slot : slot + 1]

        results = self._bounds.apply(group.op, *(slots[each] for each in group.arguments))
        for i, slot in enumerate(range(group.results.start, group.results.stop)):
            if slot in self._forms:
                plain = results[i : i + 1].copy()
                (results[i],) = self._forms[slot].enclose(self._bounds, on_tape, plain)
        return np.concatenate([slots, results])

    def read(self, slots: Slots, chosen: Array) -> Slots:
        return slots[chosen]
