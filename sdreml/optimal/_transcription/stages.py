"""The function of a step, y(u, z, x⁺) = (F, ℓ, g), and what each of its rows g stands for.

Input limits, rate limits and constraints are all rows g ≤ 0, each divided by its range.
"""

from typing import NamedTuple

import numpy as np

from ..._graph.program import Program
from ..._system import System
from ..._system.constraints import finite_sides
from ..._system.sparse import Part, SparseFunction, TracedFunction, join
from ..._utils import Array

#: What a row enforces, if not the constraint of some number.
INPUT_LIMIT, RATE_LIMIT = -1, -2


class Stage(NamedTuple):
    function: SparseFunction
    #: What each row enforces.
    sources: Array
    #: Marks the rows at the step's last node.
    is_at_node: Array


class StageColumns(NamedTuple):
    """Where the inputs of each kind of function are, in a column (u, z, x⁺, p)."""

    #: (u, z, p)
    of_step: Array
    #: The plant's (u, x, p), at the step's point and at its last node.
    at_point: Array
    at_node: Array

    @classmethod
    def of(cls, system: System) -> "StageColumns":
        layout = system.layout
        sizes = layout.n_controls, layout.n_states, layout.n_states
        u, z, end, p = np.split(np.arange(sum(sizes) + layout.n_parameters), np.cumsum(sizes))
        return cls(np.r_[u, z, p], np.r_[u, z[layout.x], p], np.r_[u, end[layout.x], p])


def build_stage(system: System, model: Part, constraints_of_model: Array, at_point: Array) -> Stage:
    """Join the rows to a `model`, whose outputs are F, ℓ, and then rows of those constraints.

    `at_point` marks the constraints that apply at the step's point. Those on the state alone also
    apply at the step's last node.
    """
    layout, columns = system.layout, StageColumns.of(system)
    state_scale = system.domain.scale
    scale = np.concatenate([system.scales.input_scale, state_scale, state_scale])
    limits, sources_of_limits = _limit_rows(system)
    parts = [model, Part.whole(TracedFunction(limits, scale[: layout.size_of_w]), columns.of_step)]
    sources = [constraints_of_model, sources_of_limits]
    if system.constraints is not None:
        function, of_outputs = system.unsampled.functions.constraint_rows
        at_node = ~system.constraints.is_mixed
        for inputs, applies in ((columns.at_point, at_point), (columns.at_node, at_node)):
            parts.append(Part(function, inputs, outputs=np.flatnonzero(applies[of_outputs])))
            sources.append(of_outputs[parts[-1].outputs])
    n_at_node = 0 if system.constraints is None else len(sources[-1])
    of_rows, function = (
        np.concatenate(sources),
        join(parts, scale, len(scale) + layout.n_parameters),
    )
    return Stage(function, of_rows, is_at_node=np.arange(len(of_rows)) >= len(of_rows) - n_at_node)


def _limit_rows(system: System) -> tuple[Program, Array]:
    """Return the graph of the limits on columns (u, z, p), and what each row enforces."""
    layout, actuator = system.layout, system.actuator
    inputs, signs, limits = finite_sides(actuator.limits)
    ranges = 2 * system.scales.input_scale

    def rows(w: Array) -> list[Array]:
        u = w[: layout.n_controls]
        results = list(signs * (u[inputs] - limits) / ranges[inputs])
        if actuator.rate_limits is not None:
            change = u - w[layout.input_in_w(age=1)]
            widths = np.minimum(2 * actuator.rate_limits.scale, ranges)
            for j, sign, limit in zip(*finite_sides(actuator.rate_limits)):
                results.append(sign * (change[j] - limit) / widths[j])
        return results

    program = Program.record(rows, layout.size_of_w + layout.n_parameters)
    return program, np.where(np.arange(len(program.outputs)) < len(inputs), INPUT_LIMIT, RATE_LIMIT)
