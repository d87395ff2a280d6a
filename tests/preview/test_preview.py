"""Preview: the solver, the linear law, the data, the filter, the report and the exports."""

import shutil
from functools import cache

import numpy as np
import pytest
from _previewed import ARM, TANK
from _whole_signal import WholeSignal
from scipy.linalg import solve_discrete_are
from sklearn.preprocessing import StandardScaler

import sdreml
from sdreml import (
    ControllerStatus,
    ControlProblem,
    FeedbackRegressor,
    ValueFunctionRegressor,
    evaluate,
    learn_controller,
    lqr_controller,
    make_dataset,
    make_gradient_pipeline,
    simulate,
    solve_optimal,
    tune,
)
from sdreml.plotting import plot_cost_ratios, plot_trajectories

F, G, E = np.array([[1, 0.1], [0, 0.9]]), np.array([[0.0], [0.1]]), np.array([[0, 0], [0, 0.05]])
Q, R, N = np.diag([4.0, 0.1]), 0.05, 6


def cart(preview=N, **options):
    """p is a reference for the position, and a force."""
    return ControlProblem.from_map(
        lambda x, u, p: F @ x + G @ u + E @ p,
        Q=Q,
        R=R,
        domain=(-2, 2),
        sample_time=0.1,
        parameters=([-1, -1], [1, 1]),
        equilibrium=lambda p: [p[0], 0],
        preview=preview,
        **options,
    )


@cache
def arm(preview=8):
    return ARM.problem(preview=preview)


@cache
def arm_data():
    return make_dataset(arm(), 800, labels="optimal", target="control", random_state=0)


@cache
def arm_model():
    return FeedbackRegressor(arm(), width=16, epochs=15, random_state=0).fit(*arm_data())


def steps(*levels, each=12):
    return np.repeat(levels, each)[:, None].astype(float)


def windows(count, seed=0, length=9):
    return np.random.default_rng(seed).uniform(-1, 1, (count, length, 1))


def augmented_lqr(n_delayed):
    """Return the gain and P on (x, inputs on their way, the window's changes), by SciPy.

    The state is measured from the steady state of the last p, which is xₑ = (p₀, 0), uₑ = −p₁/2.
    """
    size = 2 + n_delayed + 2 * N
    everything = np.eye(size + 1)
    x, queue, later, u = np.split(everything, [2, 2 + n_delayed, size])
    queue = np.vstack([queue, u])
    step = np.vstack([F @ x + G @ queue[:1] + E @ later[:2], queue[1:], later[2:], 0 * later[:2]])
    e, v = x - np.diag([1, 0]) @ later[:2], queue[:1] + later[1:2] / 2
    W = e.T @ Q @ e + R * v.T @ v
    A, B = step[:, :-1], step[:, -1:]
    P = solve_discrete_are(A, B, W[:-1, :-1], W[-1:, -1:], s=W[:-1, -1:])
    return np.linalg.solve(W[-1:, -1:] + B.T @ P @ B, B.T @ P @ A + W[-1:, :-1]), P


@pytest.mark.parametrize("n_delayed", [0, 1, 3])
def test_the_linear_law_and_the_solver_agree_with_riccati_on_the_augmented_state(n_delayed):
    rng, problem = np.random.default_rng(n_delayed), cart(delay=0.1 * n_delayed)
    x, pending, window = (rng.uniform(-1, 1, shape) for shape in (2, (n_delayed, 1), (N + 1, 2)))
    steady_input, (gain, P) = -window[-1, 1] / 2, augmented_lqr(n_delayed)
    z = np.r_[
        x - [window[-1, 0], 0], pending[:, 0] - steady_input, (window - window[-1])[:-1].ravel()
    ]

    u = lqr_controller(problem)(x, window, previous=pending if n_delayed else None)
    np.testing.assert_allclose(u, steady_input - gain @ z, atol=1e-7)
    solution = solve_optimal(problem, np.r_[x, pending[:, 0], window.ravel()])
    np.testing.assert_allclose(solution.u[0], u, atol=1e-5)
    assert solution.cost == pytest.approx(z @ P @ z, rel=2e-4)
    np.testing.assert_allclose(solution.costate[0], 2 * (P @ z)[:2], rtol=2e-3)


def test_the_optimum_along_a_signal_is_ipopts():
    signal, x0 = steps(0.0, 0.9, -0.8), np.array([0.2, 0.0])
    solution = solve_optimal(arm(), x0, signals=signal)
    assert solution.converged and np.abs(solution.x[:, 1]).max() == pytest.approx(2.5, abs=2e-3)
    assert solution.cost == pytest.approx(
        WholeSignal(ARM, 80).optimum(x0, signal, [-0.8, 0]), rel=2e-4
    )


@pytest.mark.slow
def test_an_economic_cost_under_a_moving_limit_is_ipopts():
    problem, signal = TANK.problem(), steps(2.2, 2.2, 1.5, 1.9)
    solution = solve_optimal(problem, [1.6], signals=signal)
    held, members = WholeSignal(TANK, 120), {p: TANK.family().at([p]) for p in (2.2, 1.5, 1.9)}
    steady = 5 * sum(members[p].steady_cost for p in held.held(signal, 120)[:, 0])
    assert solution.cost == pytest.approx(held.optimum([1.6], signal, [1.9]) - steady, rel=2e-4)
    assert solution.x[24, 0] == pytest.approx(1.5, abs=1e-4)


def test_a_limit_that_moves_but_is_never_met_costs_nothing():
    problem = cart(constraints=lambda x, u, p: x[1] - 2 - p[1] ** 2)
    signal = np.column_stack([np.zeros(8), np.r_[np.zeros(7), 1e-9]])
    solution = solve_optimal(problem, [0, 0], signals=signal)
    assert solution.converged and abs(solution.cost) < 1e-8


def test_a_limit_that_drops_too_soon_is_infeasible():
    solution = solve_optimal(
        TANK.problem(), [2.0], signals=[steps(2.2, 1.2, each=2), steps(2.2, 2.1)], on_failure="nan"
    )
    assert solution.status.tolist() == ["locally_infeasible", "converged"]


def test_labels_are_optimal_for_their_own_window_and_have_its_derivative():
    X, U, grad = arm_data()
    assert (X.shape, grad.shape) == ((800, 11), (800, 1, 2))
    free = (np.abs(X[:, 1]) < 1) & (np.abs(U[:, 0]) < 8) & (np.ptp(X[:, 2:], axis=1) < 0.2)
    rows = np.flatnonzero(free & (np.ptp(X[:, 2:], axis=1) > 0.02))[:4]
    optimal = solve_optimal(arm(), np.vstack([X[rows], X[rows] + 1e-4 * np.eye(11)[0]])).u[:, 0]
    np.testing.assert_allclose(U[rows], optimal[:4], atol=0.05)
    np.testing.assert_allclose(grad[rows, :, 0], (optimal[4:] - optimal[:4]) / 1e-4, rtol=0.03)


def test_windows_are_cut_from_the_users_signals():
    ramp = np.linspace(-0.5, 0.5, 101)[:, None]
    X, V, _ = make_dataset(arm(), 100, labels="optimal", signals=[ramp], random_state=0)
    assert set(np.diff(X[:, 2:]).round(9).ravel()) == {0.0, 0.01}
    assert ValueFunctionRegressor(arm(), epochs=2).fit(X, V).predict(X).shape == (100,)
    with pytest.raises(ValueError, match='Use architecture="mlp"'):
        ValueFunctionRegressor(arm(), architecture="optimal").fit(X, V)


def test_the_law_gives_the_steady_input_for_any_constant_window():
    law, p = arm_model().to_controller(safety_filter=True), np.linspace(-1, 1, 5)[:, None]
    np.testing.assert_allclose(law(np.hstack([p, 0 * p]), p), -9.81 * np.sin(p), atol=1e-9)


def test_the_predicted_gradient_is_by_the_state():
    X, model = arm_data()[0][:30], arm_model()
    step = 1e-6 * np.eye(11)[1]
    slope = (model.predict(X + step) - model.predict(X - step)) / 2e-6
    np.testing.assert_allclose(model.predict_gradient(X)[..., 1], slope, atol=1e-5)


@pytest.mark.parametrize("architecture", ["mlp", "optimal"])
def test_pipelines_and_studies_take_the_windows(architecture):
    X, U, grad = arm_data()
    regressor = FeedbackRegressor(arm(), architecture=architecture, epochs=2, random_state=0)
    pipeline = make_gradient_pipeline(StandardScaler(), regressor)
    study = tune(pipeline, X, U, grad, n_trials=1, random_state=0)
    best = study.best_estimator
    u = best.to_controller()(X[:9, :2], X[:9, 2:, None])
    np.testing.assert_allclose(u, best.predict_control(X[:9]), atol=1e-3)


@pytest.mark.slow
def test_every_form_of_the_law_takes_the_window(tmp_path):
    runtime, law = pytest.importorskip("onnxruntime"), arm_model().to_controller(safety_filter=True)
    x, p = np.random.default_rng(0).uniform([-1, -2.5], [1, 2.5], (20, 2)), windows(20)
    u = law(x, p)
    sdreml.save(law, tmp_path / "law.sdreml")
    np.testing.assert_array_equal(sdreml.load_controller(tmp_path / "law.sdreml")(x, p), u)
    sdreml.save(arm_model(), tmp_path / "model.sdreml")
    loaded = sdreml.load(tmp_path / "model.sdreml", arm())
    np.testing.assert_allclose(loaded.to_controller(safety_filter=True)(x, p), u, atol=1e-9)
    with pytest.raises(ValueError, match="its sampling is"):
        sdreml.load(tmp_path / "model.sdreml", arm(7))

    session = runtime.InferenceSession(sdreml.export_onnx(law, tmp_path / "law.onnx"))
    (from_onnx,) = session.run(None, {"x": x.astype("f4"), "p": p.astype("f4")})
    np.testing.assert_allclose(from_onnx, u, atol=0.02)
    np.testing.assert_allclose(
        law.to_control().output(0, [], np.r_[x[0], p[0, :, 0]]), u[0], atol=1e-3
    )
    header = sdreml.export_c(law, tmp_path)[0].read_text()
    assert "CONTROLLER_PREVIEW 8" in header and "9 by 1, row-major" in header
    if shutil.which("cc"):
        compiled = law.compile()
        np.testing.assert_allclose([compiled(*pair) for pair in zip(x, p)], u, atol=0.02)
        with pytest.raises(ValueError, match=r"p = \[1.5\], outside"):
            compiled(x[0], np.r_[p[0, :-1], [[1.5]]])


@pytest.mark.parametrize(
    ("x", "p", "message"),
    [
        ([0, 0], np.zeros((8, 1)), r"window of shape \(9, 1\).*got \(8, 1\)"),
        ([0, 0], np.zeros((1, 9)), "window of shape"),
        ([0, 0], np.r_[np.zeros(8), 2.0], r"p = \[2.\], outside the box"),
        ([0, 0], np.r_[np.zeros(8), np.nan], "p contains NaN"),
        ([0, 0], None, r"needs p, of shape \(9, 1\)"),
        (np.zeros((9, 2)), np.zeros((9, 1)), "two readings"),
        (np.zeros((3, 2)), np.zeros((2, 9, 1)), "one for each of the 3 states"),
    ],
)
def test_a_wrong_window_is_refused(x, p, message):
    for law in (arm_model().to_controller(), lqr_controller(arm())):
        with pytest.raises(ValueError, match=message):
            law(x, p)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sdreml.problems.pendulum().sampled(0.1, preview=3), "has no parameters"),
        (lambda: arm(-1), "preview must be an integer of at least 0"),
        (lambda: arm(2.0), "preview must be an integer"),
        (lambda: solve_optimal(ARM.family(), [0, 0], signals=steps(0)), "in continuous time"),
        (lambda: solve_optimal(arm(), [0, 0, 0], signals=steps(0)), "which has no p"),
        (lambda: solve_optimal(arm(), [0, 0], signals=steps(0, 3)), r"signals has p = \[3.\]"),
        (lambda: solve_optimal(cart(), [0, 0], signals=np.zeros((5, 3))), r"\(length, 2\)"),
        (lambda: solve_optimal(arm(), np.zeros((3, 2)), signals=windows(2)), "each of the 3"),
        (lambda: learn_controller(arm(0), signals=[steps(0)]), "has no preview"),
        (lambda: evaluate(arm(), None, search=True), "cannot follow signals"),
        (lambda: simulate(arm(), None, [0, 0], 1, parameters=windows(2)), "one signal"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 2, 5, 15])
def test_the_filter_begins_to_drain_in_time_for_a_limit_ahead(delay):
    problem, signal = TANK.problem(delay=delay), steps(2.3, 2.3, 2.3, 1.4, 1.4)
    plain, filtered = (
        simulate(
            problem, lqr_controller(problem, safety_filter=flag), [1.9], 250, parameters=signal
        )
        for flag in (False, True)
    )
    assert plain.violations[0] > 0.3 and filtered.violations[0] < 2e-3
    assert filtered.x[filtered.t < 60].min() > 1.89


@pytest.mark.slow
def test_the_filter_leaves_a_constant_window_as_it_does_without_preview():
    x = np.linspace(0.9, 1.5, 7)[:, None]
    with_window, without = (
        lqr_controller(TANK.problem(preview=count), safety_filter=True) for count in (24, 0)
    )
    np.testing.assert_allclose(with_window(x, [1.5]), without(x, [1.5]), atol=1e-6)
    assert with_window.status([2.0], np.r_[2.2, np.full(24, 1.2)]) & ControllerStatus.INFEASIBLE


@pytest.mark.parametrize("make", [arm, cart])
def test_simulate_hands_a_law_its_window(make):
    problem, seen = make(), []
    k, period = problem.n_parameters, problem.sample_time

    def law(x, p):
        seen.append(p.copy())
        return [0.0]

    signal = np.linspace(0, 0.3, 31)[:, None].repeat(k, axis=1)
    for parameters in (signal, lambda t: np.full(k, 0.01 * t / period)):
        seen.clear()
        simulate(problem, law, [0, 0], 3.5 * period, parameters=parameters)
        np.testing.assert_allclose(seen[3], signal[3 : 4 + problem.preview], atol=1e-12)


@pytest.mark.slow
def test_the_report_runs_signals_beside_the_optimum_and_the_law_without_preview():
    problem, signal = arm(), steps(0.0, 0.2, -0.1)
    law = lqr_controller(problem)
    report = evaluate(problem, law, starts=[0, 0], signals=signal)
    run = simulate(problem, law, [0, 0], 5, parameters=signal)
    blind = simulate(problem, lambda x, p: law(x, p[0]), [0, 0], 5, parameters=signal)
    optimum = WholeSignal(ARM, 80).optimum([0, 0], signal, [-0.1, 0])
    assert report.optimal_cost_ratio == pytest.approx(run.cost / optimum, rel=5e-4)
    assert report.baselines["no_preview"].optimal_cost_ratio == pytest.approx(
        blind.cost / optimum, rel=5e-4
    )
    assert "too short" not in str(report) and "controller, no preview" in str(report)
    assert len(plot_cost_ratios(report, relative_to="optimum").ax_.get_yticks()) == 3
    axes = plot_trajectories(run, parameters=True).ax_
    np.testing.assert_array_equal(axes[2, 0].lines[0].get_ydata(), run.parameters[:, 0])


def test_the_report_estimates_what_a_short_window_costs():
    problem, signal = arm(2), steps(0.0, 0.2, -0.1, 0.1)
    report = evaluate(
        problem, lqr_controller(problem), starts=[0, 0], signals=signal, random_state=0
    )
    assert report.short_window_cost == pytest.approx(report.optimal_cost_ratio - 1, rel=0.1)
    assert "The window of 2 samples looks too short" in str(report)


@pytest.mark.slow
def test_a_linear_problem_needs_only_the_linear_law():
    with pytest.warns(sdreml.exceptions.OnlyLQRWarning, match="only LQR with preview"):
        result = learn_controller(
            cart(30), signals=[np.hstack([steps(0, 1, -1)] * 2)], random_state=0
        )
    assert result.converged and result.controller.preview == 30


@pytest.mark.slow
def test_the_learned_arm_is_near_the_optimum_that_knows_the_signal():
    law = learn_controller(ARM.problem(), random_state=0).controller
    signal, reference = steps(0.0, 0.9, -0.8, 0.3, each=20), WholeSignal(ARM, 120)
    (cost,), peaks = reference.closed_loop(law, [[0, 0]], [signal])
    assert cost < 1.01 * reference.optimum([0, 0], signal, [0.3, 0]) and peaks.max() < 5e-3
