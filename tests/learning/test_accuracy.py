"""learn_controller as a user calls it, judged by LSODA's cost over the optimum."""

import numpy as np
import pytest

from sdreml import (
    ControlProblem,
    learn_controller,
    lqr_controller,
    problems,
    simulate,
    solve_optimal,
)


def with_an_angle():
    def rate(x, u):
        return [x[1], 2 * np.sin(x[0]) + u[0]]

    return ControlProblem.from_ode(rate, 1, 1, ([-2.2, -1], [2.2, 1]), periodic=[0])


def with_parameters():
    def rate(x, u, p):
        return [p[0] * x[0] ** 3 - x[0] + u[0]]

    return ControlProblem.from_ode(rate, 1, 1, (-1.5, 1.5), parameters=(-1, 0.5))


def not_affine():
    def rate(x, u):
        return [x[1], np.sin(x[0]) - 0.5 * x[1] + u[0] + u[0] ** 3]

    return ControlProblem.from_ode(rate, 1, 1, (-1.5, 1.5), control_bounds=(-1, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "starts"),
    [
        (with_an_angle, [[1.7, 0.3], [2 * np.pi - 2, 0], [0.5, -1]]),
        (with_parameters, [[1.4, 0.45], [-1.4, -0.9], [0.7, 0]]),
        (not_affine, [[1, 0.5], [-0.3, -0.2], [-1.4, 1.4]]),
        (problems.cart_pole, [[1.5, 0.75, 1, 1.8], [-1, -0.7, -1, -1], [1, 0.2, -2, 0]]),
    ],
)
def test_the_law_is_optimal_where_lqr_is_not(make, starts):
    problem = make()
    n, best = problem.n_states, solve_optimal(problem, starts, random_state=0).cost

    def ratios(law):
        runs = [simulate(problem, law, x[:n], 30, parameters=x[n:] or None) for x in starts]
        return np.array([run.cost for run in runs]) / best

    result = learn_controller(problem, random_state=0)
    assert result.converged
    assert np.abs(ratios(result.controller) - 1).max() < 5e-3
    assert ratios(lqr_controller(problem)).max() > 1.03
