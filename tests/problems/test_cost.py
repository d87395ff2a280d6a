"""The derivatives of the cost, traced and untraced."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import differences

from sdreml import ControlProblem, lqr_controller
from sdreml.problems._problem import system_of


@pytest.mark.parametrize("is_traced", [True, False])
def test_cost_derivatives_match_finite_differences(is_traced):
    def Q(x):
        return [1 + x[1] ** 2, 2 + np.sin(x[0])] if is_traced or x[0] < 1e9 else None

    problem = ControlProblem(
        [[0, 1], [1, 0]], [0, 1], Q, lambda x: 1 + x[0] ** 2, (-1, 1), N=lambda x: 0.1 * np.cos(x)
    )
    assert problem.is_traced == is_traced
    cost, rows = system_of(problem).running_cost, np.random.default_rng(0).uniform(-1, 1, (9, 3))

    def gradient(rows):
        return differences(lambda w: problem.running_cost(w[:, 1:], w[:, :1]), rows, step=1e-4)

    X, U = rows[:, 1:], rows[:, :1]
    assert_allclose(cost.gradient(X, U), gradient(rows), atol=1e-6)
    expected = differences(gradient, rows, step=1e-4)
    assert_allclose(cost.hessian(X, U), expected, atol=1e-5 if is_traced else 2e-3)


def lag(*weights, **options):
    return ControlProblem.from_ode(lambda x, u: u - x, *weights, domain=(-10, 10), **options)


def quadratic(Q, R, is_traced):
    return lambda x, u: Q @ x**2 + R @ u**2 if is_traced or x[0] < 1e9 else None


@pytest.mark.slow
@pytest.mark.parametrize("is_traced", [True, False])
@pytest.mark.parametrize(("Q", "R"), [([1e4], [1e-6]), ([1e-8], [1e6]), ([1, 1], [1e5, 1e-7])])
def test_a_quadratic_cost_is_accepted_at_any_scale(Q, R, is_traced):
    Q, R = np.array(Q), np.array(R)
    problem = lag(cost=quadratic(Q, R, is_traced), equilibrium=(0 * Q, 0 * R))
    gain = (Q / R) / (np.sqrt(1 + Q / R) + 1)
    assert_allclose(lqr_controller(problem)(np.ones(len(Q))), -gain, rtol=1e-5)
    assert_allclose(problem.control_from_gradient(0 * Q, 2 * R), -np.ones(len(Q)), rtol=1e-5)


@pytest.mark.parametrize("is_traced", [True, False])
def test_a_cost_may_omit_an_input_whose_changes_are_penalised(is_traced):
    problem = lag(cost=quadratic(np.ones(1), np.zeros(1), is_traced))
    with pytest.raises(ValueError, match="derivative of cost in u.*move_weight"):
        lqr_controller(problem)
    sampled, twin = (each.sampled(0.1, move_weight=1) for each in (problem, lag(1, 0)))
    u, expected = (lqr_controller(each)([1], previous=0.5) for each in (sampled, twin))
    assert_allclose(u, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "of_input", [lambda u: abs(u), lambda u: -1e-9 * u**2, lambda u: 1e-9 * (u**2 - u**4)]
)
def test_a_non_convex_cost_is_rejected_at_any_scale(of_input):
    with pytest.raises(ValueError, match="strictly convex in u"):
        lag(cost=lambda x, u: 1e4 * x[0] ** 2 + of_input(u[0]))
