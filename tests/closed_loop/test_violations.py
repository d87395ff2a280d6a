"""No violation is left out of a report, and a failed search proves nothing."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

from sdreml import ControlProblem, evaluate, lqr_controller, plotting, simulate
from sdreml._utils import deadline
from sdreml.closed_loop import _review
from sdreml.closed_loop._table import format_percent
from sdreml.optimal._stack import Solver, Summary

QUICK = {"n_samples": 9, "random_state": 0}


def obstacle(x, u):
    """A disc that LQR crosses from (1.5, 0). At its centre this is 0.2² = 0.04."""
    return 0.2**2 - (x[0] - 1) ** 2 - x[1] ** 2


PUCK = ControlProblem(np.zeros((2, 2)), np.eye(2), 1, 1, (-2, 2), constraints=obstacle)
LQR = lqr_controller(PUCK)


def text_of(report):
    return " ".join(str(report).split())


@pytest.fixture
def failing_solver(monkeypatch):
    def summaries(self, starts, known=None):
        return [Summary(np.nan, is_converged=False, was_beaten=False)] * len(starts)

    monkeypatch.setattr(Solver, "summaries", summaries)


def test_a_failed_search_hides_no_violation(failing_solver):
    report = evaluate(PUCK, LQR, starts=[[1.5, 0], [-1, 0], [1, 0.1]], **QUICK)
    # The controller's trajectory shows the second to be feasible. The third is inside the disc.
    assert report.feasible.tolist() == [False, True, False] and report.kept_fraction == 0.5
    for row in (report, report.baselines["lqr"]):
        assert row.worst_violations == pytest.approx(0.04, rel=0.01)
    text = text_of(report)
    assert text.startswith("The controller violates a constraint from 1 of 2 initial states")
    assert "From 1 of 3 initial states no feasible trajectory was found" in text
    assert "from 1 of them: constraints ≤ 0 by up to 0.0" in text and "*1.0000" in text
    assert "1 of 3 initial states violate a constraint from the outset" in text


def test_the_search_counts_states_with_no_feasible_trajectory_found(failing_solver):
    report = evaluate(PUCK, LQR, starts=[[-1, 0]], search=True, **QUICK)
    assert report.kept_fraction == 1 and 0.03 < report.worst_violations[0] < 0.0401
    assert obstacle(report.worst_violation_start, None) <= 0
    assert text_of(report).startswith("The controller violates") and "not all" in str(report)


def test_a_state_dropped_for_lack_of_time_still_reports_its_violation(failing_solver, monkeypatch):
    def paced(work, count, **options):
        return deadline.paced(work, count - 1, **options)

    monkeypatch.setattr(_review, "paced", paced)
    report = evaluate(PUCK, LQR, starts=[[-1, 0]] * 10 + [[1.5, 0]], **QUICK)
    assert len(report.starts) == 10 and report.worst_violation_start.tolist() == [1.5, 0]


def test_a_trajectory_that_has_not_converged_is_not_called_safe():
    # Without control, x = 0.9·exp(t/1000) passes the limit at t = 800.
    problem = ControlProblem(1e-3, 1, 1, 1, (-1, 1), state_bounds=(-2, 2))
    report = evaluate(problem, None, starts=[[0.9]], optimum=False, **QUICK)
    assert "did not converge, so one may come" in report.notes[0] and "so far" in str(report)


@pytest.mark.slow
def test_plots_show_every_violation(failing_solver):
    squares = plotting.plot_cost_slice(PUCK, LQR, resolution=3).artists_[3]
    assert squares.get_offsets().tolist() == [[2, 0]]
    report = evaluate(PUCK, LQR, starts=[[1.5, 0]], **QUICK)
    ax = plotting.plot_cost_ratios(report, relative_to="optimum").ax_
    assert "1 with a violation" in ax.get_yticklabels()[0].get_text()
    axes = plotting.plot_trajectories(simulate(PUCK, LQR, [1.5, 0], 5)).ax_
    assert axes[0, 0].get_title().startswith("violates a constraint, cost")
    plt.close("all")


def test_nearly_all_is_not_rounded_up_to_all():
    assert [format_percent(value) for value in (0.5, 0.999, 1.0)] == ["50%", "99%", "100%"]


@pytest.mark.parametrize("delay", [0, 0.5])
def test_a_sample_that_diverges_shows_its_violation(delay):
    # Without control, x = 0.9 / √(1 − 1.62t) escapes at t = 0.62, within the first sample.
    model = ControlProblem(lambda x: x**2, 1, 1, 1, (-1, 1), state_bounds=(-2, 2))
    report = evaluate(model.sampled(1, delay=delay), None, starts=[[0.9]], optimum=False)
    assert report.kept_fraction == 0 and (report.worst_violations > 0).tolist() == [False, True]


@pytest.mark.parametrize("gain", [1e4, 1e12])
def test_the_last_state_of_a_discrete_time_model_is_checked(gain):
    problem = ControlProblem.from_map(
        lambda x, u: x + u, 1, 1, (-1, 1), sample_time=1, state_bounds=(-2, 2)
    )
    report = evaluate(problem, lambda x: gain * x, starts=[[1]], optimum=False)
    assert report.worst_violations == pytest.approx([0, gain - 1])


@pytest.mark.parametrize("shape", [np.square, np.abs])
def test_a_long_step_does_not_pass_over_a_thin_obstacle(shape):
    def wall(x, u):
        return 1 - shape((x[0] - 3.3) / 0.02)

    problem = ControlProblem(0, 1, 1, 1, (-10, 10), control_bounds=(-1, 1), constraints=wall)
    law = lqr_controller(problem)
    report = evaluate(problem, law, starts=[[8]], optimum=False, **QUICK)
    assert report.worst_violations == pytest.approx(1, abs=0.02)
    assert simulate(problem, law, [8], 10).violations == pytest.approx(1, abs=0.02)
