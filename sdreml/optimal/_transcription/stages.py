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
    #: What each row enforces. The numbers of soft constraints follow those of the others.
    sources: Array
    #: Marks the rows at the step's last node.
    is_at_node: Array
    #: For the row of a soft constraint, the part of its step's time that it stands for.
    quadrature: Array


class StageColumns(NamedTuple):
    """Where the inputs of each kind of function are, in a column (u, z, x⁺, p, p⁺)."""

    #: (u, z, p)
    of_step: Array
    #: The plant's (u, x, p), at the step's point and at its last node.
    at_point: Array
    at_node: Array
    #: That node again, but still with the step's own p.
    before_node: Array

    @classmethod
    def of(cls, system: System) -> "StageColumns":
        layout = system.layout
        sizes = layout.n_controls, *[layout.n_states] * 2, *[layout.n_parameters] * 2
        u, z, end, p, next_p = np.split(np.arange(sum(sizes)), np.cumsum(sizes[:-1]))
        return cls(
            of_step=np.r_[u, z, p],
            at_point=np.r_[u, z[layout.x], p],
            at_node=np.r_[u, end[layout.x], next_p],
            before_node=np.r_[u, end[layout.x], p],
        )


class ModelPart(NamedTuple):
    """A function whose outputs are F, ℓ, and then any rows of constraints."""

    part: Part
    #: The constraint of each such row, and its `quadrature`.
    sources: Array = np.empty(0, int)
    quadrature: Array = np.empty(0)


class Places(NamedTuple):
    """Marks which of the hard and the soft constraints apply at each of a step's `StageColumns`."""

    at_point: Array
    at_node: Array
    before_node: Array | None = None


def build_stage(system: System, model: ModelPart, places: Places) -> Stage:
    """Join the rows to the model."""
    layout, columns = system.layout, StageColumns.of(system)
    state_scale = system.domain.scale
    scale = np.concatenate([system.scales.input_scale, state_scale, state_scale])
    limits, sources_of_limits = _limit_rows(system)
    of_limits = Part.whole(TracedFunction(limits, scale[: layout.size_of_w]), columns.of_step)
    parts, sources = [model.part, of_limits], [model.sources, sources_of_limits]
    for name, applies in zip(Places._fields, places):
        if applies is not None and len(applies):
            function, of_outputs = system.unsampled.functions.solver_rows
            outputs = np.flatnonzero(applies[of_outputs])
            parts.append(Part(function, getattr(columns, name), outputs))
            sources.append(of_outputs[outputs])
    of_rows, n_at_node = np.concatenate(sources), sum(map(len, sources[3:]))
    return Stage(
        function=join(parts, scale, len(scale) + 2 * layout.n_parameters),
        sources=of_rows,
        is_at_node=np.arange(len(of_rows)) >= len(of_rows) - n_at_node,
        quadrature=np.r_[model.quadrature, np.ones(len(of_rows) - len(model.sources))],
    )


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
