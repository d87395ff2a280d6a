"""Every initial state with a stabilising trajectory gets an answer, at its true cost."""

import warnings

import _rough
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid
from scipy.interpolate import interp1d
from scipy.linalg import solve_continuous_are
from systems import linear, states

from sdreml import (
    ControlProblem,
    FeedbackRegressor,
    evaluate,
    lqr_controller,
    make_dataset,
    problems,
    simulate,
    solve_optimal,
)
from sdreml.optimal._search import answers
from sdreml.optimal._search.search import GuessSearch
from sdreml.optimal._transcription import midpoint


@pytest.fixture
def nothing_converges(monkeypatch):
    monkeypatch.setattr(midpoint, "_COSTATE_ERROR", -1.0)


def solve_quietly(problem, starts, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has not converged")
        return solve_optimal(problem, starts, random_state=0, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "start", "lqr_cost", "at_most"),
    [
        ("table", [1.074068, -1.153301], 48.58, 47.75),
        ("tyres", [1.25, 0.17, 0.21, 0.18], 12.74, 12),
        ("tyres", [0.17, 0.17, 0.63, -0.4], 4.009, 3.9),
    ],
)
def test_tables_and_tyres(name, start, lqr_cost, at_most):
    problem = _rough.problem(name)
    assert simulate(problem, lqr_controller(problem), start, 20).cost == pytest.approx(
        lqr_cost, rel=1e-3
    )
    solution = solve_quietly(problem, start)
    assert solution.cost < at_most
    along = trapezoid(problem.running_cost(solution.x, solution.u), solution.t)
    assert along == pytest.approx(solution.cost, rel=5e-3)
    moved = trapezoid(problem.dynamics(solution.x, solution.u), solution.t, axis=0)
    # The steering jumps across the tyre's peak, which the trapezoid rule smears.
    assert_allclose(start + moved, 0, atol=0.1)


def test_a_weak_input_takes_the_state_far_out_and_back():
    problem = _rough.problem("weak input")
    starts = np.vstack([states(problem, 20), [[1, -1], [-1, 1], [1, 1]]])
    P = solve_continuous_are([[1, 0.1], [0, 1]], [[0.005], [0.1]], np.eye(2), 1)
    solution = solve_optimal(problem, starts, random_state=0)
    assert solution.converged.all() and np.abs(solution.x).max() > 10
    assert_allclose(solution.cost, (starts @ P * starts).sum(axis=1), rtol=1e-5)


@pytest.mark.slow
def test_float32_has_the_optimum_of_float64():
    def tanks(x, u):
        first, second = 0.04 * np.sqrt(x)
        return [0.08 * (1 - u[1]) * u[0] - first, 0.08 * u[0] * u[1] + first - second]

    for rate in (tanks, lambda x, u: np.float32(tanks(np.float32(x), np.float32(u)))):
        problem = ControlProblem.from_ode(
            rate, 1, [0.1, 0.1], (0, 1), control_bounds=(0, 1), equilibrium=[0.4, 0.6]
        )
        cost = solve_optimal(problem, [0.7, 0.95], random_state=0).cost
        assert cost == pytest.approx(2.0783, rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("failure", [ValueError, AssertionError, RuntimeError, None])
def test_a_model_may_fail_off_the_path(failure):
    def rate(x, u):
        if abs(x[1]) > 1.3:
            if failure:
                raise failure("beyond the table")
            return [np.nan, np.nan]
        return [x[1], x[0] ** 3 + u[0]]

    fenced = ControlProblem.from_ode(rate, 0.5, 0.5, (-1.2, 1.2))
    expected = solve_optimal(problems.cubic_oscillator(), [1.2, 1.2], random_state=0).cost
    assert solve_optimal(fenced, [1.2, 1.2], random_state=0).cost == pytest.approx(
        expected, rel=2e-4
    )


@pytest.mark.slow
def test_a_table_without_a_graph_is_answered():
    lookup = interp1d(_rough.KNOTS, np.tanh(_rough.KNOTS))
    problem = _rough.problem("table", lambda x, u: _rough.table(x, u, lambda v, *_: lookup(v)))
    assert solve_quietly(problem, [1.074068, -1.153301]).cost == pytest.approx(47.7, rel=2e-3)


def test_an_unconverged_answer_is_simulated_and_warned_of_once(monkeypatch):
    problem = problems.van_der_pol(control_bounds=(-1.5, 1.5))
    starts = states(problem, 4)
    optimum = solve_optimal(problem, starts, random_state=0)
    monkeypatch.setattr(midpoint, "_COSTATE_ERROR", -1.0)
    with pytest.warns(UserWarning, match="From 4 of 4 initial states.*not converged") as caught:
        solution = solve_optimal(problem, starts, random_state=0)
    assert len(caught) == 1 and solution.found.all() and not solution.converged.any()
    assert set(solution.status) == {"inaccurate"}
    assert_allclose(solution.cost, optimum.cost, rtol=5e-4)
    assert_allclose(solution.costate[:, 0], optimum.costate[:, 0], rtol=0.03, atol=0.1)


def test_it_knows_no_less_than_its_guesses(monkeypatch):
    monkeypatch.setattr(answers, "_improve", lambda *_: None)
    problem, start = problems.cubic_oscillator(), [1.8, 1.5]

    def law(x):
        return -(x[0] ** 3) - x[0] - 2 * x[1]

    expected = simulate(problem, law, start, 30).cost
    assert solve_quietly(problem, start, guess=law).cost <= 1.0002 * expected
    near = [0.5, 0.2]
    assert (
        solve_quietly(problem, near).cost
        <= 1.0002 * simulate(problem, lqr_controller(problem), near, 30).cost
    )


def test_labels_that_cannot_be_trusted_are_masked(monkeypatch):
    """With no solver, LQR's trajectories are the answers, and are optimal only near the origin."""
    monkeypatch.setattr(answers, "_improve", lambda *_: None)
    problem = problems.van_der_pol()
    with pytest.warns(UserWarning, match="masked"):
        X, u, grad = make_dataset(problem, 100, labels="optimal", target="control", random_state=0)
    is_masked = grad.mask.any(axis=(1, 2))
    assert np.isfinite(grad.data).all() and is_masked[::20].sum() >= 3
    FeedbackRegressor(problem, epochs=1).fit(X, u, grad)


def test_an_unconverged_label_that_is_nearly_optimal_counts(nothing_converges):
    with pytest.warns(UserWarning, match="not converged"):
        X, u, grad = make_dataset(linear(), 40, labels="optimal", target="control", random_state=0)
    assert not np.ma.is_masked(grad)
    assert_allclose(u, lqr_controller(linear())(X), atol=2e-2)
    assert_allclose((grad @ X[..., None])[..., 0], lqr_controller(linear())(X), atol=1e-3)


def test_a_simulation_that_beats_the_solver_is_counted_and_improved(monkeypatch):
    problem = problems.cubic_oscillator()
    honest = evaluate(problem, lqr_controller(problem), starts=[[1, 0.3]], n_samples=2)
    assert honest.n_beating_optimum == 0

    search = GuessSearch.run

    def finding_nothing(self):
        found = search(self)
        for own in found:
            own.optima.clear()
        return found

    monkeypatch.setattr(GuessSearch, "run", finding_nothing)
    report = evaluate(problem, lqr_controller(problem), starts=[[1, 0.3]], n_samples=2)
    assert report.n_beating_optimum == 1 and "cheaper than the solver" in str(report)
    assert report.optimal_cost_ratio == pytest.approx(honest.optimal_cost_ratio, rel=1e-4)
    assert report.optimal_cost_ratio > 1.05
