"""Models as users write them: each is read correctly, or rejected with the cause."""

import math

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_continuous_are
from scipy.optimize import Bounds

import sdreml
from sdreml import (
    ControlProblem,
    evaluate,
    lqr_controller,
    make_dataset,
    problems,
    solve_care,
    solve_sdre,
)

make = ControlProblem.from_dynamics


def swing(term, **options):
    return make(lambda x: [x[1], 20 * np.sin(x[0]) - term(x)], [0, 1], 1, 1, (-1, 1), **options)


def sdre_at_equilibrium(problem):
    return solve_sdre(problem, problem.equilibrium[0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: swing(lambda x: 0.1 * np.sign(x[1])), r"f\[1\] jumps by 0\.1 .*x\[1\].*tanh"),
        (lambda: swing(lambda x: 1e-4 * np.sign(x[1]) + x[1]), "jumps"),
        (lambda: swing(lambda x: 0.1 if x[1] > 0 else 0.0), "jumps"),
        (lambda: swing(lambda x: math.copysign(0.1, x[1])), "jumps"),
        (lambda: swing(lambda x: np.sign(x[0] * x[1])), "jumps.*diagonal"),
        (lambda: swing(lambda x: np.sign(x[1]), equilibrium=[0.5, 0]), "jumps"),
        (lambda: swing(lambda x: np.cbrt(x[0])), r"f\[1\] has an infinite slope.*x\[0\]"),
        (lambda: swing(lambda x: np.sign(x[1]) * abs(x[1]) ** 0.8), "infinite slope"),
        (lambda: make(lambda x: -math.sqrt(x[0]), [1], 1, 1, (0, 1)), "infinite slope"),
        (
            lambda: make(lambda x: x, lambda x: [2 + np.sign(x[0])], 1, 1, ([-1], [1])),
            r"B\[0, 0\] jumps",
        ),
        (lambda: make(lambda x: x, [1], lambda x: 1 + (x[0] > 0), 1, (-1, 1)), r"Q\[0, 0\] jumps"),
        (lambda: ControlProblem(lambda x: 1 / abs(x[0]) if x[0] else 0, 1, 1, 1, (-1, 1)), "jumps"),
    ],
)
def test_a_jump_or_infinite_slope_at_the_equilibrium_is_rejected(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("term", "damping"),
    [
        (lambda x: abs(x[1]), 0),
        (lambda x: x[1] * abs(x[1]), 0),
        (lambda x: np.interp(x[1], [-1, -0.2, 0.2, 1], [-0.5, -0.4, 0.4, 0.5]), 2),
        (lambda x: 0.1 * np.tanh(1e3 * x[1]), 1e2),
        (lambda x: 0.1 * np.tanh(1e6 * x[1]) if x[0] < 9 else 0, 1e5),
        (lambda x: 1.0 * (x[1] > 0.3) + x[1], 1),
        (lambda x: x[0] * np.sign(x[1]) * abs(x[0]), 0),
    ],
)
def test_kinks_and_steep_finite_slopes_are_accepted(term, damping):
    assert_allclose(
        swing(term).coefficients([0, 0])[0], [[0, 1], [20, -damping]], rtol=2e-3, atol=1e-4
    )


def test_units_that_differ_by_a_million():
    def f(x):
        return [1e-6 * (x[1] - 1e5), 1e6 * np.sin(x[0]) - (x[1] - 1e5) * abs(x[0])]

    problem = make(f, [0, 1e6], [1, 1e-12], 1, ([-1, -9e5], [1, 1.1e6]), equilibrium=[0, 1e5])
    assert_allclose(
        sdre_at_equilibrium(problem).gain * [1, 1e6], [[1 + 2**0.5, (3 + 8**0.5) ** 0.5]], rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "f",
    [
        lambda x: 0.01 * (x.astype("float32") - 350),
        lambda x: 0.01 * (x.astype("float32").astype(float) - 350),
        lambda x: (0.01 * np.sin(x - 350)).astype("float32"),
        lambda x: 0.01 * (np.round(x, 4) - 350),
    ],
)
def test_coarse_precision(f):
    problem = make(f, [1], 1, 1e6, (348, 352), equilibrium=[350])
    assert problem.coefficients([350])[0] == pytest.approx(0.01, rel=2e-3)
    assert sdre_at_equilibrium(problem).gain == pytest.approx(0.02005, rel=2e-3)
    report = evaluate(problem, lambda x: -0.001 * (x - 350), n_samples=10, n_trajectories=2)
    assert report.spectral_abscissa == pytest.approx(0.009, rel=5e-3)
    assert report.baselines["sdre"].optimal_cost_ratio == pytest.approx(1, abs=0.02)


def test_a_model_too_noisy_for_finite_differences_is_rejected():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="too coarse or too noisy"):
        make(lambda x: x + rng.normal(size=1), [1], 1, 1, (-1, 1))


@pytest.mark.parametrize("name", "fABQR")
def test_a_changed_parameter_is_detected(name):
    gain = {"g": 10.0}
    terms = {"A": 1, "B": [1], "Q": 1, "R": 1}
    terms[name] = lambda x: gain["g"] * (x if name == "f" else 1 + x**2) if x[0] < 9 else 0
    problem = ControlProblem(**{**terms, "A": None} if name == "f" else terms, domain=(-1, 1))
    gain["g"] = 30.0
    for use in (lambda: solve_sdre(problem, [0.001]), lambda: problem.dynamics([1], [0])):
        with pytest.raises(ValueError, match=f"{name} has changed"):
            use()


def plant(update, **params):
    return control.nlsys(update, states=1, inputs=1, params=params)


def test_the_parameters_of_a_system_are_copied():
    system = plant(lambda t, x, u, params: params["g"] * x + u, g=10)
    problem = ControlProblem.from_control(system, 1, 1, (-1, 1))
    system.params["g"] = 30
    assert solve_sdre(problem, [0.001]).gain == pytest.approx(10 + 101**0.5)


@pytest.mark.parametrize("limits", [(-0.3, 0.3), (-5, 5), (0.5, 2)])
def test_a_system_that_clips_its_input(limits):
    steady = np.mean(limits)
    system = plant(lambda t, x, u, params: x + 2 * (np.clip(u, *limits) - steady))
    problem = ControlProblem.from_control(
        system, 1, 1, (-0.1, 0.1), equilibrium=[0], control_bounds=limits
    )
    assert_allclose(problem.coefficients([0.05])[:2], [[[1]], [[2]]], rtol=1e-7)
    assert problem.equilibrium[1] == pytest.approx(steady)


@pytest.mark.parametrize(
    ("domain", "expected"),
    [
        ([(-1, 2), (-3, 4)], [[-1, -3], [2, 4]]),
        ([(-1, 2), (-3, 4), (-5, 6)], [[-1, -3, -5], [2, 4, 6]]),
        (np.array([(-1, 2)]), [[-1], [2]]),
        (Bounds([-1, -3], [2, 4]), [[-1, -3], [2, 4]]),
        ([(-1, -2), (3, 4)], [[-1, -2], [3, 4]]),
    ],
)
def test_pairs_and_bounds(domain, expected):
    n = len(expected[0])
    problem = make(np.sin, lambda x: np.eye(n), 1, 1, domain, control_bounds=domain)
    assert_array_equal((problem.domain, problem.control_bounds), [expected] * 2)


def test_one_sided_pairs_and_bounds_in_a_built_in_problem(tmp_path):
    problem = ControlProblem(
        -np.eye(2), np.eye(2), 1, 1, (-1, 1), control_bounds=[(None, 1), (0, None)]
    )
    assert_array_equal(problem.control_bounds, [[-np.inf, 0], [1, np.inf]])
    assert problems.van_der_pol(domain=Bounds(-2, 2)) == problems.van_der_pol(domain=(-2, 2))


def test_ambiguous_pairs_give_a_warning():
    arguments, steady = (-np.eye(2), np.eye(2), 1, 1), ([0.5, 350], [0.5, 350])
    pairs = [(0.1, 0.9), (330, 370)]
    for options in ({"domain": pairs}, {"domain": (0, 400), "control_bounds": pairs}):
        with pytest.warns(
            UserWarning, match=r"low = \[0\.1, 0\.9\].*pairs.*low = \[1\.0e-01, 3\.3e\+02\]"
        ):
            ControlProblem(*arguments, equilibrium=steady, **options)
    plain = ControlProblem(*arguments, ([0.1, 0.9], [330, 370]), equilibrium=steady)
    assert_array_equal(plain.domain, pairs)


def test_a_missing_steady_state_input_gives_a_warning():
    spring = [[0, 1], [-4, -1]], [0, 1], 1, 1, (-2, 2)
    with pytest.warns(UserWarning, match=r"A\(x − xₑ\).*Ax \+ Bu.*uₑ = \[4\.\]"):
        ControlProblem(*spring, equilibrium=[1, 0])
    assert ControlProblem(*spring, equilibrium=([1, 0], 4)).equilibrium[1] == 4
    assert ControlProblem([[0, 1], [0, -1]], *spring[1:], equilibrium=[1, 0]).equilibrium[1] == 0


def test_rounded_operating_points():
    root = lambda x: [2 - x[0] ** 2, -x[1]], [0, 1], 1, 1, (0, 2)  # noqa: E731
    assert_allclose(make(*root, equilibrium=[1.414214, 0]).equilibrium[0], [2**0.5, 0], atol=1e-12)
    with pytest.raises(ValueError, match=r"not an equilibrium.*nearest is x = \[1\.41421356"):
        make(*root, equilibrium=[1.4, 0])
    arm = lambda x: [x[1], -9.81 * np.sin(x[0])], [0, 1], 1, 1, (-4, 4)  # noqa: E731
    assert_allclose(
        np.r_[make(*arm, equilibrium=([3.14159, 0], 0)).equilibrium], [np.pi, 0, 0], atol=1e-12
    )
    assert_allclose(
        np.r_[make(*arm, equilibrium=([1, 0], 8.255)).equilibrium], [1, 0, 9.81 * np.sin(1)]
    )


def test_diagonals_operating_points_and_columns():
    A, B, weights = [[0, 1], [2, -1]], np.eye(2), [100, 0.01]
    expected = solve_continuous_are(A, B, np.diag(weights), np.diag([2, 3]))
    assert_allclose(solve_care(A, B, weights, [2, 3]), expected)
    for Q, vectorized in [
        (weights, False),
        (lambda x: weights, False),
        (lambda X: X * 0 + weights, True),
    ]:
        problem = ControlProblem(A, B, Q, [2, 3], (-1, 1), vectorized=vectorized)
        assert_allclose(solve_sdre(problem, np.ones((2, 2))).P, [expected] * 2)
    law = lqr_controller(problem)
    assert_array_equal(law([[1.0], [2.0]]), law([1.0, 2.0]))

    system = plant(lambda t, x, u, params: u - x**3)
    point = control.find_operating_point(system, [1.0], [8.0])
    found = ControlProblem.from_control(system, 1, 1, (0, 3), equilibrium=point)
    assert_allclose(np.r_[found.equilibrium], [2, 8], rtol=1e-6)


def test_unstabilisable_states_are_named():
    unicycle = lambda x: [[np.cos(x[2]), 0], [np.sin(x[2]), 0], [0, 1]]  # noqa: E731
    with pytest.raises(ValueError, match=r"not stabilisable.*made of x\[1\]\."):
        make(lambda x: 0 * x, unicycle, 1, 1, (-np.ones(3), 1))
    with pytest.raises(sdreml.RiccatiError, match=r"made of x\[0\]\."):
        solve_care([np.eye(2, k=1), np.eye(2)], [0, 1], 1, 1)
    with pytest.raises(sdreml.RiccatiError, match=r"made of x\[1\], x\[3\]"):
        solve_sdre(problems.cart_pole(), [0, np.pi / 2, 0, 0])


@pytest.mark.slow
def test_a_model_that_is_not_defined_everywhere():
    def f(x):
        return [x[1], 1 - math.sqrt(x[0])]

    problem = make(f, [0, 1], 1, 100, ([0.01, -3], [2, 3]), equilibrium=[1, 0])
    with pytest.warns(UserWarning, match="did not stabilise"):
        X, _, _ = make_dataset(problem, 100, sampling="trajectory", random_state=0)
    assert X[:, 0].min() >= 0
    with pytest.raises(sdreml.RiccatiError, match=r"x = \[-1\., +0\.\]"):
        solve_sdre(problem, [-1, 0])


def test_a_rate_that_is_zero_up_to_rounding_error():
    J = np.diag([0.01, 0.01, 0.02])
    problem = make(lambda w: -np.linalg.solve(J, np.cross(w, J @ w)), np.eye(3), 1, 1, (-1, 1))
    assert problem.is_traced and not problem.coefficients([0, 0, 0])[0].any()
