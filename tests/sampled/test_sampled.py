"""Sampled problems and discrete-time models, against SciPy, python-control and IPOPT."""

import pickle

import control
import numpy as np
import pytest
import torch
from _sampled import CASES, SampledReference, discrete_pendulum
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm, solve_discrete_are
from systems import linear

import sdreml
from sdreml import ControlProblem, evaluate, lqr_controller, problems, simulate, solve_optimal
from sdreml.problems._problem import system_of

F, G = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
QUICK = {"n_trajectories": 4, "random_state": 0}


class Step(torch.nn.Module):
    def forward(self, x, u):
        return x @ torch.tensor(F.T) + u @ torch.tensor(G.T)


@pytest.mark.slow
@pytest.mark.parametrize(
    "step",
    [
        lambda x, u: F @ x + G @ u,
        lambda x, u: F @ x + G @ u if x[0] < 1e9 else x,
        Step(),
        control.ss(F, G, np.eye(2), 0, dt=0.1),
        control.nlsys(lambda t, x, u, params: F @ x + G @ u, states=2, inputs=1, dt=0.1),
    ],
)
def test_a_linear_discrete_time_model_has_dlqr(step):
    if isinstance(step, control.NonlinearIOSystem):
        problem = ControlProblem.from_control(step, [1, 2], 0.5, (-1, 1))
    else:
        problem = ControlProblem.from_map(step, [1, 2], 0.5, (-1, 1), sample_time=0.1)
    K, P, poles = control.dlqr(F, G, np.diag([1, 2]), 0.5)
    law, x = lqr_controller(problem), np.array([0.7, -0.4])
    assert problem.sample_time == 0.1
    assert_allclose(law(x), -K @ x, rtol=1e-6)
    assert_allclose(problem.dynamics(x, [1]), F @ x + G[:, 0])
    assert solve_optimal(problem, x).cost == pytest.approx(x @ P @ x, rel=1e-5)
    assert simulate(problem, law, x, 30).cost == pytest.approx(x @ P @ x, rel=1e-6)
    report = evaluate(problem, law, **QUICK)
    assert np.exp(0.1 * report.spectral_abscissa) == pytest.approx(np.abs(poles).max())
    assert_allclose(report.optimal_cost_ratios, 1, rtol=1e-4)


@pytest.mark.parametrize(("delay", "R", "S"), [(0.1, 0.5, 0), (0.3, 0.5, 2), (0.2, 0, 1)])
def test_the_discrete_lqr_by_quadrature(delay, R, S):
    A, B, period = np.array([[0, 1], [2, -1]]), np.array([[0], [1]]), 0.3
    model = ControlProblem.from_ode(lambda x, u: A @ x + B @ u, 1, R, (-1, 1))
    problem = model.sampled(period, delay=delay, move_weight=S or None)
    M, w = np.block([[A, B], [np.zeros((1, 3))]]), np.eye(4)  # w = (x, previous, u)

    def held(t):
        first = expm(M * min(t, delay)) @ w[:3]
        return first if t <= delay else expm(M * (t - delay)) @ np.vstack([first[:2], w[3]])

    W = quad_vec(lambda t: held(t).T @ np.diag([1, 1, R]) @ held(t), 0, period, points=[delay])[0]
    W += S * np.outer(w[3] - w[2], w[3] - w[2])
    step = np.vstack([held(period)[:2], w[3]])
    P = solve_discrete_are(step[:, :3], step[:, 3:], W[:3, :3], W[3:, 3:], s=W[:3, 3:])
    whole, z = W + step.T @ P @ step, np.array([0.5, -0.3, 0.2])
    law = lqr_controller(problem)
    assert_allclose(law(z[:2], previous=z[2]), -whole[3, :3] @ z / whole[3, 3])
    assert solve_optimal(problem, z).cost == pytest.approx(z @ P @ z, rel=3e-4)
    assert simulate(problem, law, z, 15).cost == pytest.approx(z @ P @ z, rel=1e-5)
    if not R:
        for use in (lambda: lqr_controller(model), lambda: model.sampled(period)):
            with pytest.raises(ValueError, match="R must be positive definite.*move_weight"):
                use()


@pytest.mark.parametrize("stiffness", [1, 1e6])
def test_a_sample_matches_scipy(stiffness):
    def rate(x, u):
        return [np.sin(x[1]) + x[0] ** 2 / 4, stiffness * (u[0] - x[1])]

    problem = ControlProblem.from_ode(rate, 1, 1, (-1, 1), control_bounds=(-1, 1))
    flow = system_of(problem.sampled(0.2, delay=0.05, move_weight=0.3)).flow
    w = np.array([[0.4, 0.8, -0.5, 0.9]])
    y = [*w[0, 1:3], 0.3 * 0.5**2]
    for length, u in ((0.05, 0.9), (0.15, 0.4)):
        run = solve_ivp(
            lambda t, y, u=u: [*rate(y, [u]), y[:2] @ y[:2] + u * u],
            (0, length),
            y,
            "Radau",
            rtol=1e-9,
        )
        y = run.y[:, -1]
    Z, U = w[:, 1:], w[:, :1]
    sample = flow.of_rows(Z, U)
    assert_allclose([*(Z + sample.change.T)[0, :2], *sample.cost], y, rtol=2e-4)
    assert len(flow.substeps) < 60


@pytest.mark.parametrize("name", list(CASES)[2:])
def test_against_ipopt(name):
    case, x0 = CASES[name], np.array([1.2, -0.5])
    solution = solve_optimal(pickle.loads(pickle.dumps(case.problem())), x0, random_state=0)
    assert solution.cost == pytest.approx(SampledReference(case).solve(x0), rel=5e-4)
    assert_allclose(np.diff(solution.t), case.sample_time)
    assert np.abs(np.diff(solution.u[:, 0], prepend=0)).max() <= case.rate_limit + 1e-12


def test_a_short_sample_time_is_nearly_continuous():
    problem, x0 = problems.cubic_oscillator(), [1.5, 1]
    continuous, sampled = (
        solve_optimal(p, x0, random_state=0) for p in (problem, problem.sampled(0.005))
    )
    assert sampled.cost == pytest.approx(continuous.cost, rel=1e-3) and len(sampled.t) > 1000


def test_constraints_hold_between_samples():
    model = ControlProblem(
        [[0, 1], [0, 0]], [0, 1], 1, 10, (-1, 1), state_bounds=(None, [0.6, None])
    )
    problem, x0 = model.sampled(0.5), [0.4, 0.6]
    solution = solve_optimal(problem, x0, random_state=0)
    inputs = iter(solution.u)
    run = simulate(problem, lambda x: next(inputs), x0, 3, t_eval=np.linspace(0, 3, 601))
    assert 0.59 < run.x[:, 0].max() < 0.6002 and solution.x[:, 0].max() < 0.597
    report = evaluate(problem, lqr_controller(problem), starts=[x0])
    expected = simulate(problem, lqr_controller(problem), x0, 9).violations
    assert_allclose(report.worst_violations, expected, atol=5e-4)


@pytest.mark.slow
def test_the_report_and_its_stability_margins():
    """Under u = −kx, a held integrator is stable up to a period of 2/k."""
    problem = ControlProblem(0, 1, 1, 1, (-1, 1)).sampled(0.5)
    report = evaluate(problem, lambda x: -x, **QUICK)
    assert report.spectral_abscissa == pytest.approx(np.log(0.5) / 0.5)
    assert report.max_sample_time == pytest.approx(2)
    assert_allclose(
        report.optimal_cost_ratios, report.baselines["continuous_lqr"].optimal_cost_ratios
    )
    assert report.optimal_cost_ratio > 1.01 and "continuous LQR with ZOH" in str(report)
    for fraction, is_stable in ((0.97, True), (1.03, False)):
        run = simulate(
            ControlProblem(0, 1, 1, 1, (-1, 1)),
            lambda x: -x,
            [1],
            200,
            sample_time=0.5,
            delay=fraction * report.max_delay,
        )
        assert (np.abs(run.x[-200:]).max() < 1) == is_stable


def test_on_another_plant():
    problem, x0 = linear().sampled(0.2, delay=0.2), [1, 0]
    options = {"plant": lambda x, u: [x[1], 2 * x[0] - x[1] + 0.9 * u[0]]}
    report = evaluate(problem, lqr_controller(problem), starts=[x0], **options)
    true = ControlProblem([[0, 1], [2, -1]], [0, 0.9], 1, 0.5, (-1, 1)).sampled(0.2, delay=0.2)
    cost = simulate(problem, lqr_controller(problem), x0, 20, **options).cost
    assert report.optimal_cost_ratio == pytest.approx(cost / solve_optimal(true, x0).cost, rel=5e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.sampled(0), "sample_time"),
        (lambda p: p.sampled(0.1, delay=-0.2), "delay must be"),
        (lambda p: p.sampled(0.1, move_weight=-1), "move_weight"),
        (lambda p: p.sampled(0.1, move_bounds=(0, 1)), "each direction"),
        (lambda p: discrete_pendulum().sampled(0.05, delay=0.02), "a whole number"),
        (lambda p: discrete_pendulum().sampled(0.1), "the discrete-time model's own"),
        (lambda p: sdreml.make_dataset(p.sampled(0.1)), 'sampled.*labels="optimal"'),
        (lambda p: sdreml.sdre_controller(p.sampled(0.1)), "is sampled"),
        (lambda p: sdreml.solve_sdre(p.sampled(0.1), [0, 0]), "is sampled"),
        (lambda p: lqr_controller(p.sampled(0.1, delay=0.1))([0, 0]), "previous="),
        (
            lambda p: simulate(p, lqr_controller(p.sampled(0.1)), [1, 0], 1),
            "made for sample_time=0.1",
        ),
        (
            lambda p: evaluate(p.sampled(0.2), lqr_controller(p.sampled(0.1))),
            "made for sample_time=0.1",
        ),
        (lambda p: problems.cubic_oscillator().sampled(5), "too long for this model"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(linear())


def test_a_law_is_tried_at_another_timing_on_request():
    problem = linear().sampled(0.1, delay=0.1)
    law, timing = lqr_controller(problem), {"sample_time": 0.15, "delay": 0.1}
    costs = [simulate(p, law, [1, 0], 9, **timing).cost for p in (problem, linear())]
    assert costs[0] == pytest.approx(costs[1]) and costs[0] > simulate(problem, law, [1, 0], 9).cost


def test_on_a_continuous_problem_an_optional_previous_keeps_its_default():
    seen = []
    simulate(
        linear(),
        lambda x, previous="own": seen.append(previous) or -x[0],
        [1, 0],
        0.3,
        sample_time=0.1,
    )
    assert set(seen) == {"own"}


def test_the_optimum_is_found_where_every_simulated_guess_diverges():
    problem = problems.cubic_oscillator().sampled(0.2, delay=0.2)
    initial_states = np.array([[0.1745, 1.7403], [1.9278, 0.2856], [1.7752, -1.4927]])
    solution = solve_optimal(problem, initial_states, random_state=0)
    assert solution.converged.all()
    # IPOPT's, by multiple shooting.
    np.testing.assert_allclose(solution.cost, [5.8632, 87.6826, 4.7538], rtol=5e-4)


@pytest.mark.parametrize("delay", [0, 0.03, 0.1])
def test_a_familys_gains_are_those_of_its_members(delay):
    """The family solves a stack by doubling, and each member calls SciPy."""
    family = ControlProblem.from_ode(
        lambda x, u, p: [1e3 * x[1], p[0] * x[0] / 1e3 + p[1] * u[0]],
        Q=[1, 0],
        R=1e4,
        domain=([-1, -1e-3], [1, 1e-3]),
        parameters=([-300, 0.1], [300, 10]),
    ).sampled(0.1, delay=delay)
    system = system_of(family)
    p = np.random.default_rng(0).uniform(*system.parameters.sides, (12, 2))
    P, gain = system.lqr.at(system.set_point.equilibria_at(p))
    for i, own in enumerate(p):
        member = system_of(family.at(own)).lqr.nominal
        assert_allclose(P[i], member.P, rtol=1e-6)
        assert_allclose(gain[i], member.gain, rtol=1e-6)
