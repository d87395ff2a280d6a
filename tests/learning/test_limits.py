"""What learning adds for constraints."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from _constrained import CASES
from numpy.testing import assert_allclose
from systems import braking

from sdreml import ControlProblem, evaluate, learn_controller, simulate, solve_optimal
from sdreml.datasets._optimal import Rows, label_initial_states
from sdreml.learning import _learn
from sdreml.learning._labels import tightening_for
from sdreml.optimal._search.answers import answer_on_one_grid
from sdreml.optimal._stack import Solver
from sdreml.problems._problem import system_of

pytestmark = pytest.mark.filterwarnings("ignore::sdreml.exceptions.OnlyLQRWarning")


def test_labels_on_one_grid_are_those_of_the_full_search():
    system = system_of(CASES["cart on a track"].problem())
    # The first two ride a limit, and the last has no feasible trajectory.
    starts = np.array([[0.34, -0.5, -0.13, -0.31], [-0.34, 0.5, 0.12, 0.33], [0.9, 1, 0.15, 0.5]])
    full = Solver(system, [], np.random.default_rng(0), None, margins=np.full(6, 0.01))
    quick = replace(full, method=answer_on_one_grid)
    ours, theirs = (label_initial_states(own, starts, "control") for own in (quick, full))
    assert not isinstance(ours[2], Rows)
    for rows, expected in zip(ours[:2], theirs):
        assert rows.cost == pytest.approx(expected.cost, rel=5e-3)
        assert_allclose(rows.y[0], expected.y[0], atol=0.1)
        assert -0.02 < rows.largest_values.max() < 0


def test_only_what_the_filter_does_not_meet_exactly_is_tightened():
    system = system_of(
        braking(state_bounds=[(None, 1), (None, None)], constraints=lambda x, u: u - 1)
    )
    assert_allclose(tightening_for(system, _learn.OPTIONS, has_filter=True), [1e-3, 0])
    assert_allclose(tightening_for(system, _learn.OPTIONS, has_filter=False), [1e-2, 1e-2])


def test_an_optimal_law_is_not_said_to_fall_short():
    # Clipped LQR is optimal here, and half of the domain violates the bounds from the start.
    problem = ControlProblem.from_ode(
        lambda x, u: 0.05 * (55 - x) + u,
        1,
        1,
        ([55], [75]),
        equilibrium=[69],
        control_bounds=(0, 1),
        state_bounds=([68], [70]),
    ).sampled(1)
    result = learn_controller(problem, random_state=0)
    assert result.converged and "Converged. The law satisfied every constraint" in result.message
    assert result.history[0]["worst_cost_ratio"] < 1.001


@pytest.mark.slow
def test_a_short_sample_time_with_a_speed_limit(monkeypatch):
    problem = ControlProblem.from_ode(
        lambda x, u: [x[1], u[0]],
        [1, 0.1],
        0.04,
        ([-3, -1], [3, 1]),
        control_bounds=(-3.7, 3.7),
        state_bounds=[(None, None), (-1, 1)],
    ).sampled(0.01)
    monkeypatch.setattr(_learn, "OPTIONS", replace(_learn.OPTIONS, max_rounds=1))
    result, x0 = learn_controller(problem, random_state=0), [2.5, 0.5]
    run = simulate(problem, result.controller, x0, 7)
    assert result.converged and run.violations.max() == 0
    assert run.cost == pytest.approx(solve_optimal(problem, x0).cost, rel=3e-3)
    assert result.evaluation.kept_fraction == 1 > result.evaluation.baselines["lqr"].kept_fraction


@pytest.fixture
def lqr_alone(monkeypatch):
    """End learning after LQR's validation."""
    monkeypatch.setattr(_learn, "OPTIONS", replace(_learn.OPTIONS, max_rounds=0, n_watched=60))
    quick_report = partial(evaluate, n_trajectories=2, n_samples=9, optimum=False)
    monkeypatch.setattr(_learn, "evaluate", quick_report)


@pytest.mark.slow
def test_a_violation_from_an_unsolved_state_leads_the_verdict(lqr_alone):
    # LQR is optimal in the domain. From 3 it crosses the wall, whose highest value is 0.2².
    problem = ControlProblem(0, 1, 1, 1, (-1, 1), constraints=lambda x, u: 0.04 - (x - 2) ** 2)
    result = learn_controller(problem, starts=[[3]], safety_filter=False, random_state=0)
    assert not result.converged and result.evaluation.kept_fraction == 1
    violation, cost = result.message.split("times the optimum")
    assert "from which no feasible trajectory was found, such as x = [3.]" in violation
    assert "by up to 0.04" in violation and "from an initial state in starts=" in cost


@pytest.mark.slow
def test_unsolved_states_of_the_domain_are_reported_but_do_not_count(lqr_alone):
    # No trajectory from x > 2.2 gets past the wall.
    problem = ControlProblem(0, 1, 1, 1, (-9, 3), constraints=lambda x, u: 0.04 - (x - 2) ** 2)
    result = learn_controller(problem, safety_filter=False, random_state=0)
    assert result.converged and "Converged wherever a feasible" in result.message
    assert "no feasible trajectory was found, such as" in result.message


def test_violations_without_the_filter_lead_the_verdict_and_get_advice(lqr_alone):
    problem = braking(state_bounds=[(None, None), (-1, 1)]).sampled(0.1)
    message = learn_controller(problem, safety_filter=False, random_state=0).message
    order = [
        "only LQR",
        "fell short",
        "violated a constraint",
        "times the optimum",
        "safety_filter=True",
    ]
    positions = [message.index(part) for part in order]
    assert positions == sorted(positions)
