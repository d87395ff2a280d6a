"""What a user's function is given, and what it may do with it."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are

from sdreml import ControlProblem, lqr_controller, simulate

BOX = ([-1, -1], [1, 1])


def damped(x, u):
    x[..., 1] *= 0.9
    x[..., 0] += 0.1 * x[..., 1]
    u *= 0.1
    x[..., 1] += u[..., 0]
    return x


def damped_untraced(x, u):
    return damped(x, u) if x[0] < 1e9 else x


def damped_update(t, x, u, params):
    return damped(x, params.pop("gain") * u)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ControlProblem.from_map(damped, 1, 1, BOX, sample_time=0.1),
        lambda: ControlProblem.from_map(damped_untraced, 1, 1, BOX, sample_time=0.1),
        lambda: ControlProblem.from_map(damped, 1, 1, BOX, sample_time=0.1, vectorized=True),
        lambda: ControlProblem.from_control(
            control.nlsys(damped_update, states=2, inputs=1, dt=0.1, params={"gain": 1}), 1, 1, BOX
        ),
    ],
)
def test_a_step_may_write_to_its_arguments(make):
    problem = make()
    assert_allclose(problem.dynamics([0, 1], [2]), [0.09, 1.1])
    assert_allclose(simulate(problem, None, [0, 1], 0.2, plant=damped).x[-1], [0.171, 0.81])


def test_a_vectorized_function_may_return_one_buffer():
    buffer = np.empty((10**5, 2))

    def rate(X, U):
        out = buffer[: len(X)]
        out[:, 0], out[:, 1] = X[:, 1], 2 * np.sin(X[:, 0]) + U[:, 0]
        return out

    problem = ControlProblem.from_ode(rate, 1, 1, BOX, vectorized=True)
    P = solve_continuous_are([[0, 1], [2, 0]], [[0], [1]], np.eye(2), 1)
    assert_allclose(lqr_controller(problem)(np.eye(2))[:, 0], -P[1], rtol=1e-6)


def test_a_plants_sample_time_may_differ_by_rounding():
    problem, plant, other = (
        ControlProblem.from_map(damped, 1, 1, BOX, sample_time=time) for time in (0.3, 0.1 * 3, 0.4)
    )
    assert_allclose(simulate(problem, None, [0, 1], 0.6, plant=plant).x[-1], [0.171, 0.81])
    with pytest.raises(ValueError, match=r"plant has sample_time=0\.4, and problem has"):
        simulate(problem, None, [0, 1], 0.6, plant=other)
