"""What learning adds for constraints."""

from functools import partial

import numpy as np
import pytest
from _constrained import CASES
from numpy.testing import assert_allclose

from sdreml import ControlProblem, evaluate, learn_controller
from sdreml._loops.feedback import LinearFeedback
from sdreml._utils.deadline import OutOfTime
from sdreml.learning import _learn, _rounds
from sdreml.learning._limits import doubtful_starts, margins_for
from sdreml.learning._training_set import QUICK, THOROUGH, TrainingSet
from sdreml.learning._trajectory import LabelledTrajectory, Trial
from sdreml.optimal._stack import Solver
from sdreml.problems._problem import system_of


def test_quick_labels_are_those_of_the_full_search():
    system = system_of(CASES["cart on a track"].problem())
    labels = TrainingSet(Solver(system, [], np.random.default_rng(0), None), "control")
    # The first two ride a limit, and the last has no way out.
    starts = np.array([[0.34, -0.5, -0.13, -0.31], [-0.34, 0.5, 0.12, 0.33], [0.9, 1, 0.15, 0.5]])
    quick, full = (labels.add(starts, LinearFeedback(system), 1, own) for own in (QUICK, THOROUGH))
    assert len(quick) == len(full) == 2
    for ours, theirs in zip(quick, full):
        assert ours.rows.cost == pytest.approx(theirs.rows.cost, rel=5e-3)
        assert_allclose(ours.rows.y[0], theirs.rows.y[0], atol=0.1)
        assert -0.02 < ours.rows.largest_values.max() < 0


def test_a_crowded_constraint_leaves_room_for_the_others():
    peaks = np.full((23, 2), -1.0)
    peaks[:20, 0] = np.linspace(0.001, 0.02, 20)
    peaks[20:, 1] = 0.05, -0.001, -0.5
    assert doubtful_starts(peaks, 3).tolist() == [0, 20, 1]
    assert sorted(doubtful_starts(peaks, 50)) == list(range(22))


def test_only_a_margin_that_is_slightly_overrun_grows():
    trial = Trial(cost=1.0, peaks=np.array([0.005, 0.3, -0.005, 0.005]))
    checked = [LabelledTrajectory(rows=None, least_cost=0, trials={"law": trial})] * 3
    margins = np.array([0.01, 0.01, 0.01, 0.018])
    assert_allclose(margins_for("law", checked, margins), [0.015, 0.01, 0.01, 0.02])
    assert_allclose(margins_for("law", checked[:2], margins), margins)


@pytest.fixture
def lqr_alone(monkeypatch):
    """End learning after LQR's check, as a short timeout does."""

    def late(*args):
        raise OutOfTime

    monkeypatch.setattr(TrainingSet, "add_beside_limits", late)
    monkeypatch.setattr(_rounds, "_N_RANDOM", 60)
    quick_report = partial(evaluate, n_trajectories=2, n_samples=9, optimum=False)
    monkeypatch.setattr(_learn, "evaluate", quick_report)


def test_a_violation_from_an_unsolved_state_leads_the_verdict(lqr_alone):
    # LQR is optimal in the domain. From 3 it crosses the wall, whose highest value is 0.2².
    problem = ControlProblem(0, 1, 1, 1, (-1, 1), constraints=lambda x, u: 0.04 - (x - 2) ** 2)
    result = learn_controller(problem, starts=[[3]], random_state=0)
    assert not result.converged and result.evaluation.kept_fraction == 1
    violation, cost = result.message.split("times the optimum")
    assert "from which no feasible trajectory was found, such as x = [3.]" in violation
    assert "by up to 0.04" in violation and "meets the tolerance" in cost


def test_unsolved_states_of_the_domain_are_reported_but_do_not_count(lqr_alone):
    # No trajectory from x > 2.2 gets past the wall.
    problem = ControlProblem(0, 1, 1, 1, (-9, 3), constraints=lambda x, u: 0.04 - (x - 2) ** 2)
    result = learn_controller(problem, random_state=0)
    assert result.converged and result.message.startswith("Converged wherever a feasible")
    assert "no feasible trajectory was found, such as" in result.message
