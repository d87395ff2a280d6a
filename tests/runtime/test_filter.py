"""The safety filter, against closed forms, SciPy's optimiser and LSODA."""

import pickle

import numpy as np
import pytest
from _constrained import CASES as CONSTRAINED
from _published import CASES as PUBLISHED
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from systems import braking, linear, states

from sdreml import (
    ControllerStatus,
    ControlProblem,
    FeedbackRegressor,
    certify,
    evaluate,
    lqr_controller,
    simulate,
)
from sdreml._graph.program import Program
from sdreml.proof import _certify
from sdreml.runtime._controller import deployment_of
from sdreml.runtime._filter.least_change import HARD, least_change
from sdreml.runtime._numpy import NumPyLaw

FILTERED, INFEASIBLE, OUTSIDE_DOMAIN = ControllerStatus


def filtered(problem):
    return lqr_controller(problem, safety_filter=True)


@pytest.mark.parametrize("seed", range(6))
def test_the_least_change_is_that_of_slsqp(seed):
    rng = np.random.default_rng(seed)
    m, n_rows = rng.integers(1, 4, 2)
    low, high = -np.ones(m), np.ones(m)

    def solve(w):
        values, slopes = w[:n_rows], w[n_rows:].reshape(n_rows, m)
        return least_change(values, slopes, np.full(n_rows, HARD), low, high, reach=None)

    program, errors = Program.record(solve, n_rows * (1 + m)), []
    for _ in range(40):
        slopes, inside = rng.normal(size=(n_rows, m)), rng.uniform(-0.8, 0.8, m)
        values = -slopes @ inside - rng.uniform(0.05, 0.3, n_rows)
        reference = minimize(
            lambda d: d @ d,
            inside,
            bounds=[(-1, 1)] * m,
            constraints={"type": "ineq", "fun": lambda d, a=slopes, b=values: -(a @ d + b)},
            tol=1e-12,
        )
        errors.append(np.abs(program(np.r_[values, slopes.ravel()][None])[0] - reference.x).max())
    assert np.quantile(errors, 0.9) < 1e-3


@pytest.mark.parametrize("radius", [1e-3, 1.0, 300.0])
def test_a_disc_of_inputs_gives_the_nearest_point(radius):
    problem = ControlProblem(
        np.zeros((2, 2)),
        np.eye(2) / radius,
        [1e4, 1e2],
        1 / radius**2,
        (-1, 1),
        constraints=lambda x, u: u @ u - radius**2,
    )
    X = states(problem, 200) * np.geomspace(1e-3, 3, 200)[:, None]
    requested, U = lqr_controller(problem)(X), filtered(problem)(X)
    lengths = np.linalg.norm(requested, axis=1, keepdims=True) / radius
    assert lengths.max() > 100 and (np.linalg.norm(U, axis=1) <= radius * (1 + 1e-12)).all()
    assert_allclose(U, requested / np.maximum(lengths, 1), atol=1e-6 * radius)
    assert_array_equal(U[lengths[:, 0] < 1], requested[lengths[:, 0] < 1])
    assert_array_equal(filtered(problem).status(X) & 3, FILTERED * (lengths[:, 0] > 1))


def test_the_motor_never_asks_for_more_than_its_voltage():
    problem, rng = PUBLISHED["motor"].problem(), np.random.default_rng(0)
    X, p = rng.uniform(-12, 12, (500, 2)), rng.uniform(0, 1100, (500, 1))
    assert np.linalg.norm(lqr_controller(problem)(X, p), axis=1).max() > 1000
    controller = pickle.loads(pickle.dumps(filtered(problem)))
    assert np.linalg.norm(controller(X, p), axis=1).max() <= 323.3 * (1 + 1e-12)
    assert controller.status([0, 9.5], [500]) == 0 and controller.status([0, -9], [500]) == FILTERED


def test_a_power_limit_holds_at_every_state():
    problem = linear(control_bounds=(-5, 5), constraints=lambda x, u: u[0] * x[1] - 0.5)
    X = 3 * states(problem, 300)
    requested, speed = lqr_controller(problem)(X)[:, 0], X[:, 1]
    expected = np.where(requested * speed > 0.5, 0.5 / speed, requested)
    assert (expected != requested).sum() > 10
    assert_allclose(filtered(problem)(X)[:, 0], expected, atol=1e-6)


def test_a_speed_limit_gives_the_input_that_just_reaches_it():
    problem = braking(state_bounds=[(None, None), (-1, 1)]).sampled(0.1)
    X = np.c_[np.full(5, -3.0), [0.0, 0.5, 0.85, 0.95, 1.5]]
    # v + 0.1u ≤ 1, less the back-off of 10⁻⁴ of the range.
    expected = np.clip((1 - 2e-4 - X[:, 1]) / 0.1, -2, 2)
    assert_allclose(filtered(problem)(X)[:, 0], expected, atol=1e-4)
    statuses = [0, 0, FILTERED, FILTERED, FILTERED | INFEASIBLE | OUTSIDE_DOMAIN]
    assert filtered(problem).status(X).tolist() == statuses


WALL = {"state_bounds": [(None, 0.05), (-1, 1)], "Q": [100, 0.1]}


def as_map(x, u):
    return [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]]


TIMINGS = {
    "continuous": lambda: braking(**WALL),
    "sampled": lambda: braking(**WALL).sampled(0.1),
    "a short sample time": lambda: braking(**WALL).sampled(0.01),
    "half a sample late": lambda: braking(**WALL).sampled(0.1, delay=0.05),
    "a sample late": lambda: braking(**WALL).sampled(0.1, delay=0.1),
    "a rate limit": lambda: braking(**WALL).sampled(0.05, move_bounds=(-0.5, 0.5)),
    "discrete-time": lambda: ControlProblem.from_map(
        as_map, R=0.01, domain=([-3, -1], [0, 1]), control_bounds=(-2, 2), sample_time=0.1, **WALL
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("timing", TIMINGS)
def test_it_brakes_in_time_for_a_wall(timing):
    problem = TIMINGS[timing]()
    for x0 in ([-1.5, 0], [-0.9, 0.7]):
        assert simulate(problem, lqr_controller(problem), x0, 2).violations.max() > 0.05
        run = simulate(problem, filtered(problem), x0, 4)
        # A few steps only approximate the ramp of a backup input under a rate limit.
        assert run.violations.max() <= (0.03 if timing == "a rate limit" else 0)
        assert abs(run.x[-1, 0]) < 0.1


@pytest.mark.slow
def test_it_steers_round_a_curved_obstacle_or_stops():
    problem = CONSTRAINED["round a post"].problem().sampled(0.05)
    for x0 in ([3, 0.2, -0.5, 0], [2.2, 0.8, 0, 0], [1.8, 0.1, -0.3, 0.2]):
        assert simulate(problem, lqr_controller(problem), x0, 3).violations.max() > 0.05
        assert simulate(problem, filtered(problem), x0, 3).violations.max() < 0.01


@pytest.mark.slow
def test_it_does_not_drop_a_pole_to_keep_the_cart_on_its_track():
    problem = CONSTRAINED["cart on a track"].problem().sampled(0.02)
    # The cart must first get under the pole, and so pass the end of the track.
    x0 = [0.9, 0.5, 0.12, 0.3]
    run = simulate(problem, filtered(problem), x0, 12)
    assert run.violations.max() > 0 and np.abs(run.x[-1]).max() < 1e-2
    assert filtered(problem).status(x0) & INFEASIBLE


@pytest.mark.parametrize("seed", range(5))
def test_it_makes_no_violation_worse_and_otherwise_leaves_u_alone(seed):
    rng = np.random.default_rng(seed)
    n, m = 3, int(rng.integers(1, 3))
    A, B, C = 0.6 * rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=(3, n))
    problem = ControlProblem.from_map(
        lambda x, u: A @ x + B @ u + 0.1 * np.sin(x) * x,
        1,
        np.eye(m),
        (-1, 1),
        sample_time=1,
        control_bounds=(-2, 2),
        constraints=lambda x, u: C @ x - 0.5,
    )
    X, controller = states(problem, 500), filtered(problem)
    requested, U, status = lqr_controller(problem)(X), controller(X), controller.status(X)
    before, after = (
        np.maximum((X @ A.T + own @ B.T + 0.1 * np.sin(X) * X) @ C.T - 0.5, 0)
        for own in (requested, U)
    )
    assert (after <= before + 1e-4).all() and after.sum() < before.sum()
    assert (after[status & INFEASIBLE == 0] < 1e-4).all() and (np.abs(U) <= 2).all()
    assert_allclose(U[status & FILTERED == 0], requested[status & FILTERED == 0], atol=1e-12)


def test_the_result_does_not_depend_on_units():
    def scaled(length, time, force):
        return ControlProblem.from_ode(
            lambda x, u: [x[1] / time, length * u[0] / force / time],
            np.array([100, 0.1]) / length**2,
            0.01 / force**2,
            length * np.array([[-3, -1], [0, 1]]),
            control_bounds=(-2 * force, 2 * force),
            state_bounds=[(None, 0.05 * length), (-length, length)],
        )

    X = states(braking(), 100)
    expected = filtered(scaled(1, 1, 1))(X)
    assert_allclose(filtered(scaled(1e-3, 1e4, 1e5))(1e-3 * X) / 1e5, expected, atol=1e-4)


def test_an_untraced_model_gets_the_constraints_on_its_input():
    problem = ControlProblem.from_ode(
        lambda x, u: [x[1], u[0] if x[0] < 1e9 else 0.0],
        1,
        1,
        (-1, 1),
        state_bounds=[(None, None), (-1, 1)],
        constraints=lambda x, u: u[0] ** 2 - 0.25,
    )
    with pytest.warns(UserWarning, match=r"does not enforce x\[1\].* model, which is not traced"):
        controller = filtered(problem)
    assert_allclose(controller([1, 0.9]), [-0.5], atol=1e-7)


def test_an_untraced_constraint_leaves_the_state_bounds():
    problem = braking(
        state_bounds=[(None, None), (-1, 1)], constraints=lambda x, u: x[0] - 9 if x[0] else -9.0
    )
    with pytest.warns(UserWarning, match="does not enforce .*, since it is not traced"):
        controller = filtered(problem.sampled(0.1))
    assert_allclose(controller([-3, 0.95]), [0.498], atol=1e-4)


def test_without_constraints_the_law_is_unchanged():
    X = 2 * states(linear())
    assert_allclose(filtered(linear())(X), lqr_controller(linear())(X), atol=1e-12)
    assert_array_equal(filtered(linear()).status(X), OUTSIDE_DOMAIN * (np.abs(X).max(axis=1) > 1))


def test_an_angle_is_in_the_domain_after_any_number_of_turns():
    problem = ControlProblem.from_ode(
        lambda x, u: [x[1], np.sin(x[0]) + u[0]], 1, 1, (-1, 1), periodic=[0]
    )
    assert filtered(problem).status([[4 * np.pi + 0.5, 0], [3, 0]]).tolist() == [0, OUTSIDE_DOMAIN]


def test_the_report_gives_the_fraction_of_the_time():
    problem = braking(state_bounds=[(None, None), (-1, 1)]).sampled(0.05)
    options = {"starts": [[-3, 0]], "n_samples": 5, "optimum": False}
    report = evaluate(problem, filtered(problem), **options)
    run = simulate(problem, filtered(problem), [-3, 0], 10)
    is_away = np.abs(run.x / [1.5, 1]).max(axis=1) > 1e-2
    cruising = np.diff(run.t)[run.x[1:, 1] > 0.999].sum()
    assert report.filtered_fraction == pytest.approx(cruising / run.t[is_away].max(), rel=0.2)
    assert report.kept_fraction == 1 and "The safety filter changes the input" in str(report)
    assert evaluate(problem, lqr_controller(problem), **options).filtered_fraction == 0


@pytest.mark.parametrize("name", ["point mass", "jerk", "motor"])
def test_the_law_with_idle_loops_is_the_law_where_the_filter_does_not_act(name):
    problem = PUBLISHED[name].problem()
    problem = problem.at([500]) if name == "motor" else problem
    law, x_e = deployment_of(filtered(problem)).law, problem.equilibrium[0]
    X = x_e + (states(problem, 500) - x_e) * np.geomspace(1e-4, 1, 500)[:, None]
    inputs = law.given_inputs(np.hstack([X, np.zeros((500, law.layout.n_previous))]))
    u, idle_u, with_conditions = (
        NumPyLaw(each, single_from=np.inf)(inputs)
        for each in (law, law.with_idle_loops(), law.without_loops())
    )
    is_idle = (with_conditions[:, problem.n_controls :] <= 0).all(axis=1)
    assert is_idle.any() and not is_idle.all()
    assert_array_equal(idle_u[is_idle], u[is_idle])
    n_graphs = [
        sum(step.op == "graph" for step in each.steps) for each in (law, law.without_loops())
    ]
    assert sum(step.op == "graph" for step in law.with_idle_loops().steps) < min(n_graphs)


def test_a_backup_that_runs_into_a_singularity_raises_no_false_alarm():
    """Full current stops a falling ball, but from higher up it pulls the ball into the magnet."""
    problem = ControlProblem.from_ode(
        lambda x, u: [x[1], 9.81 - 3.2e-3 * (u[0] / x[0]) ** 2],
        Q=[1e4, 1],
        R=1,
        domain=([0.01, -0.1], [0.02, 0.1]),
        equilibrium=[0.015, 0],
        control_bounds=(0, 2),
        state_bounds=([0.008, None], [0.022, None]),
    ).sampled(0.002, delay=0.002)
    gaps = np.linspace(0.01, 0.02, 201)
    at_rest, hovering = np.column_stack([gaps, 0 * gaps]), gaps[:, None] * np.sqrt(9.81 / 3.2e-3)
    assert not (filtered(problem).status(at_rest, previous=hovering) & FILTERED).any()
    assert filtered(problem).status([0.0215, 0.2], previous=[0.8]) & (FILTERED | INFEASIBLE)


def test_a_certificate_covers_only_states_where_the_filter_never_acts(monkeypatch):
    monkeypatch.setattr(_certify, "_PATIENCE", 0)
    problem = braking(Q=[0.01, 0.01], domain=(-1, 1), state_bounds=[(None, None), (-0.8, 0.8)])
    certificate = certify(problem, filtered(problem), random_state=0)
    X = states(problem, 2000)
    is_inside, is_filtered = certificate.contains(X), filtered(problem).status(X) & FILTERED > 0
    assert is_inside.mean() > 0.2 and is_filtered.any() and not (is_inside & is_filtered).any()
    assert certificate.verify()


def test_bad_arguments():
    with pytest.raises((TypeError, ValueError), match="safety_filter"):
        lqr_controller(linear(), safety_filter="yes")
    model = FeedbackRegressor(epochs=1).fit(states(linear()), states(linear())[:, :1])
    with pytest.raises(ValueError, match="needs the problem's constraints"):
        model.to_controller(safety_filter=True)
    with pytest.raises(ValueError, match="NaN"):
        filtered(braking(**WALL)).status([np.nan, 0])


@pytest.mark.slow
def test_it_does_not_swing_a_chain_of_integrators_out_of_control():
    problem = ControlProblem.from_ode(
        lambda x, u: [x[1], x[2], u[0]],
        Q=[1, 0, 0],
        R=0.01,
        domain=(-1, 1),
        control_bounds=(-2, 2),
        state_bounds=[(-0.3, 0.3), (None, None), (None, None)],
    ).sampled(0.05)
    start, filtered = [0, 0.9, 0], lqr_controller(problem, safety_filter=True)
    plain, run = (simulate(problem, law, start, 15) for law in (lqr_controller(problem), filtered))
    assert filtered.status(start) & ControllerStatus.INFEASIBLE
    assert np.abs(run.x[-1]).max() < 1e-3 and 0 < run.violations.max() <= plain.violations.max()
