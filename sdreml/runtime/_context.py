"""The parts of a law that come from its problem: wrapped angles, and its own coefficients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from .._graph.program import Program
from .._graph.symbols import Untraceable
from .._utils.validation import Array
from ..problems._system import System
from ._law import Law


def begin_law(system: System | None, n_states: int, n_controls: int) -> Law:
    law = Law(n_states, n_controls)
    if system is not None and system.set_point.periodic:
        law.state = law.graph(law.state, _record(system.set_point.canonical, system))
    return law


def with_own_coefficients(law: Law, system: System) -> Law:
    """Return the same law, with a graph of x in place of each coefficient that it reads."""
    new = Law(law.n_states, law.n_controls)
    places, programs = {0: 0}, {}
    for position, step in enumerate(law.steps[1:], 1):
        if step.op == "input":
            programs[position] = _graph_of(step.data["name"], system)
        elif step.op == "take" and step.sources[0] in programs:
            # Only the entries that are taken need computing.
            whole = programs[step.sources[0]]
            chosen = replace(whole, outputs=whole.outputs[step.data["index"]])
            places[position] = new.graph(0, Program.record(chosen.substitute, chosen.n_inputs))
        else:
            for source in set(step.sources) - set(places):
                places[source] = new.graph(0, programs[source])
            places[position] = new.add(step.op, *(places[i] for i in step.sources), **step.data)
    return new


def _graph_of(name: str, system: System) -> Program:
    try:
        return _record(system.coefficients[name], system)
    except Untraceable as reason:
        raise ValueError(
            f"self_contained=True needs a graph of {name}(x), and there is none: "
            f"{system.why_untraced or reason} Or fit a law that reads the state alone, with "
            'FeedbackRegressor(features="state").'
        ) from None


def _record(function: Callable[[Array], Array], system: System) -> Program:
    return Program.record(lambda row: function(row[None]), system.n_columns)
