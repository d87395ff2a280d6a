"""Models given as one function: affine or not, with angles and a cross weight, traced or not."""

import math
import pickle

import casadi
import control
import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid, quad, trapezoid
from scipy.linalg import solve_continuous_are
from scipy.optimize import brentq
from sympy.physics.mechanics import dynamicsymbols
from systems import REGRESSORS, differences, fitted, states

import sdreml
from sdreml import ControlProblem, make_dataset, problems, solve_optimal, solve_sdre

SETTING = {"Q": [1, 0.1], "R": 0.1, "domain": ([-1, -2], [2, 2]), "equilibrium": [0.3, 0]}


def arm(x, u):
    return [x[1], 9.81 * math.sin(x[0]) - 0.1 * x[1] * abs(x[1]) + (2 + math.cos(x[0])) * u[0]]


def untraced(rate):
    return lambda x, u: rate(x, u) if x[0] < 1e9 else None


def by_casadi(kind):
    x, u = kind.sym("x", 2), kind.sym("u")
    force = 9.81 * casadi.sin(x[0]) - 0.1 * x[1] * casadi.fabs(x[1]) + (2 + casadi.cos(x[0])) * u
    return ControlProblem.from_ode(
        casadi.Function("f", [x, u], [casadi.vertcat(x[1], force)]), **SETTING
    )


def by_sympy(a, w, u):
    drag = sympy.Piecewise((w**2, w > 0), (-(w**2), True)) / 10
    rates = sympy.Matrix([w, 9.81 * sympy.sin(a) - drag + (2 + sympy.cos(a)) * u])
    return ControlProblem.from_sympy(rates, [a, w], u, **SETTING)


FORMS = {
    "plain": lambda: ControlProblem.from_ode(arm, **SETTING),
    "untraced": lambda: ControlProblem.from_ode(untraced(arm), **SETTING),
    "u as an array": lambda: ControlProblem.from_ode(
        lambda x, u: [x[1], arm(x, [0])[1] + (2 + np.cos(x[0])) * u], **SETTING
    ),
    "stacked": lambda: ControlProblem.from_ode(
        lambda X, U: np.array([arm(*row) for row in zip(X, U)]), vectorized=True, **SETTING
    ),
    "SX": lambda: by_casadi(casadi.SX),
    "MX": lambda: by_casadi(casadi.MX),
    "sympy": lambda: by_sympy(*map(sympy.Symbol, ["lambda", "x[0]; w", "u"])),
    "functions of time": lambda: by_sympy(*dynamicsymbols("a w u")),
    "nlsys": lambda: ControlProblem.from_control(
        control.nlsys(lambda t, x, u, _: arm(x, u), states=2, inputs=1), **SETTING
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_problem(form):
    problem = pickle.loads(pickle.dumps(FORMS[form]()))
    assert problem.is_traced == (form != "untraced")
    X, U = states(problem), np.linspace(-3, 3, 20)[:, None]
    assert_allclose(problem.dynamics(X, U), [arm(*row) for row in zip(X, U)], atol=1e-12)
    steady_input = -9.81 * math.sin(0.3) / (2 + math.cos(0.3))
    assert problem.equilibrium[1] == pytest.approx(steady_input, rel=1e-12)
    A, B = (
        [[0, 1], [9.81 * math.cos(0.3) - math.sin(0.3) * steady_input, 0]],
        [[0], [2 + math.cos(0.3)]],
    )
    assert_allclose(
        solve_sdre(problem, [0.3, 0]).P, solve_continuous_are(A, B, np.diag([1, 0.1]), 0.1)
    )
    assert_allclose(solve_sdre(problem, X).gain, solve_sdre(FORMS["untraced"](), X).gain, rtol=1e-6)


def test_why_untraced_and_that_a_traced_problem_ignores_later_changes():
    assert "branches" in FORMS["untraced"]().why_untraced
    gain = {"g": 10}
    problem = ControlProblem.from_dynamics(lambda x: gain["g"] * x, [1], 1, 1, (-1, 1))
    gain["g"] = 30
    assert problem.why_untraced is None
    assert solve_sdre(problem, [0.001]).gain == pytest.approx(10 + 101**0.5)


@pytest.mark.parametrize("name", [name for name in problems.__all__ if name.islower()])
def test_built_in_problems_are_traced(name):
    assert getattr(problems, name)().is_traced


def test_a_kink_and_a_norm_at_the_equilibrium():
    def rate(x, u):
        return np.where(x > 0, 3 * x, x) - np.linalg.norm(x) * x + u

    problem = ControlProblem.from_ode(rate, 1, [1, 1], (-1, 1))
    assert problem.is_traced and problem.n_states == 2
    assert_allclose(problem.coefficients([0, 0])[0], 2 * np.eye(2), atol=1e-9)


@pytest.mark.parametrize(
    ("rate", "options", "message"),
    [
        (lambda t, x, u: x, {}, "time t first"),
        (lambda a, b, c: a, {}, r"f\(t, x, u\)"),
        (lambda u, x: x, {}, "other way round"),
        (lambda a, b: [b[1], a[0]], {}, "other way round"),
        (lambda x, u: [x[1], u[1]], {}, "n_controls"),
        (lambda x, u: [x[1]], {}, "2 finite rates"),
        (lambda x, u: [x[1], np.sign(u[0])], {}, "jumps.*u\\[0\\]"),
        (
            lambda x, u: [x[1], x[0] + u[0]],
            {"periodic": [0]},
            "periodic names x.0., but rate changes",
        ),
        (arm, {"periodic": [2]}, "periodic must list"),
        (arm, {"N": [1, 2, 3]}, "N must have shape"),
    ],
)
def test_errors_name_the_mistake(rate, options, message):
    with pytest.raises(ValueError, match=message):
        ControlProblem.from_ode(rate, 1, 1, (-np.ones(2), 1), **options)


def test_an_unknown_symbol_is_named():
    x, u, k = sympy.symbols("x u k")
    with pytest.raises(ValueError, match="rates contains k"):
        ControlProblem.from_sympy([k * x + u], [x], [u], 1, 1, (-1, 1))


@pytest.mark.parametrize("wrap", [lambda rate: rate, untraced])
def test_an_input_that_is_not_affine(wrap):
    # For ẋ = sin u, the Hamilton–Jacobi equation gives x² + u² = 2u·tan u, and V′ = −2u/cos u.
    def best_input(x):
        return -brentq(lambda u: x**2 + u**2 - 2 * u * math.tan(u), 0, 1.5)

    problem = ControlProblem.from_ode(wrap(lambda x, u: np.sin(u)), 1, 1, (-2, 2))
    cost = quad(lambda x: -2 * best_input(x) / math.cos(best_input(x)), 0, 2)[0]
    assert solve_optimal(problem, [2.0], random_state=0).cost == pytest.approx(cost, rel=2e-4)
    X, U, slopes = make_dataset(problem, 20, labels="optimal", target="control", starts=[[2.0]])
    exact = np.vectorize(best_input)
    assert_allclose(U, exact(X), rtol=3e-3)
    assert_allclose(slopes, differences(exact, X), rtol=0.02)


def test_methods_that_assume_an_affine_input_warn_or_raise():
    problem = ControlProblem.from_ode(
        lambda x, u: 1 - x * u**2, 1, 1, (0.5, 2), equilibrium=[1.0], control_bounds=(0, 3)
    )
    assert problem.equilibrium[1] == pytest.approx(1)
    for use in (sdreml.sdre_controller, make_dataset, lambda problem: solve_sdre(problem, [1.2])):
        with pytest.warns(UserWarning, match="not affine in u, so SDRE approximates"):
            use(problem)
    data = make_dataset(problem, 40, labels="optimal", random_state=0)
    value = REGRESSORS["value"](problem, epochs=2).fit(*data)
    for use in (value.to_controller, lambda: value.predict_control([[1.0]])):
        with pytest.raises(ValueError, match="not affine.*FeedbackRegressor"):
            use()
    assert "not affine" in str(sdreml.evaluate(problem, None, n_samples=10, n_trajectories=2))


A, B, N = (
    np.array([[0, 1], [2, -1]]),
    np.array([[0, 0.5], [1, 0]]),
    np.array([[0.3, 0], [-0.2, 0.4]]),
)


@pytest.mark.parametrize("target", REGRESSORS)
@pytest.mark.parametrize("cross", [N, lambda x: N])
def test_cross_weight_against_scipy(target, cross, tmp_path):
    P = solve_continuous_are(A, B, np.eye(2), np.eye(2), s=N)
    assert_allclose(sdreml.solve_care(A, B, 1, 1, N=N), P)
    problem = ControlProblem.from_ode(lambda x, u: A @ x + B @ u, 1, [1, 1], (-1, 1), N=cross)
    X = states(problem, 4)
    U, model = -X @ (B.T @ P + N.T).T, fitted(problem, target)
    sdreml.save(model, tmp_path / "model")
    loaded = sdreml.load_controller(tmp_path / "model", problem)
    for law in (
        sdreml.lqr_controller(problem),
        sdreml.sdre_controller(problem),
        model.predict_control,
        loaded,
    ):
        assert_allclose(law(X), U, atol=1e-7)
    assert_allclose(solve_optimal(problem, X).cost, ((X @ P) * X).sum(axis=1), rtol=1e-5)
    assert sdreml.simulate(problem, model, X[0], 30).cost == pytest.approx(
        X[0] @ P @ X[0], rel=1e-5
    )


@pytest.mark.parametrize("target", REGRESSORS)
def test_exact_labels_with_a_varying_cross_weight(target):
    problem = ControlProblem(A, B, 1, 1, (-1, 1), N=lambda x: N * np.cos(x[0] + x[1] ** 2))
    X, _, grad = make_dataset(problem, 5, target=target, gradient="exact", random_state=0)
    assert_allclose(
        grad, differences(lambda X: getattr(solve_sdre(problem, X), target), X), atol=1e-6
    )


@pytest.mark.parametrize("target", REGRESSORS)
@pytest.mark.parametrize("architecture", ["mlp", "sdre", "optimal"])
def test_angles_wrap(target, architecture):
    problem = problems.pendulum()
    X, turns = states(problem), 2 * np.pi * np.arange(-10, 10)[:, None] * [1, 0]
    model = fitted(problem, target, architecture=architecture)
    laws = [
        model.predict,
        model.to_controller(),
        sdreml.lqr_controller(problem),
        sdreml.sdre_controller(problem),
    ]
    for function in (*laws, lambda X: problem.running_cost(X, [1.0])):
        assert_allclose(function(X + turns), function(X), atol=1e-8)


@pytest.mark.slow
def test_the_swing_up_is_found():
    problem = problems.pendulum()
    solution = solve_optimal(problem, [[np.pi, 0], [2 * np.pi + 0.1, 0], [0.1, 0]], random_state=0)
    t, x, u = solution.t[0], solution.x[0], solution.u[0]
    # Grids of 320 and 640 steps give 22.464 and 22.461. Another local optimum costs 22.9.
    assert solution.cost[0] == pytest.approx(22.46, rel=1e-3)
    assert trapezoid(problem.running_cost(x, u), t) == pytest.approx(solution.cost[0], rel=5e-3)
    assert_allclose(
        x[0] + cumulative_trapezoid(problem.dynamics(x, u), t, axis=0), x[1:], atol=0.06
    )
    assert solution.cost[1] == pytest.approx(solution.cost[2])
    report = sdreml.evaluate(
        problem, sdreml.lqr_controller(problem), starts=[[6.3, 0]], n_samples=10
    )
    assert report.stabilized_fraction == 1 and report.left_domain_fraction == 0
