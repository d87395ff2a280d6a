"""The forms in which constraints and costs can be given."""

import pickle

import casadi as ca
import control.optimal
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from systems import fitted, linear, states

import sdreml
from sdreml import ControlProblem, load, lqr_controller, problems, save, solve_optimal
from sdreml.problems._problem import system_of

X, U = np.array([[0.5, -2.0], [3.0, 1.0]]), np.array([[1.0], [-4.0]])
A, B = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]])


def mass(x, u, p=None):
    return [x[1], u[0]]


def make(**options):
    weights = {} if "cost" in options else {"Q": 1, "R": 1}
    return ControlProblem.from_ode(mass, domain=([-1, -1], [1, 1]), **weights, **options)


def in_casadi(n_outputs=1, order=1):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    return ca.Function("g", [x, u][::order], [x[1] + 2 * u - 3] * n_outputs)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x, u: x[1] + 2 * u[0] - 3,
        [lambda x, u: [x[1] + 2 * u[0] - 3 if x[0] < 1e9 else 0]],
        LinearConstraint([0, 1, 2], -np.inf, 3),
        LinearConstraint([0, -1, -2], -3),
        NonlinearConstraint(lambda x, u: x[1] + 2 * u[0], -np.inf, 3),
        NonlinearConstraint(lambda z: z[1] + 2 * z[2], -np.inf, 3),
        (LinearConstraint, [[0, 1, 2]], [-np.inf], [3]),
        in_casadi(),
    ],
)
def test_every_form_of_constraint(constraints):
    problem = pickle.loads(pickle.dumps(make(constraints=constraints)))
    assert_allclose(problem.constraint_values(X, U), [[-3], [-10]])
    assert_allclose(system_of(problem).constraints.jacobian(X, U), [[[2, 0, 1]]] * 2, atol=1e-8)


def test_state_bounds_on_every_constructor():
    bounds, system = [(-2, None), (-3, 4)], control.ss(A, B, np.eye(2), 0)
    ranged = control.optimal.state_range_constraint(system, [-2, -3], [np.inf, 4])
    q, v, u = sp.symbols("q v u")
    for problem in (
        make(state_bounds=bounds),
        make(state_bounds=([-2, -3], [None, 4])),
        ControlProblem(A, B, 1, 1, (-1, 1), state_bounds=bounds),
        ControlProblem.from_dynamics(lambda x: A @ x, B, 1, 1, (-1, 1), state_bounds=bounds),
        ControlProblem.from_control(system, 1, 1, (-1, 1), constraints=[ranged]),
        ControlProblem.from_sympy(
            [v, u], [q, v], [u], 1, 1, (-1, 1), constraints=[q >= -2, v >= -3, v < 4]
        ),
        problems.cubic_oscillator(state_bounds=bounds),
    ):
        assert_allclose(problem.constraint_values(X, U), [[-2.5, -1, -6], [-5, -4, -3]])
    assert problem.constraint_names == ("x[0] ≥ -2", "x[1] ≥ -3", "x[1] ≤ 4")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state_bounds": [(0.1, 1), (None, None)]}, r"violates x\[0\] ≥ 0.1 of state_bounds"),
        (
            {"constraints": [lambda x, u: x[0] - 1, lambda x, u: u + 1]},
            r"violates constraints\[1\]",
        ),
        (
            {"constraints": lambda x, u, p: x[0] - p[0], "parameters": (-1, 3)},
            r"for p = .*constraints",
        ),
        ({"constraints": lambda x: x[0] - 1}, r"constraints must take \(x, u\)"),
        ({"constraints": lambda x, u: x[0] <= 1}, "True or False"),
        ({"constraints": LinearConstraint([1, 0], -1, 1)}, "3 columns"),
        ({"constraints": lambda x, u: 1 - x[0]}, "change its sign"),
        ({"constraints": in_casadi(n_outputs=2)}, "one output.*vertcat"),
        ({"constraints": in_casadi(order=-1)}, r"sizes \[2, 1\]"),
        ({"cost": lambda x, u: (x[0] - 0.5) ** 2 + u @ u}, r"least at the set-point.*x\[0\]"),
        ({"cost": lambda x, u: x @ x - 3 * x[0] ** 4 + u @ u}, "least at the set-point.*lower"),
        ({"cost": lambda x, u: x @ x + u[0] ** 4}, "strictly convex in u"),
        ({"cost": lambda x, u: x @ x + np.tanh(3 * u[0]) ** 2}, "strictly convex in u"),
        ({"cost": lambda x, u: x**2}, "one number"),
        ({"cost": lambda x, u: x @ x + u @ u, "Q": 1}, "either Q and R"),
    ],
)
def test_invalid_constraints_and_costs_are_rejected(options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)


@pytest.mark.parametrize(
    ("constraints", "advice"),
    [(Bounds(-1, 1), "state_bounds="), ([{"type": "ineq", "fun": sum}], r"\(f, 0, np.inf\)")],
)
def test_unsupported_scipy_forms_suggest_an_alternative(constraints, advice):
    with pytest.raises(TypeError, match=advice):
        make(constraints=constraints)


@pytest.mark.parametrize("real", [True, None])
def test_forms_of_constraint_with_sympy(real):
    q, v, u, k = sp.symbols("q v u k", real=real)
    for constraints in (
        (LinearConstraint, np.array([[0, 1, 2]]), [-np.inf], [3]),
        [q <= sp.oo, v + 2 * u <= 3],
        (q >= -np.inf) & (v + 2 * u <= 3),
    ):
        problem = ControlProblem.from_sympy(
            [v, k * u], [q, v], [u], 1, 1, (-1, 1), constraints=constraints, parameters=(1, 2)
        )
        assert_allclose(problem.at(1).constraint_values(X, U), [[-3], [-10]])


def test_lqr_uses_the_hessian_of_the_cost():
    problem = make(
        cost=lambda x, u: 7 + np.cosh(2 * x[0]) + x[1] ** 2 + np.cosh(u[0]) + x[0] * u[0] / 2
    )
    P = solve_continuous_are(A, B, np.diag([2, 1]), 0.5, s=[[0.25], [0]])
    assert_allclose(lqr_controller(problem)(X), -X @ (B.T @ P + [0.25, 0]).T / 0.5)
    assert problem.running_cost([0, 0], [0]) == 0
    with pytest.raises(ValueError, match="not quadratic in u"):
        problem.control_from_gradient(X, X)


@pytest.mark.parametrize("is_traced", [True, False])
def test_a_cost_with_a_closed_form_value_function(is_traced):
    """For ẋ = u and ℓ = x² + x⁴ + u², V = ⅔((1 + x²)^1.5 − 1)."""

    def cost(x, u):
        return x[0] ** 2 + x[0] ** 4 + u[0] ** 2 if is_traced or x[0] < 1e9 else 0

    problem = ControlProblem.from_ode(lambda x, u: u, domain=(-2, 2), cost=cost)
    solution = solve_optimal(problem, [[2], [-0.7]], random_state=0)
    assert problem.is_traced == is_traced
    assert_allclose(solution.cost, 2 / 3 * ((1 + np.array([4, 0.49])) ** 1.5 - 1), rtol=2e-4)
    assert_allclose(
        problem.control_from_gradient([[2]], solution.costate[:1, 0]), -2 * 5**0.5, rtol=2e-3
    )


def test_a_family_whose_cost_and_constraint_depend_on_p():
    family = make(
        parameters=(1, 2),
        cost=lambda x, u, p: p[0] * x @ x + u @ u + p[0],
        constraints=lambda x, u, p: -x[1] - 0.2 * p[0],
    )
    single = ControlProblem(A, B, 1.5, 1, (-1, 1), state_bounds=([None, -0.3], None))
    expected = solve_optimal(single, [1, 0], random_state=0).cost
    assert solve_optimal(family, [1, 0, 1.5], random_state=0).cost == pytest.approx(
        expected, rel=3e-4
    )
    assert solve_optimal(family.at(1.5), [1, 0], random_state=0).cost == pytest.approx(
        expected, rel=3e-4
    )


@pytest.mark.parametrize("limit", [3e-4, 3.0, 3e4])
def test_the_range_of_a_constraint_on_the_input_follows_its_units(limit):
    problem = ControlProblem(
        0, 1 / limit, 1, limit**-2, (-1, 1), constraints=lambda x, u: u**2 - limit**2
    )
    constraints = system_of(problem).constraints
    assert_allclose(constraints.allowed_inputs.sides, [[-limit], [limit]], rtol=1e-5)
    assert constraints.ranges == pytest.approx(limit**2, rel=0.1)


@pytest.mark.filterwarnings("ignore:SDRE ignores")
def test_constraints_are_saved_or_checked_on_loading(tmp_path):
    for problem in (linear(state_bounds=(-2, 2)), problems.van_der_pol(state_bounds=(-4, None))):
        save(fitted(problem, "control", epochs=1), tmp_path / "model")
        assert load(tmp_path / "model").problem == problem != linear()
    problem = make(constraints=lambda x, u: x @ x - 4)
    model = fitted(problem, "control", epochs=1)
    save(model, tmp_path / "model")
    assert_allclose(
        sdreml.load(tmp_path / "model", problem).predict(states(problem)),
        model.predict(states(problem)),
    )
    for other in (make(), make(constraints=lambda x, u: x @ x - 5)):
        with pytest.raises(ValueError, match="constraints"):
            load(tmp_path / "model", other)
