"""The simulation time allows for slow convergence under saturation and rate limits."""

import numpy as np
import pytest

from sdreml import ControlProblem, evaluate, lqr_controller
from sdreml._loops.ensemble import run_ensemble, run_until_plain
from sdreml._loops.feedback import LinearFeedback
from sdreml.problems._problem import system_of

QUICK = {"optimum": False, "n_samples": 9, "random_state": 0}


def integrator(R=1e-4, **options):
    return ControlProblem(0, 1, 1, R, (-10, 10), control_bounds=(-1, 1), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        integrator(),
        integrator(R=1e-8),
        integrator().sampled(0.02),
        integrator(R=1e-2).sampled(0.1, move_bounds=(-0.05, 0.05)),
    ],
)
def test_saturation_is_neither_offset_nor_chatter(problem):
    # At a speed of at most 1, the state needs until t = 8.
    report = evaluate(problem, lqr_controller(problem), starts=[[8]], **QUICK)
    assert report.stabilized_fraction == 1 and report.t_final >= 8
    assert max(report.remaining_offset, report.remaining_chatter) < 1e-3


def test_a_state_may_move_away_while_it_brakes():
    # From a speed of 2, a deceleration of 0.05 gives a stopping distance of 2² / 0.1 = 40.
    problem = ControlProblem(
        [[0, 1], [0, 0]], [0, 1], 1, 1, (-10, 10), control_bounds=(-0.05, 0.05)
    )
    system = system_of(problem.sampled(0.5))
    outcome = run_ensemble(system, LinearFeedback(system), np.array([[0.0, 2.0]]))
    assert outcome.settled[0] and outcome.highest[0, 0] == pytest.approx(40, rel=1e-3)


def test_a_true_offset_under_saturation_is_followed_to_its_end():
    # With u = −1, this plant has its steady state at x = 2.
    problem = integrator()
    law, plant = lqr_controller(problem), lambda x, u: u - 0.5 * x + 2
    report = evaluate(problem, law, starts=[[1]], plant=plant, **QUICK)
    assert report.remaining_offset == pytest.approx(2, abs=0.03) and report.remaining_chatter == 0


def test_a_transient_at_a_given_final_time_is_reported_as_one():
    problem = integrator()
    report = evaluate(problem, lqr_controller(problem), starts=[[8]], t_final=6, **QUICK)
    assert report.stabilized_fraction == 0 and report.remaining_chatter == 0
    assert "still in a transient at t = 6, up to 20.0%" in report.notes[0]


def test_screening_for_violations_allows_time_for_saturation():
    system = system_of(integrator(constraints=lambda x, u: 1 - (x[0] - 3) ** 2))
    outcome = run_until_plain(system, LinearFeedback(system), np.array([[8.0]]), near=0.01)
    assert not outcome.kept[0]
