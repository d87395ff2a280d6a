import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_are
from systems import linear, pendulum, states, varying

from sdreml import ControlProblem, lqr_controller, problems, sdre_controller, simulate, solve_sdre

A, B = np.array([[0.0, 1], [2, -1]]), np.array([[0.0], [1]])
P = solve_continuous_are(A, B, np.eye(2), 0.5)
K, X0 = 2 * B.T @ P, np.array([1.0, -0.5])


def test_reference_controllers():
    problem = varying(control_bounds=([0, -np.inf], 1))
    X, (xe, ue) = states(problem), problem.equilibrium
    low, high = problem.control_bounds
    gain = solve_sdre(problem, xe).gain
    assert_allclose(lqr_controller(problem)(X), np.clip(ue - (X - xe) @ gain.T, low, high))
    assert_allclose(sdre_controller(problem)(X), np.clip(solve_sdre(problem, X).control, low, high))
    assert lqr_controller(problem)(X[0]).shape == sdre_controller(problem)(X[0]).shape == (2,)


@pytest.mark.parametrize("t_eval", [None, np.linspace(0, 20, 41), [3.0, 7.5]])
@pytest.mark.parametrize("controller", [lqr_controller(linear()), lambda x: float(-K[0] @ x)])
def test_linear_closed_loop_matches_its_closed_form(controller, t_eval):
    run = simulate(linear(), controller, X0, 20, t_eval=t_eval)
    assert run.status == "finished"
    assert_array_equal(
        run.t[[0, -1]] if t_eval is None else run.t, [0, 20] if t_eval is None else t_eval
    )
    assert_allclose(run.x, [expm((A - B @ K) * t) @ X0 for t in run.t], atol=1e-6)
    assert_allclose(run.u, -run.x @ K.T, atol=1e-12)
    assert_allclose(run.cost, X0 @ P @ X0, rtol=1e-6)


def test_no_control():
    run = simulate(linear(), None, X0, 5)
    assert_allclose(run.x[-1], expm(5 * A) @ X0, rtol=1e-5)
    assert not run.u.any()


@pytest.mark.parametrize("t_eval", [None, np.arange(11) * 0.1])
def test_zero_order_hold(t_eval):
    calls = []

    def controller(x):
        calls.append(x)
        return -K @ x

    run = simulate(linear(), controller, X0, 1.05, sample_time=0.1, t_eval=t_eval)
    step = expm(np.block([[A, B], [np.zeros((1, 3))]]) * 0.1)[:2]
    expected = [np.linalg.matrix_power(step[:, :2] - step[:, 2:] @ K, k) @ X0 for k in range(11)]
    assert_allclose(calls, expected, atol=1e-6)
    assert_allclose(run.u, -np.array(expected)[(run.t / 0.1 + 1e-9).astype(int)] @ K.T, atol=1e-5)


def test_bounds_and_set_point_with_plain_dynamics():
    problem = pendulum(control_bounds=(3, 8.5))
    gain, steady_input = solve_sdre(problem, [2.5, 0]).gain[0], 9.81 * math.sin(2.5)

    def law(x):
        return steady_input - gain @ (x - [2.5, 0])

    def rate(t, x):
        return [x[1], -9.81 * math.sin(x[0]) - 0.2 * x[1] + np.clip(law(x), 3, 8.5)]

    run = simulate(problem, law, [2.2, 0], 8)
    expected = solve_ivp(rate, (0, 8), [2.2, 0], t_eval=run.t, rtol=1e-10, atol=1e-10)
    assert_allclose(run.x, expected.y.T, atol=1e-4)
    assert run.u.max() == 8.5
    assert_allclose(run.x[-1], [2.5, 0], atol=1e-5)


def test_stiff_problem_takes_few_steps():
    problem, xi = problems.allen_cahn(), np.linspace(0, 1, 51)
    run = simulate(problem, lqr_controller(problem), 1 + (1 - xi) * xi, 10)
    assert len(run.t) < 1000
    assert run.cost == pytest.approx(4.56, abs=0.01)


@pytest.mark.parametrize("sample_time", [None, 0.05])
@pytest.mark.parametrize(
    ("f", "escape"),
    [
        (lambda x: x * (1 + x**2), math.log(2) / 2),
        (lambda x: x**9, 1 / 8),
        (lambda x: math.exp(x[0]) - 1, -math.log(1 - math.exp(-1))),
    ],
)
def test_finite_time_blow_up(f, escape, sample_time):
    problem = ControlProblem.from_dynamics(f, 1, 1, 1, (-1, 1))
    run = simulate(problem, None, 1, 10, sample_time=sample_time)
    assert run.status == "diverged"
    assert run.t[-1] == pytest.approx(escape, rel=1e-4)
    assert np.isfinite(run.x).all() and len(run.t) == len(run.x) == len(run.u) < 5000


def raising(x):
    if x[0] < 0.5:
        raise RuntimeError("sensor lost")
    return -K @ x


@pytest.mark.parametrize("sample_time", [None, 0.01])
@pytest.mark.parametrize("controller", [raising, lambda x: -K @ x if x[0] >= 0.5 else np.inf])
def test_failing_controller(controller, sample_time):
    run = simulate(linear(control_bounds=(-9, 9)), controller, X0, 10, sample_time=sample_time)
    assert run.status == "failed" and "control" in run.message
    assert run.x[-1, 0] == pytest.approx(0.5, abs=0.01)
    assert np.isfinite(run.u).all()


def test_sdre_that_loses_stabilisability():
    problem = ControlProblem(
        1, lambda x: float(x[0] < 2), 1, 1, (-1, 1), control_bounds=(-0.5, 0.5)
    )
    run = simulate(problem, sdre_controller(problem), 1, 10)
    assert run.status == "failed" and "not stabilisable" in run.message
    assert run.t[-1] == pytest.approx(math.log(3), abs=0.02)
    assert simulate(problem, sdre_controller(problem), 3, 10).status == "failed"


@pytest.mark.slow
@pytest.mark.parametrize("t_eval", [None, [0.5, 2, 5]])
def test_relay_slides_to_the_end(t_eval):
    run = simulate(ControlProblem(0, 1, 1, 1, (-1, 1)), lambda x: -np.sign(x), 1, 5, t_eval=t_eval)
    assert run.status == "finished" and "sample_time" in run.message
    assert_allclose(run.x[:, 0], np.maximum(1 - run.t, 0), atol=5e-3)
    assert run.cost == pytest.approx(1 / 3 + 5, rel=1e-4)
    assert set(run.u[:, 0]) <= {-1, 1}


def test_a_pole_in_the_law_is_not_taken_for_chatter():
    run = simulate(ControlProblem(0, 1, 1, 1, (-1, 1)), lambda x: -1 / x, 1, 5)
    assert run.status == "failed" and run.t[-1] == pytest.approx(0.5, rel=1e-4)


def test_keyboard_interrupt_propagates():
    def interrupted(x):
        if x[0] < 0.5:
            raise KeyboardInterrupt
        return -K @ x

    with pytest.raises(KeyboardInterrupt):
        simulate(linear(), interrupted, X0, 10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [1, 2, 3]}, "x0"),
        ({"x0": [1, np.nan]}, "x0"),
        ({"t_final": -1}, "t_final"),
        ({"sample_time": 0}, "sample_time"),
        ({"t_eval": [2, 1]}, "t_eval"),
        ({"controller": lambda x: x}, r"controller must return shape \(1,\)"),
        ({"controller": "lqr"}, "controller must be a callable"),
        ({"controller": lqr_controller(varying())}, "controller maps 3 states"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        simulate(linear(), **{"controller": None, "x0": X0, "t_final": 3, **change})


def test_a_schedule_may_reuse_its_array():
    family = ControlProblem.from_ode(lambda x, u, p: u - p * x, 1, 1, (-1, 1), parameters=(0, 2))
    buffer = np.zeros(1)

    def schedule(t):
        buffer[0] = t
        return buffer

    run = simulate(family, None, [1], 2, parameters=schedule, t_eval=[0, 1, 2])
    assert_allclose(run.parameters[:, 0], [0, 1, 2])
    assert_allclose(run.x[:, 0], np.exp(-(run.t**2) / 2), rtol=1e-5)
