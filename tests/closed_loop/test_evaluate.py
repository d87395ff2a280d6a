import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import linear, pendulum, varying

from sdreml import (
    ControlProblem,
    evaluate,
    lqr_controller,
    problems,
    sdre_controller,
    simulate,
    solve_sdre,
)

QUICK = {"n_samples": 100, "n_trajectories": 6, "random_state": 0}


def test_scalar_closed_loop_matches_its_closed_form():
    # With ẋ = u and u = −kx, the cost is (1 + k²)/2k times the optimum.
    problem = ControlProblem(0, 1, 1, 1, (-1, 1))
    result = evaluate(problem, lambda x: -3 * x, **{**QUICK, "n_samples": 4000})
    assert result.spectral_abscissa == pytest.approx(-3)
    assert result.control_r2 == pytest.approx(1 - 2**2, abs=0.02)
    assert_allclose(result.cost_ratios, 10 / 6, rtol=2e-3)
    assert result.stabilized_fraction == 1
    assert [note.split(":")[0] for note in result.notes] == ["The controller costs more than LQR"]
    for row in result.baselines.values():
        assert (row.control_r2, row.spectral_abscissa) == pytest.approx((1, -1))
        assert row.cost_ratio == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [varying(), problems.allen_cahn(15), problems.van_der_pol()])
def test_costs_agree_with_simulate(problem):
    result = evaluate(problem, lqr_controller(problem), **{**QUICK, "n_trajectories": 2})
    for x0, ratio in zip(result.starts, result.cost_ratios):
        lqr, sdre = (
            simulate(problem, law(problem), x0, result.t_final)
            for law in (lqr_controller, sdre_controller)
        )
        assert ratio == pytest.approx(lqr.cost / sdre.cost, rel=3e-3)


@pytest.mark.slow
def test_stiff_saturating_law_on_many_states_agrees_with_simulate():
    problem = problems.allen_cahn(15, control_bounds=(-6, 6))
    gain = solve_sdre(problem, np.zeros(15)).gain

    def law(x):
        return -30 * gain @ x

    result = evaluate(problem, law, **{**QUICK, "n_trajectories": 3})
    for x0, ratio in zip(result.starts, result.cost_ratios):
        ours, sdre = (
            simulate(problem, item, x0, result.t_final) for item in (law, sdre_controller(problem))
        )
        assert abs(ours.x[-1]).max() < 0.02
        assert ratio == pytest.approx(ours.cost / sdre.cost, rel=3e-3)


def test_unstable_equilibrium_is_reported():
    result = evaluate(linear(), None, **QUICK)
    assert result.spectral_abscissa == pytest.approx(1)
    assert result.stabilized_fraction == 0 and result.cost_ratio == np.inf
    for words in ("equilibrium is unstable", "controller", "LQR", "least-squares", "SDRE"):
        assert words in str(result)


def test_offset_and_marginal_stability_are_noted():
    problem = ControlProblem(0, 1, 1, 1, (-1, 1))
    assert "misses uₑ by 0.1" in str(evaluate(problem, lambda x: 0.1 - x, **QUICK))
    assert "does not show" in str(evaluate(problem, lambda x: -(x**3), **QUICK))


def test_divergence_and_controller_errors_count_as_not_stabilised():
    problem = ControlProblem(lambda x: x**2, 1, 1, 1, (-2, 2))

    def fragile(x):
        if x[0] < -0.5:
            raise RuntimeError
        return -x

    result = evaluate(problem, fragile, starts=[[-0.7], [0.5], [0.9], [1.1]], n_samples=50)
    assert np.isfinite(result.cost_ratios).tolist() == [False, True, True, False]
    assert result.baselines["lqr"].stabilized_fraction == 0.75
    assert result.baselines["sdre"].stabilized_fraction == 1
    assert "fails at some states" in str(result)


def test_input_limits_apply_to_every_baseline():
    # From 1, ẋ = clip(−x, ±½) is at its limit until t = 1, then reaches 0.01 after ln 50 more.
    problem = ControlProblem(0, 1, 1, 1, (-1, 1), control_bounds=(-0.5, 0.5))
    result = evaluate(problem, lambda x: -x, starts=[[1.0]], n_samples=50)
    for row in (result, *result.baselines.values()):
        assert row.saturated_fraction == pytest.approx(1 / (1 + np.log(50)), abs=0.05)
        assert row.control_r2 == pytest.approx(1)
    assert "saturated" in str(result)


def test_one_seed_gives_one_result_however_the_controller_is_called():
    problem = pendulum()
    law = lqr_controller(problem)
    by_row = evaluate(problem, lambda x: law(x), **QUICK)
    stacked = evaluate(problem, lambda X: law(X), vectorized=True, **QUICK)
    assert_array_equal(by_row.starts, stacked.starts)
    assert_allclose(by_row.cost_ratios, stacked.cost_ratios)
    assert by_row.spectral_abscissa == pytest.approx(by_row.baselines["sdre"].spectral_abscissa)


def test_cost_ratios_to_the_optimum_and_to_lqr():
    result = evaluate(ControlProblem(0, 1, 1, 1, (-1, 1)), lambda x: -3 * x, **QUICK)
    assert_allclose(result.optimal_cost_ratios, 10 / 6, rtol=2e-4)
    assert result.worst_optimal_cost_ratio == pytest.approx(10 / 6, rel=2e-4)
    for row in result.baselines.values():
        assert row.optimal_cost_ratio == pytest.approx(1, abs=2e-4)
    assert "costs more than LQR: 1.667" in str(result)


@pytest.mark.slow
def test_the_report_shows_that_sdre_is_poor_under_input_limits():
    problem = problems.van_der_pol(control_bounds=(-1.5, 1.5))
    result = evaluate(problem, sdre_controller(problem), **QUICK)
    assert result.cost_ratio == 1 and result.optimal_cost_ratio > 3
    assert "costs more than LQR" in str(result)
    assert max(map(len, str(result).splitlines())) <= 100


def test_infeasibility_is_distinguished_from_failure_to_converge():
    problem = ControlProblem(1, 1, 1, 1, (-2, 2), control_bounds=(-1, 1))
    initial_states = [[0.2], [0.8], [1.5]]
    result = evaluate(
        problem, lambda x: np.clip(-3 * x, -0.5, 0.5), starts=initial_states, n_samples=20
    )
    assert result.feasible.tolist() == [True, True, False]
    assert np.isinf(result.optimal_cost_ratios[1]) and np.isnan(result.optimal_cost_ratios[2])
    assert "does not converge from 1 of 3" in str(result)
    assert "From 1 of 3 initial states no feasible trajectory was found" in str(result)


def test_without_the_optimum():
    result = evaluate(linear(), lqr_controller(linear()), optimum=False, **QUICK)
    assert np.isnan(result.optimal_cost_ratio) and result.feasible is None
    assert "optimum" not in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0.02, 0.001])
def test_the_simulation_is_extended_while_the_state_converges(limit):
    problem = ControlProblem(0, 1, 1, 1, (-1, 1), control_bounds=(-limit, limit))
    result = evaluate(problem, lqr_controller(problem), starts=[[1.0], [-0.1]], n_samples=20)
    assert result.stabilized_fraction == 1 and result.t_final > 0.99 / limit
    assert result.worst_optimal_cost_ratio == pytest.approx(1, abs=1e-3)
    short = evaluate(problem, lqr_controller(problem), starts=[[1.0]], n_samples=20, t_final=25)
    assert short.stabilized_fraction == 0


def test_the_simulation_is_not_extended_for_a_limit_cycle():
    result = evaluate(problems.van_der_pol(), None, optimum=False, **QUICK)
    assert result.stabilized_fraction == 0 and "still in a transient" not in " ".join(
        str(result).split()
    )


def test_leaving_the_domain_is_noted():
    # Under u = −x − 2ẋ, the trajectory from (1, 3) is x = (1 + 4t)e⁻ᵗ, with a maximum of 1.889.
    problem = ControlProblem([[0, 1], [0, 0]], [0, 1], 1, 1, ([-1, -3], [1, 3]))
    result = evaluate(problem, lambda x: -x[0] - 2 * x[1], starts=[[1, 3], [0.5, 0]], n_samples=20)
    assert result.left_domain_fraction == 0.5
    assert "50% of the trajectories leave the domain" in result.notes[-1]
    assert "x[0] goes furthest: to 1.88" in result.notes[-1]


def test_a_small_input_with_the_wrong_sign_is_noted():
    problem = ControlProblem(np.zeros((2, 2)), np.diag([1, 100]), 1, [1, 1e4], (-1, 1))
    law = lqr_controller(problem)
    result = evaluate(problem, lambda x: law(x) * [1, -1], **{**QUICK, "n_samples": 2000})
    assert result.control_r2 > 0.99 and "u[1]: -3" in " ".join(result.notes)
    assert_allclose(result.control_r2_by_input, [1, -3], atol=0.02)
