import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.preprocessing import StandardScaler
from systems import linear, states

from sdreml import (
    ControlProblem,
    FeedbackRegressor,
    ValueFunctionRegressor,
    learn_controller,
    lqr_controller,
    make_gradient_pipeline,
    problems,
    simulate,
    solve_optimal,
)
from sdreml.learning import _models, _rounds, _trainer


@pytest.fixture
def small_rounds(monkeypatch):
    monkeypatch.setattr(_rounds, "_MOST_STARTS", 40)
    monkeypatch.setattr(_rounds, "ROUNDS", 2)
    monkeypatch.setattr(_models, "_N_SDRE_SAMPLES", 100)


def test_it_finds_the_optimum_where_lqr_blows_up():
    problem, start = problems.cubic_oscillator(), [2.2, 2.0]
    result = learn_controller(problem, starts=[start], random_state=0)
    assert result.converged and "Converged" in str(result)
    assert result.evaluation.optimal_cost_ratio < 1.002
    assert result.evaluation.baselines["lqr"].stabilized_fraction < 0.7
    cost = simulate(problem, result.controller, start, 20).cost
    assert cost == pytest.approx(solve_optimal(problem, start).cost, rel=0.01)
    X = states(problem)
    assert_allclose(result.controller(X), result.model.predict_control(X), atol=1e-9)
    assert [entry["law"] for entry in result.history][:2] == ["LQR", "round 1"]
    assert (result.model.n_layers, result.model.width) == (2, 16)


def test_it_is_never_worse_than_lqr(small_rounds, monkeypatch):
    monkeypatch.setattr(_rounds, "sdre_model", lambda *_: None)
    problem = ControlProblem(1, 1, 1, 1, (-1.3, 1.3), control_bounds=(-1, 1))
    poor = FeedbackRegressor(architecture="mlp", width=1, epochs=1)
    result = learn_controller(problem, estimator=poor, tolerance=1e-9, random_state=0)
    assert "(LQR)" in result.message and "no feasible trajectory was found" in result.message
    assert_allclose(result.controller([0.2]), lqr_controller(problem)([0.2]))


def test_a_linear_problem_gets_lqr():
    result, X = learn_controller(linear(), random_state=0), states(linear())
    assert result.converged and len(result.history) == 1
    assert_allclose(result.controller(X), lqr_controller(linear())(X), atol=1e-12)


def test_a_poor_estimator_loses_to_the_sdre_model_and_it_is_said(small_rounds):
    poor = FeedbackRegressor(architecture="mlp", width=1, epochs=1)
    result = learn_controller(problems.cubic_oscillator(), estimator=poor, random_state=0)
    assert not result.converged and "the SDRE model" in result.message
    assert "fell short" in str(result.evaluation) and result.evaluation.stabilized_fraction == 1
    assert poor.problem is None and not hasattr(poor, "net_")
    assert result.history[2]["n_trajectories"] > 2 * result.history[1]["n_trajectories"]


def test_states_without_an_sdre_solution_and_infeasible_starts_do_not_stop_it(small_rounds):
    # This A(x) hides the way to x₁ wherever x₁ > 0.5, though the system is linear.
    def A(x):
        return [[x[1] / x[0], 0], [0, 0]] if x[0] > 0.5 else [[0, 1], [0, 0]]

    problem = ControlProblem(A, [0, 1], 1, 1, ([-1, -1], [1, 1]))
    result = learn_controller(problem, random_state=0)
    assert result.converged and "SDRE has no solution" in str(result)

    limited = ControlProblem(1, 1, 1, 1, (-1.3, 1.3), control_bounds=(-1, 1))
    report = learn_controller(limited, random_state=0).evaluation
    assert (report.feasible == (np.abs(report.starts[:, 0]) < 1)).mean() > 0.95


def test_a_pipeline_is_stopped_in_the_middle_of_a_fit(small_rounds, monkeypatch):
    monkeypatch.setattr(_trainer, "seconds_left", lambda: 0.5)
    monkeypatch.setattr(_rounds.Rounds, "_try_sdre", lambda self: None)
    model = ValueFunctionRegressor(width=16, epochs=10**6)
    pipeline = make_gradient_pipeline(StandardScaler(), model)
    result = learn_controller(problems.cubic_oscillator(), estimator=pipeline, tolerance=1e-9)
    assert not result.converged and result.history[1]["law"] == "round 1"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance"),
        ({"timeout": -1}, "timeout"),
        ({"starts": [1, 2, 3]}, "starts"),
        ({"estimator": StandardScaler()}, "estimator must be"),
        ({"estimator": FeedbackRegressor(problems.van_der_pol())}, "estimator was made for"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        learn_controller(linear(), **options)
