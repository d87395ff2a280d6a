"""A controller with sampling and delay, on a plant that differs from the model."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binomtest

from sdreml import ControlProblem, evaluate, lqr_controller, plotting, problems, simulate

INTEGRATOR = ControlProblem(0, 1, 1, 1, (-1, 1))
MASS = ControlProblem([[0, 1], [0, 0]], [0, 1], 1, 1, (-1, 1))
QUICK = {"n_samples": 20, "n_trajectories": 4, "random_state": 0}


def test_margins_of_an_integrator():
    report = evaluate(INTEGRATOR, lambda x: -x, **QUICK)
    assert (report.max_sample_time, report.max_delay) == pytest.approx((2, math.pi / 2), rel=1e-6)
    assert "sample time of 2, or up to a delay of 1.57" in str(report)
    assert evaluate(INTEGRATOR, lambda x: x, **QUICK).max_delay == 0
    stable_plant = evaluate(ControlProblem(-2, 1, 1, 1, (-1, 1)), lambda x: -x, **QUICK)
    assert stable_plant.max_delay == stable_plant.max_sample_time == math.inf


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["sample_time", "delay"])
def test_the_closed_loop_becomes_unstable_at_the_margin(seed, name):
    rng = np.random.default_rng(seed)
    problem = ControlProblem(
        rng.normal(size=(3, 3)) + np.eye(3), rng.normal(size=(3, 2)), 1, 1, (-1, 1)
    )
    law = lqr_controller(problem)
    limit = getattr(evaluate(problem, law, optimum=False, **QUICK), f"max_{name}")
    for factor in (0.93, 1.07):
        run = simulate(problem, law, [0.1] * 3, 25 * limit, rtol=1e-5, **{name: factor * limit})
        middle, late = (np.abs(run.x[abs(run.t / limit - at) < 4]).max() for at in (11, 21))
        assert (late > middle) == (factor > 1)


def test_sampled_cost_matches_its_closed_form():
    T = 0.5
    cost = (2 * T - T**2 + T**3 / 3) / (1 - (1 - T) ** 2)
    report = evaluate(INTEGRATOR, lambda x: -x, sample_time=T, **QUICK)
    for row in (report, *report.baselines.values()):
        assert_allclose(row.optimal_cost_ratios, cost, rtol=2e-4)
        assert row.spectral_abscissa == pytest.approx(math.log(1 - T) / T)
    assert "shorter sample_time" in str(
        evaluate(INTEGRATOR, lambda x: -x, sample_time=2.1, **QUICK)
    )


def test_delay_by_the_method_of_steps():
    run = simulate(INTEGRATOR, lambda x: -x, [1], 3, delay=1, t_eval=[1, 2, 3])
    assert_allclose(run.x[:, 0], [1, 0, -0.5], atol=5e-4)
    delayed = simulate(
        INTEGRATOR, lambda x: -x, [1], 1.2, sample_time=0.5, delay=0.2, t_eval=[0.1, 0.7, 1.2]
    )
    assert_allclose(delayed.x[:, 0], [1, 0.5, 0.15], atol=1e-6)
    assert delayed.u[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("timing", [{"delay": 0.2}, {"sample_time": 0.3, "delay": 0.1}])
def test_evaluate_agrees_with_simulate(timing):
    law, x0 = lqr_controller(MASS), np.array([1, 0.5])
    report = evaluate(MASS, law, starts=[x0], n_samples=20, **timing)
    optimum = x0 @ [[3**0.5, 1], [1, 3**0.5]] @ x0
    assert report.optimal_cost_ratio == pytest.approx(
        simulate(MASS, law, x0, 15, **timing).cost / optimum, rel=1e-3
    )


@pytest.mark.parametrize("plant", [lambda x, u: 2 * u, ControlProblem(0, 2, 5, 5, (-1, 1))])
def test_a_plant_with_twice_the_gain(plant):
    # u = −3x costs 10/12 there, and the plant's optimal cost is ½.
    report = evaluate(INTEGRATOR, lambda x: -3 * x, plant=plant, **QUICK)
    assert_allclose(report.optimal_cost_ratios, 10 / 6, rtol=2e-4)
    assert report.baselines["lqr"].spectral_abscissa == pytest.approx(-2)
    assert report.max_sample_time == pytest.approx(1 / 3)
    assert simulate(INTEGRATOR, lambda x: -x, [1], 1, plant=plant).x[-1] == pytest.approx(
        math.exp(-2)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sign", "timing"), [(np.sign, {"sample_time": 0.2}), (lambda v: 1.0 if v > 0 else -1.0, {})]
)
def test_coulomb_friction_leaves_an_offset(sign, timing):
    def plant(x, u):
        return [x[1], u[0] - 0.2 * sign(x[1])]

    # The mass sticks where the control force is below the friction, and creeps to that boundary.
    def law(x):
        return -x[0] - 3 * x[1]

    initial_states = [[0.1, 0], [1, 0]]
    for x0, end in zip(initial_states, (0.1, 0.2)):
        run = simulate(MASS, law, x0, 29, plant=plant, **timing)
        assert run.status == "finished" and run.x[-1, 0] == pytest.approx(end, abs=1e-3)
    report = evaluate(MASS, law, plant=plant, starts=initial_states, n_samples=20, **timing)
    assert (
        report.remaining_offset[0] == pytest.approx(0.2, abs=2e-3)
        and report.stabilized_fraction == 0
    )
    assert "An offset remains: x[0]" in str(report) and report.spectral_abscissa < 0


@pytest.mark.slow
def test_friction_between_two_states_finishes():
    def plant(x, u):
        return [x[1], u[0] - 3 * np.sign(x[0] + x[1])]

    run = simulate(MASS, None, [0.5, 0], 2, plant=plant, t_eval=[2])
    assert run.status == "finished" and abs(run.x[-1].sum()) < 0.01 and run.x[-1, 0] < 0.1


def test_chatter_is_reported():
    report = evaluate(
        INTEGRATOR, lambda x: -np.sign(x), sample_time=0.1, starts=[[0.55]], n_samples=20
    )
    assert report.remaining_chatter == pytest.approx(0.05, rel=1e-3) and "Chatter remains" in str(
        report
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": -1}, "delay"),
        ({"sample_time": 0}, "sample_time"),
        ({"plant": MASS}, "plant has 2 states"),
        ({"plant": lambda t, x, u: u}, "plant.*time t"),
        ({"search": True, "optimum": False}, "search"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        evaluate(INTEGRATOR, None, **options)


def test_lower_bound_and_the_layout():
    problem = ControlProblem(1, 1, 1, 1, (-2, 2), control_bounds=(-1, 1))
    report = evaluate(
        problem, lambda x: -1.2 * x - 0.01, n_samples=20, n_trajectories=12, random_state=0
    )
    for row in (report, report.baselines["lqr"]):
        test = binomtest(round(12 * row.stabilized_fraction), 12, alternative="greater")
        assert row.stabilized_lower_bound == pytest.approx(test.proportion_ci().low)
    text, page = str(report), report._repr_html_()
    assert text.startswith(report.notes[0][:40]) and max(map(len, text.splitlines())) <= 100
    assert page.count("<tr>") == 5 and "<th>LQR</th>" in page


@pytest.mark.slow
def test_search_finds_what_sampling_misses():
    problem = problems.allen_cahn(21)
    sampled, searched = (
        evaluate(problem, lqr_controller(problem), search=search, **QUICK)
        for search in (False, True)
    )
    assert_array_equal(sampled.optimal_cost_ratios, searched.optimal_cost_ratios)
    assert sampled.worst_start_cost_ratio < 1.5 < searched.worst_start_cost_ratio
    assert np.abs(searched.worst_start).max() <= 2
    again = evaluate(problem, lqr_controller(problem), starts=[searched.worst_start], n_samples=20)
    assert again.optimal_cost_ratio == pytest.approx(searched.worst_start_cost_ratio, rel=1e-3)


def test_cost_slice_marks_failures_and_infeasible_initial_states():
    problem = ControlProblem(np.diag([1, -1]), np.eye(2), 1, 1, (-1.2, 1.2), control_bounds=(-1, 1))
    display = plotting.plot_cost_slice(problem, lambda x: np.clip(-3 * x, -0.5, 0.5), resolution=5)
    mesh, not_converged, infeasible = display.artists_
    assert set(np.abs(not_converged.get_offsets()[:, 0]).round(6)) == {0.6}
    assert set(np.abs(infeasible.get_offsets()[:, 0])) == {1.2}
    assert mesh.get_array().count() == 5 and mesh.get_array().min() >= 0.999
