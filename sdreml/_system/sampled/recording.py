"""Turn array code that integrates a sample into one graph, by calling it on symbols."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from operator import attrgetter

from ..._graph.arrays import plain
from ..._graph.compiled import CompiledProgram
from ..._graph.program import Program
from ..._graph.symbols import Untraceable
from ..._utils import Array
from ..layout import RowLayout
from ..sparse import SparseFunction
from .flow import PlantFunction

#: A larger graph of a sample is slower than the matrix products that it would replace.
MAX_NODES_OF_A_SAMPLE = 20_000

#: Turns one of the plant's functions into one for columns of floats, or for columns of symbols.
Evaluator = Callable[[SparseFunction], PlantFunction]
#: Maps columns (u, z, p) to columns of results, and calls the plant through the evaluator.
OfSample = Callable[[Array, Evaluator], Array]


def on_symbols(function: SparseFunction) -> PlantFunction:
    """Return the function for columns of symbols. It raises Untraceable without a graph."""

    def of_columns(columns: Array) -> Array:
        if function.program is None:
            raise Untraceable("the model has no graph")
        return plain([function.program.substitute(column) for column in columns.T]).T

    return of_columns


def record_sample(function: OfSample, layout: RowLayout) -> Program | None:
    """Return its graph; None if the plant has none, or if that would be too large."""
    with suppress(Untraceable):
        return Program.record(
            lambda row: function(plain(row)[:, None], on_symbols),
            n_inputs=layout.size_of_w + layout.n_parameters,
            max_nodes=MAX_NODES_OF_A_SAMPLE,
        )
    return None


def compiled_sample(function: OfSample, layout: RowLayout) -> PlantFunction:
    """Return it as one compiled graph, or else as it is, with a compiled call for each stage."""
    program = record_sample(function, layout)
    return partial(_stage_by_stage, function) if program is None else CompiledProgram(program)


def _stage_by_stage(function: OfSample, W: Array) -> Array:
    return function(W, attrgetter("values"))
