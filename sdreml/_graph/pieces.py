"""Rewrite an inequality that has kinks as smooth inequalities, which together say the same.

|a| ≤ c becomes a ≤ c and −a ≤ c; max(a, b) ≤ c becomes a ≤ c and b ≤ c; and √q ≤ c becomes q ≤ c².
The linearisation of |a| shows only its nearer side, so Newton's method would jump across the other.
"""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from .._utils import Array
from .program import Program
from .symbols import Scalar, Symbol

# A sum of k absolute values has 2ᵏ pieces. An inequality with more than this is left as it is.
_MAX_PIECES = 32


def smooth_pieces(program: Program) -> tuple[Program, Array]:
    """Return the graph of the pieces of all outputs g ≤ 0, and the output that each comes from."""
    if not {"absolute", "maximum", "minimum", "sqrt"} & set(program.ops):
        return program, np.arange(len(program.outputs))
    counts: list[int] = []

    def all_pieces(row: Array) -> list[Scalar]:
        of_outputs = [_few_pieces(output) for output in program.substitute(row)]
        counts.extend(map(len, of_outputs))
        return [piece for pieces in of_outputs for piece in pieces]

    return Program.record(all_pieces, program.n_inputs), np.arange(len(counts)).repeat(counts)


def _few_pieces(expression: Scalar) -> list[Scalar]:
    with suppress(RecursionError):
        pieces = list(
            itertools.islice(_pieces(expression, 1.0, 0.0, is_whole=True), _MAX_PIECES + 1)
        )
        if len(pieces) <= _MAX_PIECES:
            return pieces
    return [expression]


def _pieces(node: Scalar, factor: float, rest: Scalar, is_whole: bool) -> Iterator[Scalar]:
    """Yield expressions whose maximum is factor·node + rest; only in sign, if that `is_whole`."""
    operation: tuple[Any, ...] = (node.op, *node.arguments) if isinstance(node, Symbol) else ()
    match operation:
        case ("add" | "subtract" as op, a, b):
            terms = [(a, factor), (b, factor if op == "add" else -factor)]
            # Constants go first, so that a root finds its whole limit in `rest`.
            first, second = sorted(terms, key=lambda term: isinstance(term[0], Symbol))
            for partial_sum in _pieces(*first, rest, is_whole=False):
                yield from _pieces(*second, partial_sum, is_whole)
        case ("negative", a):
            yield from _pieces(a, -factor, rest, is_whole)
        case ("multiply", float(constant), a) | ("multiply", a, float(constant)):
            yield from _pieces(a, factor * constant, rest, is_whole)
        case ("divide", a, float(constant)) if constant:
            yield from _pieces(a, factor / constant, rest, is_whole)
        case ("absolute", a) if factor > 0:
            yield from itertools.chain(
                _pieces(a, factor, rest, is_whole), _pieces(a, -factor, rest, is_whole)
            )
        case ("maximum" | "minimum" as op, a, b) if (factor > 0) == (op == "maximum"):
            yield from itertools.chain(
                _pieces(a, factor, rest, is_whole), _pieces(b, factor, rest, is_whole)
            )
        case ("sqrt", square) if is_whole and factor > 0 and isinstance(rest, float) and rest < 0:
            # This has the same slope at the limit.
            radius = -rest / factor
            yield factor * (square - radius**2) / (2 * radius)
        case _:
            yield factor * node + rest
