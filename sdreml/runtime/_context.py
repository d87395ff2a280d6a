"""The parts of a law that come from its problem: set-point, angles, limits and coefficients."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._graph.program import Program
from .._graph.symbols import Untraceable
from .._system import SetPoint, System, with_parameters
from .._utils import Array
from ._law import Domain, Law
from ._output_stage import OutputStage


def begin_law(system: System | None, n_columns: int, n_controls: int) -> Law:
    if system is None:
        return Law(n_columns, n_controls)
    hold = system.timing.hold
    law = Law(system.layout.n_plant_states, n_controls, system.parameters, hold, domain_of(system))
    if law.layout.n_previous:
        law.state = law.row = law.add("concat", law.state, law.input("previous"))
    if law.layout.n_preview:
        law.p = law.add("take", law.window, index=np.arange(system.n_parameters))
    if system.set_point.periodic:
        law.row = _add_set_point(
            law, system, "xe", write_offset(law, system), np.eye(system.n_states)
        )
    if system.parameters is not None:
        law.row = law.add("concat", law.row, law.window)
    return law


def domain_of(system: System) -> Domain:
    return Domain(system.unsampled.domain, system.set_point.periodic)


def linear_law(system: System, gain: Array) -> Law:
    """Return u = uₑ − gain·(x − xₑ), within the input limits."""
    law = begin_law(system, system.layout.n_columns, system.n_controls)
    add_holding_input(law, system, law.linear(write_offset(law, system), -gain), np.eye(len(gain)))
    end_law(law, system)
    return law.pruned()


def write_offset(law: Law, system: System) -> int:
    """Add e = x − xₑ, with its angles wrapped."""
    n = system.n_states
    offset = _add_set_point(law, system, "xe", law.state, -np.eye(n))
    if not system.set_point.periodic:
        return offset
    at_origin = SetPoint(np.zeros(n), np.empty(0), system.set_point.periodic)
    return law.graph(offset, Program.record(at_origin.offset, n))


def write_window_offsets(law: Law, system: System) -> int:
    """Add each later p of the window less the present one."""
    k, count = system.n_parameters, system.layout.n_preview
    later = law.add("take", law.window, index=k + np.arange(count * k))
    negative = law.add("scale", law.p, factor=-np.ones(k), offset=np.zeros(k))
    return law.add("add", later, law.add("take", negative, index=np.tile(np.arange(k), count)))


def add_holding_input(law: Law, system: System, step: int, mix: Array) -> int:
    """Add mix·uₑ to a step, where uₑ is the steady-state input."""
    return _add_set_point(law, system, "ue", step, mix)


def add_storage_gradient(law: Law, system: System, step: int, mix: Array) -> int:
    """Add mix·∇Φ to a step, if the cost is economic and so has a storage function Φ."""
    if (economics := system.economics) is None:
        return step
    try:
        program = Program.record(
            lambda row: economics.storage_gradient(row[None]) @ mix.T, system.layout.n_columns
        )
    except Untraceable:
        raise ValueError(
            "A value model of an economic family can only become a controller if the problem is "
            f"traced. {system.source.why_untraced} Use a FeedbackRegressor."
        ) from None
    return law.add("add", step, law.graph(law.row, program))


def end_law(law: Law, system: System | None) -> None:
    """Add the output stage, and make u NaN for a p outside its box."""
    if system is not None:
        OutputStage.of(system).write(law)
    step = len(law.steps) - 1
    if law.parameters is not None:
        low, high = np.tile(law.parameters.with_tolerance().sides, law.layout.n_preview + 1)

        def zero_or_nan(p: Array) -> list[Array]:
            return [np.sqrt(((low <= p) * (p <= high)).prod() - 1)] * law.n_controls

        law.add("add", step, law.graph(law.window, Program.record(zero_or_nan, len(low))))


def self_contained_law(law: Law, system: System) -> Law:
    """Return a self-contained law, which computes each coefficient by a graph of (x, p)."""
    if not law.computed_inputs:
        return law
    new = law.empty_like()
    places, programs = {position: position for position in range(len(new.steps))}, {}
    row = new.all_arguments() if len(new.steps) > 1 else 0
    for position, step in list(enumerate(law.steps))[len(places) :]:
        if step.op == "input":
            programs[position] = _graph_of(step.data["name"], system)
        elif step.op == "take" and step.sources[0] in programs:
            # Only the entries that are taken need computing.
            whole = programs[step.sources[0]]
            chosen = replace(whole, outputs=whole.outputs[step.data["index"]])
            places[position] = new.graph(row, Program.record(chosen.substitute, chosen.n_inputs))
        else:
            for source in sorted(set(step.sources) - set(places)):
                places[source] = new.graph(row, programs[source])
            places[position] = new.add(step.op, *(places[i] for i in step.sources), **step.data)
    new.filter_flags = law.filter_flags and places[law.filter_flags]
    return new.pruned()


def computed_input(system: System, name: str) -> Callable[[Array], Array]:
    """Return the function of rows (x, p) that supplies one of a law's inputs."""
    set_point = {"xe": system.set_point.state_at, "ue": system.set_point.control_at}
    return set_point[name] if name in set_point else system.coefficients[name]


def _add_set_point(law: Law, system: System, name: str, step: int, mix: Array) -> int:
    """Add mix·xₑ or mix·uₑ: a constant, a graph of p, or else an input of the law."""
    function = computed_input(system, name)
    if system.parameters is None:
        return law.shift(step, mix @ function(system.equilibrium_row))

    def mixed(p: Array) -> Array:
        return function(with_parameters(system.set_point.state[None], p[None]))[0] @ mix.T

    try:
        program = Program.record(mixed, system.n_parameters)
    except Untraceable:
        return law.add("add", step, law.linear(law.input(name), mix))
    if program.constant is not None:
        return law.shift(step, program.constant)
    return law.add("add", step, law.graph(law.p, program))


def _graph_of(name: str, system: System) -> Program:
    function = computed_input(system, name)
    try:
        return Program.record(lambda row: function(row[None]), system.layout.n_features)
    except Untraceable as reason:
        raise ValueError(
            f"self_contained=True needs an expression graph of {name}(x), but tracing failed: "
            f'{system.source.why_untraced or reason} A feedback model with features="state" reads '
            "no coefficient."
        ) from None
