"""Soft constraints, against closed forms and IPOPT."""

import numpy as np
import pytest
import sympy
from _economic import CASES
from _long_horizon import LongHorizon
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint
from systems import braking, differences

from sdreml import (
    ControlProblem,
    FeedbackRegressor,
    SoftConstraint,
    certify,
    evaluate,
    load,
    lqr_controller,
    make_dataset,
    plotting,
    save,
    simulate,
    solve_optimal,
)

CASE = CASES["priced speed"]


def speed(x, u):
    return x[1] - 1


def soft_speed(linear=3.0, quadratic=5.0, **options):
    return braking(constraints=SoftConstraint(speed, linear, quadratic), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("linear", "quadratic", "sample_time"), [(3, 5, None), (0, 5, None), (30, 0, 0.025)]
)
def test_the_optimum_is_ipopts_also_from_a_violation(linear, quadratic, sample_time):
    soft = SoftConstraint(CASE.soft.constraint, linear, quadratic)
    case = CASE._replace(soft=soft, sample_time=sample_time, horizon=7, n_steps=280)
    rows, reference = np.array([[-4, 0], [-3, 1.4]]), LongHorizon(case)
    solution = solve_optimal(case.problem(), rows)
    assert solution.found.all() and solution.converged.all()
    assert_allclose(solution.cost, [reference.cost(row) for row in rows], rtol=1e-3)


def test_a_high_price_gives_the_hard_constraints_optimum():
    hard = solve_optimal(braking(constraints=speed), [-3, 0])
    soft = solve_optimal(soft_speed(linear=1e4, quadratic=0), [-3, 0])
    assert soft.cost == pytest.approx(hard.cost, rel=1e-3) and soft.x[:, 1].max() < 1.001


def test_every_form_of_constraint_has_the_same_price():
    (position, rate), u = sympy.symbols("x v"), sympy.symbols("u")
    forms = [speed, [speed], LinearConstraint([0, 1, 0], ub=1), NonlinearConstraint(speed, -9, 0)]
    problems = [braking(constraints=[SoftConstraint(own, 3, 5)]) for own in forms]
    soft = SoftConstraint(rate <= 1, 3, 5)
    problems.append(
        ControlProblem.from_sympy(
            [rate, u], [position, rate], [u], Q=[100, 1], R=0.01, domain=(-3, 3), constraints=soft
        )
    )
    for problem in problems:
        assert problem.constraint_names == () and problem.soft_constraint_names
        costs = problem.running_cost([[0, 3], [0, 0.5]], [[0], [0]])
        assert_allclose(costs, [9 + 3 * 2 + 5 * 4, 0.25])


def test_each_entry_has_its_own_weights():
    soft = SoftConstraint(lambda x, u: [x[1] - 1, u[0] - 1], linear=[3, 0], quadratic=[0, 7])
    assert braking(constraints=soft).running_cost([0, 3], [2]) == pytest.approx(9 + 0.04 + 6 + 7)


@pytest.mark.parametrize("sample_time", [None, 0.1])
def test_a_simulation_pays_the_price_and_counts_no_violation(sample_time):
    """The speed stays at 3, so the position is 3t."""
    problem = soft_speed() if sample_time is None else soft_speed().sampled(sample_time)
    run = simulate(problem, lambda x: [0.0], [0, 3], 1)
    assert run.cost == pytest.approx(300 + 9 + 26, rel=1e-6) and not run.violations.any()
    assert_allclose(run.soft_violations, 2)


def test_a_discrete_time_model_pays_at_each_sample():
    problem = ControlProblem.from_map(
        lambda x, u: [x[0] + u[0]],
        Q=1,
        R=1,
        domain=(-3, 3),
        sample_time=0.5,
        control_bounds=(-1, 1),
        constraints=SoftConstraint(lambda x, u: x[0] - 1, linear=10),
    )
    # x is 3, 2 and 1, from where LQR costs the golden ratio.
    expected = (9 + 1 + 20) + (4 + 1 + 10) + (1 + np.sqrt(5)) / 2
    assert solve_optimal(problem, [3.0]).cost == pytest.approx(expected, rel=1e-4)


def test_a_value_labels_gradient_is_its_derivative():
    problem, X = CASE.problem(), np.array([[-3.0, 0.5], [-2.0, 1.3], [3.5, -1.2]])
    rows, V, grad = make_dataset(problem, 60, labels="optimal", starts=X, random_state=0)
    assert_allclose(rows[::20], X)
    assert_allclose(V[::20], solve_optimal(problem, X).cost, rtol=2e-3)
    slopes = differences(
        lambda X: solve_optimal(problem, X, tolerance=1e-5, random_state=0).cost, X, step=0.02
    )
    assert_allclose(grad[::20], slopes, rtol=0.02, atol=0.03)


def test_the_filter_enforces_only_the_hard_constraint():
    problem = soft_speed(state_bounds=[(None, None), (-2, 2)]).sampled(0.1)
    plain, filtered = lqr_controller(problem), lqr_controller(problem, safety_filter=True)
    assert_array_equal(filtered([-3, 1.2]), plain([-3, 1.2]))
    assert filtered([-3, 1.95]) < 0.6 < plain([-3, 1.95])


@pytest.mark.slow
def test_the_report_and_the_plots_show_it_apart():
    problem = soft_speed(state_bounds=[(None, None), (-5, 5)])
    law = lqr_controller(problem)
    report = evaluate(problem, law, n_trajectories=4, random_state=0)
    run = simulate(problem, law, report.starts[0], 20)
    assert report.kept_fraction == 1 and "Soft constraints" in str(report)
    assert report.soft_violations[0] == pytest.approx(run.soft_violations.max(), abs=0.03)
    assert report.soft_violations.max() > 0.3
    assert report.optimal_costs[0] + report.excess_costs[0] == pytest.approx(run.cost, rel=1e-3)
    labels = plotting.plot_trajectories(run).ax_[0, 0].get_legend_handles_labels()[1]
    assert "soft limit passed" in labels


@pytest.mark.slow
def test_a_certificate_promises_nothing_of_it(tmp_path):
    problem = soft_speed(Q=(1, 1))
    certificate = certify(problem, lqr_controller(problem), timeout=5, random_state=0)
    save(certificate, tmp_path / "proof.sdreml")
    for own in (certificate, load(tmp_path / "proof.sdreml")):
        assert "Nothing is proved about the soft constraints" in str(own)


def test_a_saved_model_recognises_its_prices(tmp_path):
    data = make_dataset(soft_speed(), 40, labels="optimal", target="control", random_state=0)
    model = FeedbackRegressor(soft_speed(), architecture="optimal", epochs=1, width=4).fit(*data)
    save(model, path := tmp_path / "model.sdreml")
    assert_allclose(load(path, soft_speed()).predict(data[0]), model.predict(data[0]))
    for other in (soft_speed(linear=4), braking()):
        with pytest.raises(ValueError, match="problem differs"):
            load(path, other)


@pytest.mark.parametrize(("linear", "state"), [(1.0, 0.75), (10.0, 0.5)])
def test_the_best_steady_state_passes_a_limit_only_if_that_pays(linear, state):
    problem = ControlProblem.from_ode(
        lambda x, u: [u[0] - x[0]],
        cost=lambda x, u: (x[0] - 2) ** 2 + u[0] ** 2,
        domain=(-1, 3),
        equilibrium="optimal",
        constraints=SoftConstraint(lambda x, u: x[0] - 0.5, linear=linear),
    )
    assert problem.equilibrium[0][0] == pytest.approx(state)
    assert problem.steady_cost == pytest.approx(
        (state - 2) ** 2 + state**2 + linear * (state - 0.5)
    )
    solution = solve_optimal(problem, [[-1.0], [2.0]])
    assert solution.converged.all()
    assert_allclose(solution.x[:, -1, 0], state, atol=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SoftConstraint(speed, linear=-1), "linear must be.*not negative"),
        (lambda: SoftConstraint(speed, quadratic=np.nan), "quadratic"),
        (lambda: SoftConstraint(speed, 0, 0), "both zero"),
        (lambda: SoftConstraint(speed, [1, 2], [1, 2, 3]), "2 and 3 entries"),
        (lambda: soft_speed(linear=[1, 2]), "returns 1 numbers, but its weight linear has 2"),
        (lambda: braking(constraints=SoftConstraint(SoftConstraint(speed))), "inside another"),
        (lambda: braking(constraints=SoftConstraint(None)), "constraints"),
        (
            lambda: braking(constraints=SoftConstraint(lambda x, u: x[1] + 1)),
            'violates the soft constraint.*equilibrium="optimal"',
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
