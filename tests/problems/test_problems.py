import math
import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_continuous_are
from systems import SET_POINT, pendulum, states, varying

from sdreml import ControlProblem, problems, solve_sdre

CHAIN = [[0, 1], [0, 0]]
BUILT_IN = [getattr(problems, name) for name in problems.__all__ if name.islower()]


def factored_rate(problem, X, U):
    A, B, _, _ = problem.coefficients(X)
    xe, ue = problem.equilibrium
    return np.einsum("kij,kj->ki", A, X - xe) + np.einsum("kij,kj->ki", B, U - ue)


def flock(x, u):
    y, v = np.split(x, 2)
    pull = [np.mean((v - v[i]) / (1 + (y - y[i]) ** 2)) for i in range(len(y))]
    return np.r_[v, pull + u]


def phase_field(x, u):
    padded, nodes = np.r_[x[1], x, x[-2]], np.arange(51)
    return 0.1 * np.diff(padded, 2) * 50**2 + x * (1 - x**2) + u * ((nodes >= 30) & (nodes <= 45))


def burgers(x, u):
    left, right, xi = np.r_[0, x[:-1]], np.r_[x[1:], 0], np.arange(1, 33) / 33
    convection = (left + x + right) / 3 * (right - left) * 33 / 2
    forcing = u[0] * (abs(xi - 0.2) <= 0.1) + u[1] * (abs(xi - 0.7) <= 0.1)
    return 0.1 * (left - 2 * x + right) * 33**2 - convection + 1.5 * x + forcing


def cart(x, u):
    s, c = np.sin(x[1]), np.cos(x[1])
    mass = [[1.1, 0.05 * c], [0.05 * c, 0.025]]
    return np.r_[x[2:], np.linalg.solve(mass, [u[0] + 0.05 * x[3] ** 2 * s, 0.05 * 9.81 * s])]


def tumbling(x, u):
    s, w, J = x[:3], x[3:], np.array([2, 3, 4])
    attitude = ((1 - s @ s) * w + 2 * np.cross(s, w) + 2 * s * (s @ w)) / 4
    return np.r_[attitude, (u - np.cross(w, J * w)) / J]


@pytest.mark.parametrize(
    ("factory", "equations"),
    [
        (problems.cucker_smale, flock),
        (problems.allen_cahn, phase_field),
        (problems.burgers, burgers),
        (problems.cart_pole, cart),
        (problems.rigid_body, tumbling),
        (problems.van_der_pol, lambda x, u: [x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0] + u[0]]),
        (problems.cubic_oscillator, lambda x, u: [x[1], x[0] ** 3 + u[0]]),
    ],
)
def test_built_in_follows_its_equations(factory, equations):
    problem = factory()
    X = states(problem, 5)
    U = np.random.default_rng(0).normal(size=(5, problem.n_controls))
    expected = [equations(x, u) for x, u in zip(X, U)]
    assert_allclose(problem.dynamics(X, U), expected, atol=1e-10)
    assert_allclose(factored_rate(problem, X, U), expected, atol=1e-10)


def test_weights_of_the_papers_problems():
    _, _, Q, R = problems.allen_cahn().coefficients(np.zeros(51))
    assert_allclose(Q, np.eye(51) / 50)
    assert_allclose(R, [[0.1]])
    _, _, Q, R = problems.cucker_smale().coefficients(np.zeros(40))
    assert_allclose((Q[:20, :20], R), [np.eye(20) / 20] * 2)
    R = problems.cucker_smale(3, control_weight=1.0).coefficients(np.zeros(6))[3]
    assert_array_equal(R, np.eye(3))


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3, 4, 7, 120])
def test_any_size(size):
    assert problems.allen_cahn(size).n_states == problems.burgers(size).n_states == size
    assert problems.cucker_smale(min(size, 30) - 1).n_controls == min(size, 30) - 1


@pytest.mark.parametrize("factory", [*BUILT_IN, varying, pendulum])
def test_problems_with_lambdas_can_be_pickled(factory):
    problem = factory()
    X = states(problem, 2)
    for old, new in zip(
        problem.coefficients(X), pickle.loads(pickle.dumps(problem)).coefficients(X)
    ):
        assert_array_equal(old, new)


def test_cost_and_control_are_relative_to_the_set_point():
    problem, (xe, ue) = varying(), SET_POINT
    x, u, g = np.array([0.1, 0.7, -0.4]), np.array([1.0, 2.0]), np.array([1.0, -2.0, 0.5])
    _, B, Q, R = problem.coefficients(x)
    assert_allclose(problem.running_cost(x, u), (x - xe) @ Q @ (x - xe) + (u - ue) @ R @ (u - ue))
    assert_allclose(problem.control_from_gradient(x, g), ue - np.linalg.solve(R, B.T @ g) / 2)
    assert_array_equal(problem.dynamics(xe, ue), 0)


def test_ordinary_input_forms():
    forms = [
        ControlProblem(CHAIN, [0, 1], 2, 3, (-1, 1)),
        ControlProblem(lambda x: CHAIN, lambda x: [0, 1], lambda x: 2, lambda x: [3], (-1, 1)),
        ControlProblem(
            lambda X: np.tile(CHAIN, (len(X), 1, 1)),
            lambda X: np.tile([0, 1], (len(X), 1)),
            lambda X: np.full(len(X), 2),
            3,
            (-1, [1, 1]),
            vectorized=True,
        ),
    ]
    for problem in forms:
        for found, expected in zip(
            problem.coefficients(np.ones((2, 2))), (CHAIN, [[0], [1]], 2 * np.eye(2), [[3]])
        ):
            assert_array_equal(found, [expected] * 2)
    assert ControlProblem(lambda x: 1 + x**2, 1, 1, 1, (-1, 1)).n_states == 1


def test_arguments_and_states_are_copied():
    def overwriting(x):
        x[:] = 0
        return CHAIN

    B, X = np.array([0.0, 1.0]), np.ones((3, 2))
    problem = ControlProblem(overwriting, B, 1, 1, (-1, 1))
    B[1] = 5
    assert problem.coefficients(X)[1][0, 1, 0] == 1
    assert_array_equal(X, 1)


GOOD = {"A": CHAIN, "B": [0, 1], "Q": 1, "R": 1, "domain": (-1, 1)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 3))}, r"A must be square.*\(2, 3\)"),
        ({"B": np.ones((3, 1))}, r"B must have shape \(2, 1\); got \(3, 1\)"),
        ({"A": lambda x: np.eye(3)}, r"A\(x\) must have shape \(2, 2\); got \(3, 3\)"),
        ({"Q": np.eye(3)}, r"Q must have shape \(2, 2\) or be a scalar; got \(3, 3\)"),
        ({"Q": [[1, 1], [0, 1]]}, "Q must be symmetric"),
        ({"Q": [[1, 0], [0, np.nan]]}, "Q contains NaN"),
        ({"R": 0}, "R must be positive definite"),
        ({"domain": (1, -1)}, "domain.*low < high"),
        ({"domain": (1, 2)}, "domain must hold the equilibrium"),
        ({"domain": (-np.inf, 1)}, "domain contains NaN or infinity"),
        ({"domain": 1}, "domain must be a pair"),
        ({"control_bounds": (1, 2)}, "control_bounds must hold the equilibrium"),
        ({"control_bounds": (np.nan, 2)}, "control_bounds.*low < high"),
        ({"B": [1, 0]}, "not stabilisable"),
        (
            {"A": lambda x: [[0, 1], [np.sin(x[0]) / x[0], 0]]},
            r"A\(x\) is NaN.*equilibrium.*\[1, 0\]",
        ),
        ({"A": lambda x: [[0, 1], [math.sin(x[0]) / float(x[0]), 0]]}, "ZeroDivision.*equilibrium"),
        ({"f": lambda x: [x[1], x[0] ** 3]}, "A and f disagree in row 1"),
        ({"A": lambda x: [[0, 1], [x[1], 0]], "vectorized": True}, "vectorized=True"),
        (
            {"Q": lambda X: np.full(len(X), 1 + np.sum(X**2)), "vectorized": True},
            "each state alone",
        ),
    ],
)
def test_an_invalid_problem_is_rejected(change, message):
    with pytest.raises(ValueError, match=message):
        ControlProblem(**{**GOOD, **change})


def test_factorization_is_the_mean_jacobian():
    problem = ControlProblem.from_dynamics(
        lambda x: [x[1], x[0] ** 3 + x[0] * x[1]], [0, 1], 1, 1, (-2, 2)
    )
    X = np.vstack([states(problem), [[0, 0], [1e-12, 0], [0, 1e-300]]])
    expected = [[[0, 1], [a**2 + b / 2, a / 2]] for a, b in X]
    assert_allclose(problem.coefficients(X)[0], expected, atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_factorization_reproduces_non_smooth_dynamics(seed):
    rng = np.random.default_rng(seed)
    kink, xe = rng.uniform(0.2, 0.8), np.array([rng.uniform(-0.1, 0.1), 0])

    def f(x):
        spring = x[0] if abs(x[0]) < kink else math.copysign(kink, x[0])
        return [x[1], spring - abs(x[1]) * x[1] + 0.7]

    def B(x):
        return [0, 2 + math.cos(x[0] + x[1])]

    problem = ControlProblem.from_dynamics(f, B, 1, 1, (-2, 2), equilibrium=xe)
    X = xe + (states(problem, 40) - xe) * np.logspace(0, -14, 40)[:, None] ** (seed % 2)
    U = rng.normal(size=(40, 1))
    expected = [f(x) + np.multiply(B(x), u) for x, u in zip(X, U)]
    assert_allclose(factored_rate(problem, X, U), expected, atol=1e-13)
    A = problem.coefficients(X)[0]
    assert_allclose(A[:, 0], [[0, 1]] * 40, atol=1e-9)
    assert np.abs(A).max() < 10


def test_jacobian_is_used_and_checked():
    def jacobian(x):
        return [[0, 1], [-9.81 * math.cos(x[0]), -0.2]]

    X = states(pendulum())
    secant = -9.81 * (np.sin(X[:, 0]) - np.sin(2.5)) / (X[:, 0] - 2.5)
    assert_allclose(pendulum(jacobian=jacobian).coefficients(X)[0][:, 1, 0], secant, rtol=1e-13)
    with pytest.raises(ValueError, match=r"jacobian and f disagree.*\[1, 0\]"):
        pendulum(jacobian=lambda x: np.abs(jacobian(x)) * [[1, 1], [-1, -1]])


def test_equilibrium_input_is_computed_or_rejected():
    assert_allclose(pendulum().equilibrium[1], [9.81 * math.sin(2.5)])
    arguments = (lambda x: [x[1], -math.sin(x[0])], [0, 1], 1, 1, (-2, 2))
    found = ControlProblem.from_dynamics(*arguments, equilibrium=(1, 0))
    assert_allclose(found.equilibrium[1], [math.sin(1)])
    with pytest.raises(ValueError, match=r"not an equilibrium.*size 0\.8415"):
        ControlProblem.from_dynamics(*arguments, equilibrium=([1, 0], 0))
    with pytest.raises(ValueError, match=r"not an equilibrium.*size 0\.5"):
        ControlProblem.from_dynamics(*arguments, equilibrium=[1, 0.5])


def test_a_cubic_term_is_not_mistaken_for_linear_damping():
    with pytest.raises(ValueError, match="not stabilisable"):
        ControlProblem.from_dynamics(lambda x: [-(x[0] ** 3), x[1]], [0, 1], 1, 1, (-1, 1))


def test_from_state_space():
    A, B = np.array([[0, 1], [2, -1]]), np.array([[0], [1]])
    system = control.ss(A, B, [[1, 0]], 0)
    problem = ControlProblem.from_control(system, 1, 2, (-2, 2), equilibrium=[1, 0])
    assert_allclose(problem.equilibrium[1], [-2])
    assert_allclose(solve_sdre(problem, [0.3, 1]).P, solve_continuous_are(A, B, np.eye(2), 2))


def nonlinear(rate, **options):
    def update(t, x, u, params):
        return [x[1], params["g"] * np.sin(x[0]) + rate(t, x, u[0])]

    return control.nlsys(update, states=2, inputs=1, params={"g": 3.0}, **options)


def test_from_nonlinear_system():
    system = nonlinear(lambda t, x, u: (2 + np.cos(x[0])) * u)
    problem = ControlProblem.from_control(system, 1, 1, (-2, 2), equilibrium=[0.5, 0])
    X, U = states(problem, 5), np.arange(5.0)[:, None]
    expected = [system.dynamics(0, x, u) for x, u in zip(X, U)]
    assert_allclose(factored_rate(problem, X, U), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (nonlinear(lambda t, x, u: u**3), "not affine in u"),
        (nonlinear(lambda t, x, u: abs(u)), "not affine in u"),
        (nonlinear(lambda t, x, u: u + x[0] * np.sin(t)), "depends on time"),
        (control.tf(1, [1, 1]), "control.ss"),
    ],
)
def test_an_unsuitable_system_is_rejected(system, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ControlProblem.from_control(system, 1, 1, (-1, 1))


@pytest.mark.parametrize(("degree", "nodes"), [(2, 1), (3, 2), (7, 4), (13, 8)])
def test_polynomial_dynamics_take_few_calls(degree, nodes):
    calls = []

    def f(x):
        calls.append(x)
        return [x[1], x[0] ** (degree - 1) * x[1] if x[0] < 9 else 0]  # `if` prevents tracing

    problem = ControlProblem.from_dynamics(f, [0, 1], 1, 1, (-1, 1))
    calls.clear()
    row = np.array([(degree - 1) * 0.5, 0.9]) * 0.9 ** (degree - 2) / degree
    assert_allclose(problem.coefficients([0.9, 0.5])[0], [[0, 1], row], atol=1e-8)
    assert len(calls) == 4 * nodes + 1 + 2  # two calls check that f has not changed


def test_equality():
    def constant(R=1, **options):
        return ControlProblem(1, 1, 1, R, (-1, 1), **options)

    assert len({problems.van_der_pol(), problems.van_der_pol(damping=2, domain=[-3, 3])}) == 1
    assert problems.van_der_pol() != problems.van_der_pol(damping=1)
    assert constant() == constant()
    assert constant() not in (constant(2), constant(control_bounds=(-1, 1)), None)
    assert ControlProblem(np.cos, 1, 1, 1, ([-1], [1])) != ControlProblem(
        np.exp, 1, 1, 1, ([-1], [1])
    )


def test_jacobian_together_with_a_factorisation_is_rejected():
    with pytest.raises(ValueError, match="one of jacobian and A"):
        ControlProblem.from_dynamics(np.negative, 1, 1, 1, (-1, 1), A=-1, jacobian=np.cos)
