"""The constrained optimum, its labels, and the reports of constraint violations."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from _constrained import CASES
from numpy.testing import assert_allclose
from systems import REGRESSORS

from sdreml import (
    ControlProblem,
    evaluate,
    learn_controller,
    lqr_controller,
    make_dataset,
    plotting,
    simulate,
    solve_optimal,
)
from sdreml.datasets._optimal import label_initial_states
from sdreml.optimal._stack import Solver
from sdreml.problems._problem import system_of

VAN_DER_POL = CASES["Van der Pol"].problem()
SPEED_LIMIT = ControlProblem(
    [[0, 1], [0, 0]], [0, 1], 1, 1, ([-1, -0.3], [1, 0.3]), state_bounds=([None, -0.3], None)
)


def test_the_optimum_ends_on_the_limit():
    solution = solve_optimal(VAN_DER_POL, [0, 1], random_state=0)
    assert solution.converged and solution.cost == pytest.approx(3.61519, rel=2e-4)
    assert -0.25 - 1e-9 <= solution.x[:, 0].min() < -0.2497


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "start"),
    [("cart on a track", [0.3413, -0.5012, -0.1303, -0.3075]), ("round a post", [2.5, 0.3, 0, 0])],
)
def test_against_ipopt(name, start):
    problem = CASES[name].problem()
    solution = solve_optimal(problem, start, random_state=0)
    assert solution.cost == pytest.approx(
        CASES[name].reference().solve(np.array(start)).cost, rel=1e-3
    )
    assert -4e-3 < problem.constraint_values(solution.x, solution.u).max() <= 1e-6


def test_a_constraint_on_the_input_is_the_same_as_its_bound():
    options = {"A": [[0, 1], [0, 0]], "B": [0, 1], "Q": 1, "R": 0.1, "domain": (-1, 1)}
    bounded = solve_optimal(ControlProblem(**options, control_bounds=(-1, 1)), [1, 0.5])
    mixed = solve_optimal(ControlProblem(**options, constraints=lambda x, u: u @ u - 1), [1, 0.5])
    assert mixed.cost == pytest.approx(bounded.cost, rel=1e-3)
    assert np.abs(mixed.u).max() == pytest.approx(1, abs=1e-4)


def test_infeasible_initial_states_are_told_from_failures():
    """At a speed v, a push of 1 takes v²/2 to stop."""
    problem = ControlProblem(
        [[0, 1], [0, 0]],
        [0, 1],
        1,
        1,
        (-1, 1),
        control_bounds=(-1, 1),
        state_bounds=(None, [1, None]),
    )
    starts = [[1.1, 0], [0.6, 1], [0.51, 1], [0.49, 1]]
    solution = solve_optimal(problem, starts, on_failure="nan", random_state=0)
    assert solution.infeasible.tolist() == [True, True, True, False] == (~solution.found).tolist()
    assert solution.status.tolist() == [
        "infeasible_start",
        *["locally_infeasible"] * 2,
        "converged",
    ]
    with pytest.raises(
        ValueError, match=r"\[0\].*from the outset.*\[1, 2\].*no feasible trajectory was found"
    ):
        solve_optimal(problem, starts, random_state=0)
    unstable = ControlProblem(1, 1, 1, 1, (-3, 3), control_bounds=(-1, 1))
    assert not solve_optimal(unstable, [2], on_failure="nan").infeasible


@pytest.mark.parametrize("target", REGRESSORS)
def test_labels_have_true_derivatives_and_satisfy_the_constraints(target):
    start, step = np.array([0.9, -0.27]), np.array([0.01, 0.002])
    starts = start + np.vstack([0 * step, np.diag(step), -np.diag(step)])
    X, y, grad = make_dataset(
        SPEED_LIMIT, 200, labels="optimal", target=target, starts=starts, margin=0.1, random_state=0
    )
    at_starts = np.ravel(y[:100:20])
    assert_allclose(
        np.ravel(grad[0]), (at_starts[1:3] - at_starts[3:]) / (2 * step), rtol=0.1, atol=0.03
    )
    assert -0.3 < X[:, 1].min() < -0.26
    REGRESSORS[target](SPEED_LIMIT, epochs=1).fit(X, y, grad)


def test_infeasible_samples_are_replaced_and_sdre_warns():
    problem = CASES["cart on a track"].problem()
    X, U, _ = make_dataset(problem, 300, labels="optimal", target="control", random_state=0)
    assert len(X) == 300 and problem.constraint_values(X, U).max() < 1e-4
    with pytest.warns(UserWarning, match="SDRE ignores the constraints"):
        make_dataset(problem, 10)
    with pytest.raises(ValueError, match="from the outset"):
        make_dataset(problem, 20, labels="optimal", starts=[2, 0, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "conditions", [{}, {"sample_time": 0.4, "delay": 0.1}, {"plant": lambda x, u: [x[1], 2 * u[0]]}]
)
def test_violations_between_output_times(conditions):
    law, start = lqr_controller(SPEED_LIMIT), [1, 0]
    dense = simulate(SPEED_LIMIT, law, start, 5, t_eval=np.linspace(0, 5, 5001), **conditions)
    expected = -0.3 - dense.x[:, 1].min()
    sparse = simulate(SPEED_LIMIT, law, start, 5, t_eval=[0, 5], **conditions)
    report = evaluate(
        SPEED_LIMIT, law, starts=[start, [0.1, 0], [0, -0.5]], n_samples=9, **conditions
    )
    assert expected > 0.05
    assert_allclose([sparse.violations, report.worst_violations], expected, atol=1e-4)
    assert report.kept_fraction == 0.5 and report.kept_lower_bound == pytest.approx(1 - 0.95**0.5)
    assert str(report).startswith("The controller violates a constraint from 1 of 2")
    assert report.n_beating_optimum == 0


@pytest.mark.slow
def test_the_search_finds_a_violation_that_the_initial_states_miss():
    report = evaluate(
        SPEED_LIMIT,
        lqr_controller(SPEED_LIMIT),
        starts=[[0.1, 0]],
        search=True,
        n_samples=9,
        random_state=0,
    )
    assert report.kept_fraction == 1 and report.worst_violations[0] > 0.08
    assert report.worst_violation_start[0] > 0.9


def test_plots_show_the_limits():
    law = lqr_controller(SPEED_LIMIT)
    display = plotting.plot_trajectories(simulate(SPEED_LIMIT, law, [1, 0], 5))
    assert any(np.array_equal(line.get_ydata(), [-0.3, -0.3]) for line in display.artists_)
    squares = plotting.plot_cost_slice(SPEED_LIMIT, law, resolution=3).artists_[3]
    assert (squares.get_offsets()[:, 0] == 1).sum() == 3
    plt.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not converged")
def test_the_learned_law_satisfies_the_limit_and_steers_back():
    result = learn_controller(SPEED_LIMIT, tolerance=0.01, random_state=0)
    report = result.evaluation
    assert result.converged and report.kept_fraction == 1 > report.baselines["lqr"].kept_fraction
    assert report.optimal_cost_ratio < 1.005 and report.worst_optimal_cost_ratio < 1.05
    assert simulate(SPEED_LIMIT, result.controller, [1, 0], 10).violations == 0
    assert (result.controller([[1, -0.303], [0.8, -0.31]]) > 0).all()


def test_long_boundary_arcs_with_many_states():
    # These trajectories follow the copter's limits for long. The costs are IPOPT's.
    problem = CASES["copter at a wall"].problem()
    starts = np.random.default_rng(99).uniform(*problem.domain, (9, 10))[[1, 4]]
    solution = solve_optimal(problem, starts, random_state=0)
    assert solution.converged.all()
    assert_allclose(solution.cost, [71.5394, 67.5521], rtol=2e-3)


def test_labels_keep_their_margin_and_lead_back_from_outside():
    system = system_of(SPEED_LIMIT)
    solver = Solver(system, [], np.random.default_rng(0), None, margins=np.array([0.05]))
    inside, outside = label_initial_states(solver, np.array([[1, 0], [1, -0.31]]), "control")
    # The range is 0.6, so the tightened limit is at −0.27.
    assert -0.27 < inside.X[:, 1].min() < -0.265 and inside.satisfies_constraints
    assert outside.y[0] > 0 and outside.X[-1, 1] > -0.27 and not outside.satisfies_constraints
    tightened = ControlProblem(
        [[0, 1], [0, 0]], [0, 1], 1, 1, (-1, 1), state_bounds=([None, -0.27], None)
    )
    assert inside.cost == pytest.approx(solve_optimal(tightened, [1, 0]).cost, rel=5e-3)
    exact = solve_optimal(SPEED_LIMIT, [1, 0]).cost
    assert inside.cost - inside.tightening_cost == pytest.approx(exact, rel=0.01)
