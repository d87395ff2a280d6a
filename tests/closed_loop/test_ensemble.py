"""Batches of closed-loop trajectories, against SciPy and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from systems import fitted, states, varying

from sdreml import ControlProblem, problems
from sdreml._loops import linear_solves
from sdreml._loops.driver import FINE
from sdreml._loops.ensemble import run_ensemble, run_until_plain
from sdreml._loops.feedback import DeployedFeedback, LinearFeedback, StackedFeedback
from sdreml.problems._problem import system_of
from sdreml.runtime._bulk import _tanh_of_each


@pytest.mark.parametrize("limit", [None, (-1.5, 1.5)])
def test_costs_match_scipy_with_and_without_kinks(limit):
    system = system_of(problems.van_der_pol(control_bounds=limit))
    law, initial_states = LinearFeedback(system), system.domain.uniform(4, np.random.default_rng(0))

    def rate(t, y):
        (a, b), u = y[:2], law.control(y[None, :2])[0, 0]
        return [b, 2 * (1 - a * a) * b - a + u, (a * a + b * b) / 2 + 2 * u * u]

    runs = [solve_ivp(rate, (0, 20), [*x, 0], rtol=1e-9, atol=1e-11) for x in initial_states]
    outcome = run_ensemble(system, law, initial_states, t_final=20, tolerance=FINE)
    assert_allclose(outcome.cost, [run.y[2, -1] for run in runs], rtol=3 * FINE)


def test_a_stiff_high_gain_closed_loop_takes_few_steps():
    # With ẋ = u and u = −kx, the cost from 1 is (1 + k²)/2k. Explicit steps would number 10⁶.
    system, k = system_of(ControlProblem(0, 1, 1, 1, (-1, 1))), 1e5
    law = StackedFeedback(system, lambda X: -k * X)
    outcome = run_ensemble(system, law, np.ones((1, 1)), tolerance=FINE, keep_paths=True)
    assert outcome.settled.all() and len(outcome.log) < 200
    assert outcome.cost[0] == pytest.approx((1 + k**2) / (2 * k), rel=3 * FINE)


def test_screening_finds_the_largest_constraint_value_and_stops_at_a_clear_violation():
    # Under u = −x₁ − 2x₂ from (a, 0), x₂ = −a·t·exp(−t), whose minimum is −a/e.
    box, limits = ([-4, -1], [4, 1]), [(None, None), (-0.5, 0.5)]
    problem = ControlProblem([[0, 1], [0, 0]], [0, 1], 1, 1, box, state_bounds=limits)
    system, a = system_of(problem), np.array([1.0, 1.4, 4.0])
    law = LinearFeedback(system, gain=np.array([[1.0, 2.0]]))
    outcome = run_until_plain(system, law, np.column_stack([a, 0 * a]), near=0.01)
    assert_allclose(outcome.peak[:2], a[:2] / np.e - 0.5, atol=2e-3)
    assert outcome.settled.tolist() == [True, True, False] and outcome.end_time[2] < 1


@pytest.mark.parametrize("activation", ["tanh", "silu", "relu", "softplus"])
@pytest.mark.parametrize("target", ["value", "control"])
def test_a_law_in_bulk_is_the_controller(activation, target):
    problem = varying(control_bounds=(-3, 3))
    controller = fitted(problem, target, activation=activation, epochs=2).to_controller()
    X = 3 * states(problem, 50)
    assert_allclose(
        DeployedFeedback(system_of(problem), controller).control(X), controller(X), atol=1e-5
    )


def test_the_vectorised_tanh_is_accurate_in_float32():
    values = np.r_[np.linspace(-12, 12, 10_001), 1e-20, 1e30, np.nan].astype(np.float32)
    results = np.empty_like(values)
    _tanh_of_each(values, results)
    assert_allclose(results, np.tanh(values.astype(float)), rtol=5e-7)


@pytest.mark.parametrize("seed", range(4))
def test_implicit_systems_are_solved_with_pivoting(seed):
    rng = np.random.default_rng(seed)
    J = rng.normal(size=(3, 5, 5)) * (rng.random((3, 5, 5)) < 0.7)
    J[:, 0, 0], J[:, 1, 0], J[:, 0, 1] = 1, 2, 3  # the first pivot is zero
    factors, order, right, found = (
        np.empty_like(J),
        np.empty((3, 5), int),
        rng.random((5, 3)),
        np.empty((5, 3)),
    )
    linear_solves.factorize(J, np.ones(3), 10 ** rng.uniform(-1, 1, 5), factors, order)
    linear_solves.solve(factors, order, right, found)
    assert_allclose(found.T, np.linalg.solve(np.eye(5) - J, right.T[..., None])[..., 0], rtol=1e-8)
