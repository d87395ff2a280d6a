"""A graph agrees with the user's function, or else the model runs untraced."""

import collections
import math
import os
import shutil

import casadi as ca
import numpy as np
import onnxruntime
import pytest
import scipy.sparse
import scipy.special
import sympy as sp
from numpy.testing import assert_allclose
from systems import differences, fitted

import sdreml
from sdreml import Controller, ControlProblem, export_onnx
from sdreml._graph.tracing import record
from sdreml.problems._problem import system_of
from sdreml.runtime._law import Law

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
X = np.vstack([np.random.default_rng(0).uniform(-2, 2, (30, 2)), [[1, 1], [np.pi / 2, 1], [0, 0]]])
U = np.random.default_rng(1).uniform(-2, 2, (len(X), 1))


def double_integrator(force, **options):
    return ControlProblem.from_ode(lambda x, u: [x[1], force(x, u)], 1, 1, ([-2] * 2, 2), **options)


def assert_faithful(term):
    """Check a model with this term, scaled so that the linearisation stays the same."""

    def force(x, u):
        return u[0] + x[1] ** 2 * term(x)

    problem = double_integrator(force)
    with np.errstate(all="ignore"):
        expected = [force(x.copy(), u) for x, u in zip(X, U)]
    assert_allclose(problem.dynamics(X, U)[:, 1], expected, rtol=1e-9, atol=1e-12)
    return problem


def rotation(t):
    return np.array([[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]])


def aliased(x):
    y = np.asarray(x)
    y[0] = 3.0
    return x[0]


def filled(x):
    M = np.ones((2, 2))
    np.fill_diagonal(M, x)
    return (M @ x)[0]


class Base:
    def f(self, x):
        return math.sin(x[0])


class Child(Base):
    def f(self, x):
        return 2 * super().f(x) + self.g(x)

    @staticmethod
    def g(x):
        return math.cos(x[0])


class Spring(collections.namedtuple("Spring", "k")):
    def force(self, x):
        return self.k * math.tanh(x[0])


SPARSE = scipy.sparse.csr_array([[1.0, 2], [0, 3]])
TRACED = {
    "solve": lambda x: np.linalg.solve(rotation(x[0]), x)[0],
    "inv": lambda x: np.linalg.inv(rotation(x[0]))[0, 1],
    "det": lambda x: np.linalg.det(rotation(x[0]) * [1, 2]),
    "a sum of booleans": lambda x: 1.0 * ((x[0] < 1) + (x[1] < 1)),
    "max with NaN": lambda x: max(0, np.sqrt(x[0] + 1)),
    "fmax": lambda x: np.fmax(np.sqrt(x[0] + 1), 0.2),
    "remainder": lambda x: (x[0] + 1) % 0.1,
    "floor division": lambda x: (x[0] + 1) // 0.3,
    "fmod": lambda x: np.fmod(x[0], 0.7) + math.fmod(x[1], 0.3),
    "IEEE's remainder": lambda x: math.remainder(x[0], 0.7),
    "trunc": lambda x: np.trunc(1.3 * x[0]),
    "erfc": lambda x: math.erfc(x[0]) + scipy.special.erfc(x[1]),
    "interp": lambda x: np.interp(x[0], [-1.1, 0.3, 1.2], [0, 2, 1], left=5, right=-4),
    "clip as a method": lambda x: x[0].clip(-0.5, 0.5),
    "an alias": aliased,
    "fill_diagonal": filled,
    "super and a static method": Child().f,
    "a namedtuple": Spring(2).force,
    "a sparse matrix": lambda x: (SPARSE @ x)[0],
}


@pytest.mark.parametrize("name", TRACED)
def test_the_graph_agrees_with_the_function(name):
    assert assert_faithful(TRACED[name]).why_untraced is None


def swallowing(x):
    try:
        return 5 if abs(x[0] - 1) < 0.3 and abs(x[1] - 1) < 0.3 else 0
    except Exception:
        return 0


def guarded(x):
    try:
        return math.sqrt(1e-3 + abs(x[0] - 1) + abs(x[1] - 1) - 2e-3)
    except ValueError:
        return 7.0


@pytest.mark.parametrize("term", [swallowing, guarded, lambda x: np.linalg.norm(x * [[1], [2]], 2)])
def test_an_untraced_model_reports_the_true_reason(term):
    reason = assert_faithful(term).why_untraced
    assert reason and "arguments alone" not in reason


def test_no_symbol_is_stored_in_the_users_objects():
    class Logger:
        last = None

    queue, table = collections.deque(), collections.OrderedDict()

    def term(x):
        queue.append(x[0])
        table[len(table)] = Logger.last = x[0]
        return x[0]

    assert double_integrator(lambda x, u: u[0] + term(x)).is_traced
    assert all(isinstance(item, float) for item in [*queue, *table.values(), Logger.last])


def test_a_graph_that_is_wrong_along_a_trajectory_is_dropped():
    def force(x, u):
        # A symbol is not a float, so tracing never sees the bump.
        is_near = type(x[0]) is np.float64 and abs(x[0] - 7.5) < 0.4
        return u[0] + 3 * is_near

    problem = double_integrator(force)
    assert problem.is_traced
    with pytest.warns(UserWarning, match="calls the function itself"):
        sdreml.simulate(problem, sdreml.lqr_controller(problem), [7.5, 0], 0.3)
    assert problem.dynamics([7.5, 0], [0])[1] == 3


def test_a_saturation_has_the_same_derivative_however_it_is_written():
    costs = []
    for saturated in (lambda u: np.sign(u) * np.minimum(abs(u), 5), lambda u: np.clip(u, -5, 5)):

        def force(x, u, saturated=saturated):
            return -np.sin(x[0]) - 0.1 * x[1] + saturated(u[0])

        problem = double_integrator(force, control_bounds=(-5, 5))
        assert problem.is_traced
        costs.append(sdreml.solve_optimal(problem, [1, 0], random_state=0).cost)
    assert_allclose(costs, 1.798, rtol=5e-4)


@pytest.mark.parametrize(
    "force",
    [
        lambda x, u: np.arcsin(np.clip(x[0], -1, 1)) + u[0],
        lambda x, u: 0.5 - 1 / (1 + np.exp(-500 * x[1])) + u[0],
        lambda x, u: u[0] - x[1] * np.minimum(2, 1 / abs(x[1])),
    ],
)
def test_saturated_branches_have_finite_derivatives(force):
    with np.errstate(all="ignore"):
        problem = double_integrator(force)
    rows = X[np.abs(X[:, 0]) != 1]
    slopes = system_of(problem).dynamics.state_jacobian(rows, 0 * rows[:, :1])
    expected = differences(lambda Y: problem.dynamics(Y, [0.0]), rows, 1e-7)
    assert problem.is_traced
    assert_allclose(slopes, expected, rtol=1e-5, atol=1e-6)
    assert np.isfinite(sdreml.sdre_controller(problem)(rows)).all()


@needs_compiler
def test_a_steep_sigmoid_in_a_self_contained_law():
    problem = double_integrator(lambda x, u: 0.5 - 1 / (1 + np.exp(-50 * x[1])) + u[0])
    model = fitted(problem, "control", features="coefficients")
    compiled = model.to_controller(self_contained=True).compile()
    assert_allclose(compiled(X), model.predict_control(X), atol=2e-3)


def test_casadi_uses_the_ieee_remainder():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    rate = ca.Function("f", [x, u], [ca.vertcat(x[1], u + ca.remainder(x[0], 1.5))])
    problem = ControlProblem.from_ode(rate, 1, 1, (-2, 2))
    assert problem.is_traced and problem.dynamics([1, 0], [0])[1] == pytest.approx(-0.5)


def test_sympy_equations_with_functions_of_time():
    t, u = sp.symbols("t u")
    q, v = sp.Function("q")(t), sp.Function("v")(t)
    bump = sp.Piecewise((q * v, (q > 1) & (v > 1) | (q < -1)), (0, True))
    equations = [sp.Eq(q.diff(t), v), sp.Eq(v.diff(t), u + bump)]
    problem = ControlProblem.from_sympy(equations, [q, v], [u], 1, 1, (-2, 2))
    assert problem.is_traced
    assert_allclose(problem.dynamics([[2, 2], [2, 0.5], [-2, 0.5]], [0])[:, 1], [4, 0, -1])
    with pytest.raises(ValueError, match="a derivative that is no state"):
        ControlProblem.from_sympy([v, u + q.diff(t)], [q, v], [u], 1, 1, (-2, 2))


def as_controller(function):
    program = record(function, lambda copy, row: copy(row), 2)
    law = Law(2, len(program.outputs))
    law.graph(0, program)
    return Controller(law, None)


def in_onnx(controller, rows, folder):
    session = onnxruntime.InferenceSession(export_onnx(controller, folder / "law.onnx"))
    return session.run(["u"], {"x": np.float32(rows)})[0]


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize(
    ("function", "row"),
    [
        (lambda x: np.arctan2(x[0], x[1]), [1, -0.0]),
        (lambda x: np.arctan2(x[0], x[1]), [-0.0, -1]),
        (lambda x: np.expm1(x[0]) + 1e8 * np.expm1(x[1]), [-200, 1e-8]),
        (lambda x: np.log1p(x[0]), [1e-8, 0]),
        (lambda x: np.arcsinh(x[0]), [-950, 0]),
    ],
)
def test_exports_are_accurate_in_edge_cases(function, row, tmp_path):
    controller, rows = as_controller(lambda x: [function(x)]), np.array([row], float)
    found = controller.compile()(rows), in_onnx(controller, rows, tmp_path)
    assert_allclose(np.ravel(found), function(rows[0]), rtol=1e-5, atol=1e-6 * (row[0] == -200))


def test_a_constant_that_underflows_in_float32_is_refused(tmp_path):
    problem = double_integrator(lambda x, u: u[0] + (1e-46 * x[0]) * (1e23 * x[0]) * (1e23 * x[0]))
    law = fitted(problem, "control", features="coefficients").to_controller(self_contained=True)
    for export in (sdreml.export_c, export_onnx):
        with pytest.raises(ValueError, match="float32"):
            export(law, tmp_path / "law")


@needs_compiler
@pytest.mark.parametrize("compiler", ["g++", "cc -fvisibility=hidden", "cc -ffast-math"])
def test_other_compilers_and_flags(compiler, monkeypatch):
    if not shutil.which(compiler.split()[0]):
        pytest.skip("that compiler is not installed")
    monkeypatch.setitem(os.environ, "CC", compiler)
    compiled = as_controller(lambda x: [np.sqrt(x[0]) + x[1]]).compile()
    assert compiled(np.array([4.0, 1])) == pytest.approx(3)
    for bad in ([np.nan, 0], [-1.0, 0]):
        with pytest.raises(ValueError, match=r"NaN|not finite"):
            compiled(np.array(bad))


# Each is finite everywhere, because it keeps the argument of each operation in a safe range.
UNARY = [
    *(np.negative, np.abs, np.sin, np.cos, np.arctan, np.tanh, np.arcsinh),
    *(scipy.special.erf, scipy.special.erfc),
    lambda a: np.sign(a) * np.minimum(abs(a), 0.7),
    lambda a: a * a * np.floor(a + 0.37),
    lambda a: np.sqrt(np.maximum(a + 0.5, 0) + 0.1),
    lambda a: np.maximum(a + 0.5, 0) ** 1.5,
    lambda a: 1 / (1 + np.exp(-900 * (a - 0.4))),
    lambda a: np.expm1(np.minimum(a, 1)),
    lambda a: np.log(1 + a * a) - np.log1p(abs(a)),
    lambda a: np.tan(np.clip(a, -1, 1)),
    lambda a: np.arcsin(np.clip(0.83 * a, -1, 1)),
    lambda a: np.arccos(np.clip(0.83 * a, -1, 1)),
    lambda a: np.sinh(np.tanh(a)) + np.cosh(np.tanh(a)),
    lambda a: np.arccosh(2 + a * a) + np.arctanh(np.sin(a) / 2),
    lambda a: a * np.minimum(2, 1 / abs(a)),
    lambda a: np.where(a > 0, a, 0) + np.where(a <= 0, a / 2, 0) + np.where(a == 9, 1, 0),
    lambda a: a * np.fmod(a + 0.3, 0.77),
]
BINARY = [np.add, np.subtract, np.multiply, np.minimum, np.maximum]
BINARY += [lambda a, b: a / (1 + b * b), lambda a, b: np.arctan2(a, 2 + np.sin(b))]


def random_terms(seed):
    rng = np.random.default_rng(seed)
    plan = [
        (rng.integers(len(UNARY)), rng.integers(len(BINARY)), *rng.integers(3 + i, size=2))
        for i in range(5)
    ]
    plan[0] = (seed % len(UNARY), *plan[0][1:])

    def terms(leaves):
        values = list(leaves)
        for unary, binary, left, right in plan:
            values.append(BINARY[binary](UNARY[unary](values[left]), 0.9 * values[right]))
        return sum(values[3:])

    return terms


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2 * len(UNARY)))
@np.errstate(all="ignore")
def test_random_models(seed, tmp_path):
    terms = random_terms(seed)
    at_equilibrium = terms(np.zeros(3))

    def force(x, u):
        return 20 * u[0] + terms([*x, u[0]]) - at_equilibrium

    def plain(rows):
        return np.array([force(row[:2], row[2:]) for row in rows])

    problem, rows = double_integrator(force), np.vstack([np.hstack([X, U])[:30], np.zeros(3)])
    assert problem.why_untraced is None
    dynamics, at = system_of(problem).dynamics, (rows[:, :2], rows[:, 2:])
    assert_allclose(dynamics.rates(*at)[:, 1], plain(rows), rtol=1e-10, atol=1e-12)
    slopes = np.hstack([dynamics.state_jacobian(*at)[:, 1], dynamics.input_jacobian(*at)[:, 1]])
    expected = differences(plain, rows, 1e-7)
    assert_allclose(slopes[:-1], expected[:-1], rtol=1e-4, atol=1e-5)
    # The equilibrium may be on a kink. Its derivative must lie in the range of those nearby.
    around = differences(plain, 1e-5 * np.random.default_rng(0).normal(size=(300, 3)), 1e-9)
    assert (around.min(axis=0) - 1e-2 <= slopes[-1]).all()
    assert (slopes[-1] <= around.max(axis=0) + 1e-2).all()

    if seed < len(UNARY):
        single = np.float32(X[:30]).astype(float)
        controller = as_controller(lambda x: [terms([*x, x[0] * x[1]])])
        expected = [[terms([*x, x[0] * x[1]])] for x in single]
        assert_allclose(in_onnx(controller, single, tmp_path), expected, rtol=1e-3, atol=1e-3)
        if shutil.which("cc"):
            assert_allclose(controller.compile()(single), expected, rtol=1e-3, atol=1e-3)
