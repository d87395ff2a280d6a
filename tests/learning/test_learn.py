from dataclasses import replace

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
from sdreml.exceptions import OnlyLQRWarning
from sdreml.learning import _learn, _trainer
from sdreml.learning._dagger import should_stop
from sdreml.learning._score import Score

may_be_only_lqr = pytest.mark.filterwarnings("ignore::sdreml.exceptions.OnlyLQRWarning")


@pytest.fixture
def small_rounds(monkeypatch):
    sizes = {"n_validated": 60, "n_first": 40, "n_added": 40, "n_explored_if_quick": 40}
    monkeypatch.setattr(_learn, "OPTIONS", replace(_learn.OPTIONS, max_rounds=2, **sizes))


@pytest.mark.slow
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


@pytest.mark.slow
def test_it_is_never_worse_than_lqr(small_rounds):
    problem = ControlProblem.from_ode(lambda x, u: x + 0.1 * x**3 + u, 1, 1, (-1, 1))
    poor = FeedbackRegressor(architecture="mlp", width=1, epochs=1)
    with pytest.warns(OnlyLQRWarning, match="no learned law did better"):
        result = learn_controller(problem, estimator=poor, tolerance=1e-9, random_state=0)
    assert result.message.startswith("The result is only LQR, since no learned law did better.")
    assert not result.converged and "pass a larger estimator" in result.message
    assert "fell short" in str(result.evaluation)
    assert_allclose(result.controller([0.2]), lqr_controller(problem)([0.2]))
    assert poor.problem is None and not hasattr(poor, "net_")
    assert [entry["n_trajectories"] for entry in result.history] == [0, 40, 80]


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (-9, 9)])
def test_a_linear_problem_gets_lqr(bounds):
    problem = linear(control_bounds=bounds)
    with pytest.warns(OnlyLQRWarning, match="little to gain"):
        result, X = learn_controller(problem, random_state=0), 3 * states(problem)
    assert result.converged and len(result.history) == 1
    assert_allclose(result.controller(X), lqr_controller(problem)(X), atol=1e-12)


@pytest.mark.parametrize(
    ("median", "worst", "n_violating", "worst_peak", "last_round", "meets"),
    [
        (1e-4, 1e-3, 0, -0.01, 0, True),
        (2e-3, 5.0, 0, -0.01, 3, True),
        (1e-4, 1e-3, 5, 9e-3, 3, True),
        (1e-4, 1e-3, 6, 9e-3, 5, False),
        (1e-4, 1e-3, 1, 2e-2, 5, False),
        (4e-3, 1e-2, 0, -0.01, 5, False),
    ],
)
def test_when_it_stops(median, worst, n_violating, worst_peak, last_round, meets):
    peaks = np.r_[np.full(n_violating, worst_peak), np.full(1000 - n_violating, -0.01)]
    score = Score(np.r_[np.full(99, median), worst], peaks)
    stops = [should_stop(score, n_rounds, 3e-3, _learn.OPTIONS) for n_rounds in range(6)]
    assert stops.index(True) == last_round and score.meets(3e-3) == meets


@pytest.mark.slow
@may_be_only_lqr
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


@pytest.mark.slow
@may_be_only_lqr
def test_a_pipeline_is_stopped_in_the_middle_of_a_fit(small_rounds, monkeypatch):
    monkeypatch.setattr(_trainer, "seconds_left", lambda: 0.5)
    model = ValueFunctionRegressor(width=16, epochs=10**6)
    pipeline = make_gradient_pipeline(StandardScaler(), model)
    result = learn_controller(problems.cubic_oscillator(), estimator=pipeline, tolerance=1e-9)
    assert not result.converged and result.history[1]["law"] == "round 1"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance"),
        ({"safety_filter": "no"}, "safety_filter"),
        ({"timeout": -1}, "timeout"),
        ({"starts": [1, 2, 3]}, "starts"),
        ({"estimator": StandardScaler()}, "estimator must be"),
        ({"estimator": FeedbackRegressor(problems.van_der_pol())}, "estimator was made for"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        learn_controller(linear(), **options)
