"""Make a law into one for a single problem: with that problem's timing, and with p fixed."""

import copy

import numpy as np

from ..._system import System, check_inside
from ..._utils import Array
from ...runtime._law import Law
from ...runtime._numpy import NumPyLaw


def for_system(law: Law, system: System, p: Array | None) -> Law:
    """Return the law on the system's rows. If it cannot be had, return it as it is.

    What depends on p alone is computed in float64, and stored. The proof is about the result.
    """
    layout, is_family = system.layout, law.parameters is not None
    is_possible = law.layout.n_past_inputs <= layout.n_past_inputs and not law.computed_inputs
    is_possible &= not is_family or (p is not None and len(p) == law.layout.n_parameters)
    if not is_possible or (not is_family and law.layout.n_previous == layout.n_previous):
        return law
    known = {} if p is None or law.parameters is None else _known_steps(law, p)
    new = Law(law.n_states, law.n_controls, None, system.timing.hold, law.domain)
    places = {0: 0}
    for position, (op, sources, data, size) in list(enumerate(law.steps))[1:]:
        if position in known:
            if known[position] is not None:
                places[position] = new.linear(0, np.zeros((size, law.n_states)), known[position])
        elif op == "input":
            newest = np.arange(new.layout.n_previous)[-size:]
            places[position] = new.add("take", new.input("previous"), index=newest)
        else:
            places[position] = new.add(op, *(places[source] for source in sources), **data)
    new.filter_flags = law.filter_flags and places[law.filter_flags]
    return new.pruned()


def _known_steps(law: Law, p: Array) -> dict[int, Array | None]:
    """Return the steps that depend on p alone, with the values of those that other steps read."""
    assert law.parameters is not None
    check_inside(law.parameters, p, "For this controller, problem")
    known = {law.input("p")}
    for position, step in enumerate(law.steps):
        if step.sources and known.issuperset(step.sources):
            known.add(position)
    needed = {len(law.steps) - 1}.union(
        *(step.sources for position, step in enumerate(law.steps) if position not in known)
    )
    inputs = law.given_inputs(np.concatenate([np.zeros(law.layout.n_states), p]))

    def value_of(position: int) -> Array:
        part = copy.copy(law)
        part.steps, part.filter_flags = list(law.steps), None
        part.add("concat", position)
        return NumPyLaw(part.pruned(), single_from=np.inf)(inputs).astype(float)

    return {position: value_of(position) if position in needed else None for position in known}
