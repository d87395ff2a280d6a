"""The best steady state and economic costs, against closed forms, SciPy and IPOPT."""

import pickle
from functools import cache

import numpy as np
import pytest
import sympy
from _economic import CASES
from _long_horizon import LongHorizon
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are, solve_discrete_are

from sdreml import (
    ControlProblem,
    lqr_controller,
    make_dataset,
    sdre_controller,
    simulate,
    solve_optimal,
    solve_sdre,
)

ROOT_2 = np.sqrt(2)


def first_order(**options):
    """xₑ = uₑ = 1, ℓₑ = 2, and with e = x − 1, V = (√2 − 1)e² − 2e."""
    options = {"equilibrium": "optimal", "domain": (-1, 3)} | options
    return ControlProblem.from_ode(
        lambda x, u: [u[0] - x[0]], cost=lambda x, u: (x[0] - 2) ** 2 + u[0] ** 2, **options
    )


def heater(**options):
    limits = {"control_bounds": (0, 1), "state_bounds": (68, 70), "equilibrium": "optimal"}
    return ControlProblem.from_ode(
        lambda x, u: [0.05 * (55 - x[0]) + u[0]],
        cost=lambda x, u: u[0],
        domain=(68, 70),
        **limits | options,
    )


@cache
def family(name):
    return CASES[name].problem()


@pytest.mark.parametrize("equilibrium", ["optimal", [1.0], ([1.0], [1.0]), [1.0001]])
def test_a_first_order_plant_has_its_closed_form(equilibrium):
    problem = first_order(equilibrium=equilibrium)
    assert_allclose(np.ravel(problem.equilibrium), [1, 1], rtol=1e-9)
    assert problem.steady_cost == pytest.approx(2)
    e = np.array([-1.5, 0.3, 2.0])
    assert_allclose(lqr_controller(problem)(1 + e[:, None])[:, 0], 1 - (ROOT_2 - 1) * e, rtol=1e-7)
    solution = solve_optimal(problem, 1 + e[:, None])
    assert_allclose(solution.cost, (ROOT_2 - 1) * e**2 - 2 * e, rtol=3e-4)
    assert_allclose(solution.costate[:, 0, 0], 2 * (ROOT_2 - 1) * e - 2, atol=3e-3)


def test_reported_costs_are_those_of_the_users_function():
    problem = first_order()
    assert problem.running_cost([0.5], [3.0]) == pytest.approx(1.5**2 + 9 - 2)
    # With u = 2 from x = 2, the state stays, and ℓ − ℓₑ = 2.
    assert simulate(problem, lambda x: [2.0], [2.0], 3).cost == pytest.approx(6)
    assert simulate(problem.sampled(0.1), lambda x: [2.0], [2.0], 3).cost == pytest.approx(6)
    # On this plant, x = 2 − e⁻ᵗ.
    run = simulate(problem, lambda x: [1.0], [1.0], 20, plant=lambda x, u: [2 * u[0] - x[0]])
    assert run.cost == pytest.approx(0.5 - 20, rel=1e-5)


def test_labels_are_the_users_cost_to_go():
    X, V, grad = make_dataset(first_order(), 60, labels="optimal", random_state=0)
    e = X[:, 0] - 1
    assert_allclose(V, (ROOT_2 - 1) * e**2 - 2 * e, atol=2e-3)
    assert_allclose(grad[:, 0], 2 * (ROOT_2 - 1) * e - 2, atol=5e-3)


@pytest.mark.parametrize("sample_time", [None, 0.01])
@pytest.mark.parametrize("equilibrium", ["optimal", [68.0]])
def test_the_heater_coasts_down_to_its_limit(sample_time, equilibrium):
    problem = heater(equilibrium=equilibrium)
    problem = problem if sample_time is None else problem.sampled(sample_time)
    assert_allclose(np.ravel(problem.equilibrium), [68, 0.65], rtol=1e-9)
    solution, coasting = solve_optimal(problem, [70.0]), 20 * np.log(15 / 13)
    assert solution.cost == pytest.approx(-0.65 * coasting, rel=1e-3)
    assert np.abs(solution.u[solution.t < 0.95 * coasting]).max() < 1e-3


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_answer_does_not_depend_on_units(unit):
    problem = ControlProblem.from_ode(
        lambda x, u: [0.05 * (55 * unit - x[0]) + u[0] * unit**2],
        cost=lambda x, u: 7 + u[0] * unit**2,
        domain=(68 * unit, 70 * unit),
        control_bounds=(0, 1 / unit),
        state_bounds=(68 * unit, 70 * unit),
        equilibrium="optimal",
    )
    assert_allclose(np.ravel(problem.equilibrium), [68 * unit, 0.65 / unit], rtol=1e-8)
    assert solve_optimal(problem, [70 * unit]).cost == pytest.approx(-1.8603 * unit, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("is_discrete", [False, True])
def test_random_linear_problems_match_their_kkt_and_riccati_equations(seed, is_discrete):
    """Q is indefinite, but too slightly for cycling to pay."""
    rng, n, m = np.random.default_rng(seed), 3, 2
    A, B = 0.3 * rng.normal(size=(n, n)) - 2 * np.eye(n), rng.normal(size=(n, m))
    Q, R, slopes = np.diag([2.0, 1.0, -0.05]), np.eye(m), rng.normal(size=n + m)
    weights, J = np.diag(np.r_[np.diag(Q), np.diag(R)]), np.hstack([A, B])
    kkt = np.block([[2 * weights, J.T], [J, np.zeros((n, n))]])
    xe, ue, multiplier = np.split(np.linalg.solve(kkt, np.r_[-slopes, np.zeros(n)]), [n, n + m])

    def cost(x, u):
        return x @ Q @ x + u @ R @ u + slopes[:n] @ x + slopes[n:] @ u

    options = {"cost": cost, "domain": ([-3] * n, [3] * n), "equilibrium": "optimal"}
    if is_discrete:
        F, G = np.eye(n) + 0.2 * A, 0.2 * B
        problem = ControlProblem.from_map(
            lambda x, u: F @ x + G @ u, sample_time=0.2, n_controls=m, **options
        )
        P, multiplier = solve_discrete_are(F, G, Q, R), multiplier / 0.2
        gain = np.linalg.solve(R + G.T @ P @ G, G.T @ P @ F)
    else:
        problem = ControlProblem.from_ode(lambda x, u: A @ x + B @ u, n_controls=m, **options)
        gain = B.T @ (P := solve_continuous_are(A, B, Q, R))
    assert_allclose(np.concatenate(problem.equilibrium), np.r_[xe, ue], atol=1e-8)
    e = rng.uniform(-1, 1, n)
    assert_allclose(lqr_controller(problem)(xe + e), ue - gain @ e, atol=1e-6)
    expected = e @ P @ e + multiplier @ e
    assert solve_optimal(problem, xe + e).cost == pytest.approx(expected, rel=1e-3, abs=3e-4)


def test_an_untraced_model_has_the_same_answer():
    def rate(x, u):
        return [u[0] - x[0] if x[0] > -50 else 0.0]

    problem = ControlProblem.from_ode(
        rate, cost=lambda x, u: (x[0] - 2) ** 2 + u[0] ** 2, domain=(-1, 3), equilibrium="optimal"
    )
    assert_allclose(np.ravel(problem.equilibrium), [1, 1], rtol=1e-6)
    assert solve_optimal(problem, [2.0]).cost == pytest.approx(ROOT_2 - 3, rel=1e-3)


def test_other_constructors_take_it():
    x, u = sympy.symbols("x u")
    options = {"domain": (-1, 3), "equilibrium": "optimal"}
    for problem in (
        ControlProblem.from_sympy([u - x], [x], [u], cost=(x - 2) ** 2 + u**2, **options),
        # Q and R weigh x and u themselves.
        ControlProblem.from_dynamics(lambda x: [2 - x[0]], [1], Q=1, R=1, **options),
    ):
        assert_allclose(np.abs(problem.equilibrium).ravel(), [1, 1], rtol=1e-9)
        assert problem.steady_cost == pytest.approx(2)


def test_an_angle_costs_the_same_a_turn_later():
    """The motor can hold the pendulum at 30° at most."""
    problem = ControlProblem.from_ode(
        lambda x, u: [x[1], u[0] - np.sin(x[0]) - 2 * x[1]],
        cost=lambda x, u: 1 - np.cos(x[0] - 1.2) + 0.5 * x[1] ** 2 + 0.01 * u[0] ** 2,
        domain=([-1.5, -1], [1.5, 1]),
        periodic=[0],
        control_bounds=(-0.5, 0.5),
        equilibrium="optimal",
    )
    assert_allclose(np.concatenate(problem.equilibrium), [np.pi / 6, 0, 0.5], atol=1e-8)
    costs = solve_optimal(problem, [[0, 0], [2 * np.pi, 0]]).cost
    run = simulate(problem, lambda x: [0.5], [0, 0], 60)
    assert_allclose(costs, run.cost, rtol=2e-3)


def test_a_choice_of_steady_states_is_announced():
    with pytest.warns(UserWarning, match=r"had a choice. The set-point is x = \[-1.02"):
        problem = ControlProblem.from_ode(
            lambda x, u: [u[0]],
            cost=lambda x, u: (x[0] ** 2 - 1) ** 2 + 0.2 * x[0] + u[0] ** 2,
            domain=(-2, 2),
            equilibrium="optimal",
        )
    assert problem.equilibrium[0][0] == pytest.approx(np.roots([4, 0, -4, 0.2]).min())


@pytest.mark.parametrize(("reward", "is_refused"), [(0.03, False), (0.05, True)])
def test_cycling_is_refused_exactly_where_it_pays(reward, is_refused):
    """At resonance the speed is 5u, so a cycle pays if reward·5² > 1."""

    def make():
        return ControlProblem.from_ode(
            lambda x, u: [x[1], u[0] - x[0] - 0.2 * x[1]],
            cost=lambda x, u: (u[0] - 0.5) ** 2 - reward * x[1] ** 2,
            domain=([-2, -2], [2, 2]),
            equilibrium="optimal",
        )

    if is_refused:
        with pytest.raises(ValueError, match="Cycling is cheaper than any steady state near"):
            make()
    else:
        assert_allclose(make().equilibrium[0], [0.5, 0], atol=1e-9)


def test_an_input_with_a_linear_cost_needs_a_limit_or_a_weight_on_its_changes():
    problem = ControlProblem.from_ode(
        lambda x, u: [u[0] - x[0]],
        cost=lambda x, u: (x[0] - 2) ** 2 + u[0],
        domain=(0, 3),
        equilibrium="optimal",
    )
    assert_allclose(np.ravel(problem.equilibrium), [1.5, 1.5])
    with pytest.raises(ValueError, match=r"linear in u\[0\].*control_bounds.*move_weight"):
        solve_optimal(problem, [1.0])
    sampled = problem.sampled(0.1, move_weight=0.01)
    run = simulate(sampled, lqr_controller(sampled), [1.0], 10)
    assert solve_optimal(sampled, [1.0]).cost == pytest.approx(run.cost, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: first_order(equilibrium="best"), "equilibrium must be a set-point or"),
        (lambda: first_order(equilibrium=[0.0]), r"Nor is the set-point.*x = \[1\.\].*\"optimal\""),
        (lambda: first_order(domain=(1.5, 3)), "Widen the domain"),
        (lambda: heater(control_bounds=(0, 0.5)), "No steady state within the limits"),
        (lambda: heater(state_bounds=None), "add the missing limit"),
        (lambda: ControlProblem([[1]], [1], 1, 1, (-1, 1), equilibrium="optimal"), "give f"),
        (lambda: sdre_controller(first_order()), "economic cost.*learn_controller"),
        (lambda: solve_sdre(first_order(), [1.0]), "economic cost.*solve_optimal"),
        (lambda: make_dataset(first_order(), 5), 'labels="optimal"'),
    ],
)
def test_refusals_say_what_to_do(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_advice_for_a_target_out_of_reach_works():
    options = {"domain": (-1, 3), "control_bounds": (-1, 1)}
    with pytest.raises(ValueError, match='equilibrium="optimal"'):
        ControlProblem.from_ode(lambda x, u: [u[0] - x[0]], Q=1, R=1, equilibrium=[2], **options)
    nearest = ControlProblem.from_ode(
        lambda x, u: [u[0] - x[0]],
        cost=lambda x, u: (x[0] - 2) ** 2,
        equilibrium="optimal",
        **options,
    )
    assert_allclose(np.ravel(nearest.equilibrium), [1, 1])
    # x = 1 − e⁻ᵗ under the full input.
    assert solve_optimal(nearest, [0.0]).cost == pytest.approx(2.5, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heater", "motor"])
def test_a_familys_set_point_is_ipopts_for_each_p(name):
    problem, reference, box = family(name), LongHorizon(CASES[name]), CASES[name].parameters
    for p in [*np.linspace(*box, 9), *[[1250.0], [1262.0]] * (name == "motor")]:
        state, control, cost = reference.steady_state(p)
        member = problem.at(p)
        assert_allclose(np.concatenate(member.equilibrium), np.r_[state, control], 1e-4, 2e-3)
        assert member.steady_cost == pytest.approx(cost, rel=1e-5)
        assert_allclose(lqr_controller(problem)(member.equilibrium[0], p), control, 1e-4, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "row"),
    [("heater", [69.5, 1.7, 60.0]), ("motor", [0.0, 0.0, 1800.0]), ("motor", [3.0, -4.0, 1400.0])],
)
def test_a_familys_transient_is_ipopts_on_a_long_horizon(name, row):
    expected, problem = LongHorizon(CASES[name]).cost(np.array(row)), family(name)
    assert solve_optimal(problem, row).cost == pytest.approx(expected, rel=1e-3)
    x, p = np.split(np.array(row), [problem.n_states])
    assert solve_optimal(problem.at(p), x).cost == pytest.approx(expected, rel=1e-3)


def test_a_family_survives_pickling():
    copy = pickle.loads(pickle.dumps(family("heater")))
    assert copy.at([2, 60]).steady_cost == pytest.approx(2 * 0.4)
