"""The optimum does not depend on units, on the size of the cost, or on how a limit is written."""

from types import SimpleNamespace

import numpy as np
import pytest
from _published import CASES
from _shooting import Shooting
from numpy.testing import assert_allclose
from scipy.linalg import expm

from sdreml import ControlProblem, make_dataset, solve_optimal

make = ControlProblem.from_ode
SPELLINGS = {
    "bounds": lambda limit: {"control_bounds": (-limit, limit)},
    "linear": lambda limit: {"constraints": lambda x, u: [*(u - limit), *(-1e6 * (u + limit))]},
    "square": lambda limit: {"constraints": lambda x, u: u**2 - limit**2},
    "absolute": lambda limit: {"constraints": lambda x, u: 1e-6 * (abs(u) / limit - 1)},
    "norm": lambda limit: {"constraints": lambda x, u: np.sqrt(u * u) - limit},
}


def random_convex_problem(seed):
    """Return one problem twice: in numbers near one for IPOPT, and in arbitrary units for us."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 5), rng.integers(1, 3)
    turning = rng.normal(size=(n, n))
    A, B = (turning - turning.T) / 2 - np.diag(rng.uniform(0.15, 0.6, n)), rng.normal(size=(n, m))
    Q, R = 10 ** rng.uniform(-1, 1, n), 10 ** rng.uniform(-6, 2) * np.ones(m)
    # In a third of the problems, the set-point is on a limit.
    low, high = -rng.uniform(0.6, 1, n), np.r_[0 if seed % 3 == 0 else 0.7, np.full(n - 1, np.inf)]
    limit, period = rng.uniform(0.2, 1, m), 0.25
    plain = SimpleNamespace(
        rate=lambda x, u: [
            sum(a * x[j] for j, a in enumerate(A[i])) + sum(b * u[j] for j, b in enumerate(B[i]))
            for i in range(n)
        ],
        Q=Q,
        R=R,
        control_bounds=(-limit, limit),
        state_bounds=(low, high),
        constraints=None,
    )
    x_unit, u_unit = 10 ** rng.uniform(-4, 4, n), 10 ** rng.uniform(-4, 4, m)
    time_unit, cost_unit = 10 ** rng.uniform(-4, 3), 10 ** rng.uniform(-8, 8)
    scaled = make(
        lambda x, u: x_unit / time_unit * (A @ (x / x_unit) + B @ (u / u_unit)),
        cost_unit / time_unit * Q / x_unit**2,
        cost_unit / time_unit * R / u_unit**2,
        (-x_unit, x_unit),
        state_bounds=(low * x_unit, high * x_unit),
        **list(SPELLINGS.values())[seed % 5](limit * u_unit),
    ).sampled(period * time_unit)
    starts = rng.uniform(low, np.minimum(high, 1), (3, n))
    return Shooting(plain, np.full(80, period), n_substeps=6), starts, scaled, x_unit, cost_unit


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_convex_problems_match_ipopt(seed):
    reference, starts, problem, x_unit, cost_unit = random_convex_problem(seed)
    expected = np.array([reference.solve(start).cost for start in starts])
    solution = solve_optimal(problem, starts * x_unit, on_failure="nan")
    assert_allclose(solution.cost / cost_unit, expected, rtol=1e-3)
    assert (solution.converged | solution.infeasible).all()


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_an_integrator_whose_lqr_input_is_far_beyond_its_limit(spelling, unit):
    # It falls at the limit nearly all the way, which costs 5³/3.
    problem = make(lambda x, u: u / unit, 1, 1e-4 / unit**2, (-10, 10), **SPELLINGS[spelling](unit))
    solution = solve_optimal(problem, [5.0])
    assert solution.converged and solution.cost == pytest.approx(41.667, rel=1e-4)
    assert -unit * (1 + 1e-5) <= solution.u.min() < -0.999 * unit


def triple_integrator():
    limits = {"control_bounds": (-1, 1), "state_bounds": ([None, -1, -1], [None, 1, 1])}
    return make(lambda x, u: [*x[1:], *u], [1, 0, 0], 1e-4, ([-10, -1, -1], [10, 1, 1]), **limits)


def pendulum():
    return make(
        lambda x, u: [x[1], np.sin(x[0]) + u[0]], 1, 0.1, (-1, 1), **SPELLINGS["linear"](1.5)
    )


def long_way():
    return make(
        lambda x, u: [x[1], u[0]], [100, 0], 0.5, ([-100, -10], [100, 10]), control_bounds=(-3, 3)
    )


@pytest.mark.parametrize(
    ("make_problem", "start", "cost"),
    [
        (lambda: triple_integrator().sampled(1), [-10, 0, 0], 431.71),
        (pendulum, [1, 1], 12.98),
        (long_way, [-100, 0], 4.411e6),
    ],
)
def test_feasible_problems_with_known_optima(make_problem, start, cost):
    solution = solve_optimal(make_problem(), start, random_state=0)
    assert solution.converged and solution.cost == pytest.approx(cost, rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["point mass", "ball on a plate, 50 ms", "motor", "battery"])
def test_published_problems_match_ipopt_and_satisfy_their_constraints(name):
    case = CASES[name]
    problem, (low, high) = case.problem(), np.array(case.domain, float)
    row = np.r_[low + 0.7 * (high - low), [600] * (name == "motor")]
    reference = Shooting(case, np.full(case.n_samples, case.sample_time), case.n_substeps)
    solution = solve_optimal(problem, row, random_state=0)
    assert solution.converged and solution.cost == pytest.approx(
        reference.solve(row).cost, rel=1e-3
    )
    X = np.hstack([solution.x, np.tile(row[len(low) :], (len(solution.x), 1))])
    values = problem.constraint_values(X, solution.u)
    assert (values.max(axis=0) <= 1e-3 * np.abs(values).max(axis=0)).all()


def test_a_short_sample_time_takes_no_more_iterations_and_reports_every_sample():
    limits = {"control_bounds": (-3.7, 3.7), "state_bounds": [(None, None), (-1, 1)]}
    problem = make(lambda x, u: [x[1], u[0]], [1, 0.1], 0.04, ([-3, -1], [3, 1]), **limits)
    continuous, sampled = (
        solve_optimal(own, [2.5, 0.5]) for own in (problem, problem.sampled(1e-3))
    )
    assert sampled.cost == pytest.approx(continuous.cost, rel=3e-4)
    assert sampled.n_iterations <= 2 * continuous.n_iterations
    step = expm(1e-3 * np.eye(3, k=1))[:2]
    assert_allclose(np.hstack([sampled.x, sampled.u])[:-1] @ step.T, sampled.x[1:], atol=1e-12)
    assert 0.9999 < np.abs(sampled.x[:, 1]).max() < 1.0001
    along = 1e-3 * problem.running_cost(sampled.x, sampled.u).sum()
    assert along == pytest.approx(sampled.cost, rel=1e-3)


def test_labels_with_the_set_point_on_a_limit():
    # The position may not overshoot, which LQR's closed loop does.
    box, limits = ([0, -0.2], [1, 0.2]), [(0, None), (None, None)]
    problem = make(lambda x, u: [x[1], u[0]], [1, 0], 1, box, state_bounds=limits)
    X, V, _ = make_dataset(problem, 100, labels="optimal", starts=[[1, 0]], random_state=0)
    assert X[:, 0].min() > -1e-5
    assert V[0] == pytest.approx(solve_optimal(problem, [1, 0]).cost, rel=5e-3)
    assert V[0] > 1.001 * np.sqrt(2)


def test_inputs_whose_units_differ_by_many_orders_of_magnitude():
    units = np.array([1e-4, 1e5])
    problem = make(lambda x, u: u / units, 1, 1 / units**2, ([-1, -1], [1, 1]))
    # Each state is an integrator with Q = R = 1, so V = ‖x‖².
    assert solve_optimal(problem, [1, -0.5]).cost == pytest.approx(1.25, rel=1e-4)
