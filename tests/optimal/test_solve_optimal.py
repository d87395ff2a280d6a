import logging
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad, solve_ivp, trapezoid
from scipy.linalg import solve_continuous_are
from systems import linear, pendulum, states, varying

from sdreml import (
    ControlProblem,
    OptimalSolution,
    lqr_controller,
    problems,
    sdre_controller,
    simulate,
    solve_optimal,
)
from sdreml.exceptions import NotConvergedWarning
from sdreml.optimal._result import Status


def test_linear_problem_gives_lqr():
    problem, starts = linear(), states(linear(), 5)
    P = solve_continuous_are([[0, 1], [2, -1]], [[0], [1]], np.eye(2), 0.5)
    solution = solve_optimal(problem, starts)
    assert_allclose(solution.cost, ((starts @ P) * starts).sum(axis=1), rtol=1e-6)
    assert_allclose(solution.costate, 2 * solution.x @ P, atol=1e-4)
    assert_allclose(solution.u[..., 0], -2 * solution.x @ P[1], atol=1e-4)
    assert_array_equal(solution.x[:, 0], starts)
    assert solution.converged.all() and np.abs(solution.x[:, -1]).max() < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_scalar_problems_solve_their_hamilton_jacobi_equation(seed):
    a, c, stiffness = np.random.default_rng(seed).uniform([-1, -1, 0], [1, 1, 3])
    terms = {
        "f": lambda x: 10**stiffness * (a * x + c * x**3),
        "B": lambda x: 1 + x**2 / 2,
        "Q": lambda x: 2 + np.sin(x),
        "R": lambda x: 1 + x**2,
    }

    def slope(x):
        f, B, Q, R = (term(x) for term in terms.values())
        return 2 * R / B**2 * (f + np.sign(x) * np.sqrt(f**2 + B**2 * Q * x**2 / R))

    starts = np.array([[-1.5], [0.4], [1.2]])
    solution = solve_optimal(ControlProblem.from_dynamics(**terms, domain=([-2], [2])), starts)
    assert_allclose(solution.cost, [quad(slope, 0, x)[0] for x in starts[:, 0]], rtol=2e-4)
    assert_allclose(solution.costate[:, 0], slope(starts), rtol=2e-3)


@pytest.mark.parametrize("limit", [0.5, 0.01])
def test_horizon_grows_until_a_limited_input_has_done_its_work(limit):
    # ẋ = u runs at the limit until x equals it, and LQR takes over with the cost limit².
    problem = ControlProblem(0, 1, 1, 1, (-1, 1), control_bounds=(-limit, limit))
    solution = solve_optimal(problem, [1.0])
    expected = (1 - limit**3) / (3 * limit) + limit * (1 - limit) + limit**2
    assert solution.cost == pytest.approx(expected, rel=2e-4)
    assert solution.u.min() == -limit and solution.t[-1] > 1 / limit - 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["van_der_pol, ±1.5", "cart_pole", "rigid_body, ±0.5"])
def test_against_ipopt(name, monkeypatch):
    pytest.importorskip("casadi")
    folder = Path(__file__).parents[2] / "examples" / "benchmarks"
    monkeypatch.syspath_prepend(folder)
    problem, reference = (make() for make in runpy.run_path(folder / "_cases.py")["CASES"][name])
    starts = states(problem, 4)
    expected = [reference.solve(start).cost for start in starts]
    assert_allclose(solve_optimal(problem, starts, random_state=0).cost, expected, rtol=3e-4)


def test_stiff_problem_reaches_its_known_optimum():
    nodes = np.linspace(0, 1, 51)
    solution = solve_optimal(problems.allen_cahn(), 1 + (1 - nodes) * nodes, random_state=0)
    assert solution.cost == pytest.approx(2.5358, rel=1e-4)  # IPOPT on Radau collocation


@pytest.mark.slow
@pytest.mark.parametrize("problem", [varying(control_bounds=(-1, 1)), pendulum()])
def test_trajectories_obey_the_model_and_beat_other_laws(problem):
    starts = states(problem, 2)
    solution = solve_optimal(problem, starts, random_state=0)
    for start, cost, t, x, u in zip(starts, solution.cost, solution.t, solution.x, solution.u):
        assert trapezoid(problem.running_cost(x, u), t) == pytest.approx(cost, rel=3e-3)

        def rate(time, state, t=t, u=u):
            return problem.dynamics(state, [np.interp(time, t, column) for column in u.T])

        assert_allclose(solve_ivp(rate, (0, t[40]), start, rtol=1e-6).y[:, -1], x[40], atol=5e-3)
        for law in (lqr_controller, sdre_controller):
            assert cost <= 1.0002 * simulate(problem, law(problem), start, 30).cost


def test_an_initial_state_with_no_stabilising_trajectory_is_named():
    problem = ControlProblem(1, 1, 1, 1, (-2, 2), control_bounds=(-1, 1))
    starts = [[0.5], [1.5], [0.0], [-0.95]]
    with pytest.raises(ValueError, match=r"1 of 4 initial states.*\[1\].*1\.5") as caught:
        solve_optimal(problem, starts)
    assert caught.value.indices == [1]
    solution = solve_optimal(problem, starts, on_failure="nan")
    assert solution.found.tolist() == solution.converged.tolist() == [True, False, True, True]
    assert np.isnan(solution.x[1]).all() and np.isnan(solution.cost[1]) and solution.cost[2] == 0


def test_a_guess_leads_to_an_optimum_that_no_other_does():
    def weight(x):
        """A costly wall across x₁ = 2, which ends far to one side."""
        return 1 + 1e3 * np.exp(-(((x[0] - 2) / 0.6) ** 2) - (x[1] / 3) ** 8)

    def round_the_wall(x):
        is_behind = np.tanh(x[0] ** 4)
        is_blocked = is_behind * np.exp(-((x[1] / 3.5) ** 8))
        return [(is_blocked - 1) * x[0], 5 * is_behind - x[1]]

    problem = ControlProblem(np.zeros((2, 2)), np.eye(2), weight, 1, (-4, 4))
    guesses = [round_the_wall, lqr_controller(problem)]
    guided = solve_optimal(problem, [4, 0], guess=guesses, random_state=0)
    assert guided.x[:, 1].max() > 2.5
    assert guided.cost < simulate(problem, round_the_wall, [4, 0], 20).cost
    assert guided.cost < 0.9 * solve_optimal(problem, [4, 0], random_state=0).cost


def test_an_angle_may_go_the_long_way_round():
    problem = ControlProblem.from_ode(
        lambda x, u: [x[1], 2 * np.sin(x[0]) + u[0]], 1, 1, ([-2.2, -1], [2.2, 1]), periodic=[0]
    )
    solution = solve_optimal(problem, [[2.1, 0.5], [-2.1, -0.5]], random_state=0)
    assert_allclose(solution.x[:, -1, 0], [2 * np.pi, -2 * np.pi], atol=0.02)


@pytest.mark.slow
def test_workers_do_not_change_the_result():
    problem = problems.cubic_oscillator()
    one, two = (
        solve_optimal(problem, states(problem, 260), n_jobs=n_jobs, random_state=0)
        for n_jobs in (1, 2)
    )
    assert_array_equal(one.u, two.u)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": [1, 2, 3]}, "starts must have shape"),
        ({"starts": [np.nan, 0]}, "starts contains NaN"),
        ({"on_failure": "skip"}, "on_failure"),
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": 1}, "tolerance must be between"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"max_iterations": 2.5}, "max_iterations"),
        ({"guess": lambda x: x}, "guess must be a controller"),
        ({"guess": 3}, "guess must be a controller"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve_optimal(linear(), **{"starts": [1, 0], **options})


def test_status_and_iterations_follow_the_options():
    problem, start = problems.van_der_pol(control_bounds=(-1.5, 1.5)), [2.0, 1.0]
    loose, usual, tight = (
        solve_optimal(problem, start, tolerance=tolerance, random_state=0)
        for tolerance in (1e-3, 1e-6, 1e-11)
    )
    assert loose.status == usual.status == tight.status == "converged"
    assert 0 < loose.n_iterations < usual.n_iterations < tight.n_iterations
    assert_allclose([loose.cost, usual.cost], tight.cost, rtol=1e-3)
    with pytest.warns(NotConvergedWarning):
        cut = solve_optimal(problem, start, max_iterations=2, random_state=0)
    assert cut.status == "max_iterations" and cut.n_iterations == 2
    assert cut.found and not cut.converged and cut.cost > tight.cost


def test_every_status_is_documented():
    assert all(f'``"{status}"``' in OptimalSolution.__doc__ for status in Status)


def test_the_log_has_a_line_per_round_and_per_iteration(caplog):
    with caplog.at_level(logging.DEBUG, logger="sdreml"):
        solution = solve_optimal(linear(), [1, 0])
    levels = [record.levelname for record in caplog.records]
    assert levels.count("DEBUG") == solution.n_iterations and levels.count("INFO") == 3
