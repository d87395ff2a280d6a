"""The compiled interpreter against NumPy, and sparse derivatives against finite differences."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import differences

from sdreml import ControlProblem
from sdreml._graph.compiled import CompiledProgram
from sdreml._graph.interpreter import NAMES
from sdreml._graph.operations import OPERATIONS
from sdreml._graph.pieces import smooth_pieces
from sdreml._graph.program import Program
from sdreml._graph.symbols import apply
from sdreml.problems._problem import system_of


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
    ("is_traced", "stiffness", "sampling"),
    [
        (True, 1, None),
        (False, 1, None),
        (True, 1, {}),
        (True, 1e6, {"delay": 0.05, "move_weight": 0.3}),
        (False, 1, {"delay": 0.05, "move_weight": 0.3}),
    ],
)
def test_sparse_derivatives_of_a_model_and_of_its_samples(is_traced, stiffness, sampling):
    def rate(x, u, p):
        angle = x[1] if is_traced else float(x[1]) * (x[0] < 1e9 or None)
        return [np.sin(angle) + p[0] * x[0] ** 2 / 4, stiffness * (u[0] - x[1] + x[0] * u[0] / 9)]

    problem = ControlProblem.from_ode(
        rate,
        1,
        1,
        (-1, 1),
        control_bounds=(-1, 1),
        parameters=(0.5, 1),
        constraints=lambda x, u: [0.1 - (x[0] - 0.6) ** 2 - x[1] ** 2, x[0] * u[0] - 0.5],
    )
    assert problem.is_traced == is_traced
    system = system_of(problem if sampling is None else problem.sampled(0.2, **sampling))
    function = system.rates_and_cost if sampling is None else system.dynamics.function()
    rng, size = np.random.default_rng(0), system.layout.size_of_w
    w, weights = rng.uniform(-0.8, 0.8, (3, size)), rng.normal(size=(function.size, 3))

    def columns(w):
        return np.vstack([w.T, [0.5, 0.7, 1]])

    def dense_jacobian(w):
        jacobian = np.zeros((function.size, size, 3))
        jacobian[function.jacobian_pattern] = function.jacobian(columns(w))
        return jacobian.transpose(2, 0, 1)

    expected = differences(lambda w: function.values(columns(w)).T, w)
    assert_allclose(dense_jacobian(w), expected, atol=2e-5)
    hessian = np.zeros((size, size, 3))
    np.add.at(hessian, function.hessian_pattern, function.hessian(columns(w), weights))
    expected = differences(lambda w: np.einsum("ik,kij->kj", weights, dense_jacobian(w)), w, 1e-3)
    assert_allclose(hessian.transpose(2, 0, 1), np.tril(expected), atol=1e-4 if is_traced else 5e-3)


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
