"""The compiled interpreter against NumPy, and sparse derivatives against finite differences."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sdreml._graph.compiled import CompiledProgram
from sdreml._graph.interpreter import NAMES
from sdreml._graph.operations import OPERATIONS
from sdreml._graph.pieces import smooth_pieces
from sdreml._graph.program import Program
from sdreml._graph.symbols import apply


def test_every_operation_matches_numpy_also_where_it_is_undefined():
    assert sorted(NAMES) == sorted(OPERATIONS)
    program = Program.record(
        lambda row: [apply(op, *row[: operation.arity]) for op, operation in OPERATIONS.items()], 2
    )
    special = [0.0, -0.0, 1, -1, 0.5, -2.5, 3, 800, 1e300, np.inf, -np.inf, np.nan]
    rows = np.array(list(itertools.product(special, repeat=2)))
    assert_allclose(CompiledProgram(program)(rows.T).T, program(rows), rtol=1e-13)


@pytest.mark.parametrize("seed", range(5))
def test_registers_are_reused_without_losing_a_value(seed):
    rng = np.random.default_rng(seed)

    def random_graph(row):
        nodes = [*row, 0.5]
        for op in rng.choice(["add", "subtract", "multiply", "maximum", "arctan2"], 200):
            nodes.append(apply(op, *(nodes[i] for i in rng.integers(len(nodes), size=2))))
        return nodes[::7]

    program, rows = Program.record(random_graph, 3), rng.normal(size=(300, 3))
    assert_allclose(CompiledProgram(program)(rows.T).T, program(rows), rtol=1e-9, atol=1e-12)


def test_a_recurrence_follows_its_schedule():
    # The state is multiplied by the setting of each step, and the second output is the old state.
    program = CompiledProgram(Program.record(lambda row: [row[0] * row[1], row[0]], 2))
    schedule = np.array([[0, 0, 1], [1, 0, 0]], np.int32)
    outputs = program.iterate(np.array([[1.0, 5.0]]), np.array([[2.0], [-3.0]]), schedule)
    assert outputs.tolist() == [[[2, 1], [4, 2], [-12, 4]], [[-15, 5], [-30, -15], [-60, -30]]]


@pytest.mark.parametrize(
    ("inequality", "n_pieces"),
    [
        (lambda x: (abs(x[0] - 0.2) - 1) / 7, 2),
        (lambda x: abs(x[0]) + 2 * abs(x[1]) - 1, 4),
        (lambda x: 0.5 - np.minimum(x[0] + 1, 2 - np.maximum(x[1], x[2])), 3),
        (lambda x: 3 * np.sqrt(x @ x) - 4, 1),
        (lambda x: (np.sqrt(x[0] ** 2) - 1) + x[1], 1),
        (lambda x: 1 - abs(x[0]), 1),
        (lambda x: sum(abs(x[0] - k / 9) for k in range(9)) - 6, 1),
    ],
)
def test_smooth_pieces_hold_exactly_where_their_inequality_does(inequality, n_pieces):
    program = Program.record(lambda x: [x[2] - 1, inequality(x)], 3)
    pieces, sources = smooth_pieces(program)
    rows = np.random.default_rng(0).uniform(-2, 2, (2000, 3))
    is_satisfied = program(rows)[:, 1] <= 0
    assert sources.tolist() == [0] + [1] * n_pieces and 0.05 < is_satisfied.mean() < 0.95
    assert ((pieces(rows)[:, 1:] <= 0).all(axis=1) == is_satisfied).all()
