"""Labels, models and exports of sampled problems."""

import shutil
import subprocess

import numpy as np
import onnxruntime
import pytest
from numpy.testing import assert_allclose
from sklearn.preprocessing import StandardScaler
from systems import differences

import sdreml
from sdreml import (
    ControlProblem,
    FeedbackRegressor,
    ValueFunctionRegressor,
    learn_controller,
    lqr_controller,
    make_dataset,
    problems,
    solve_optimal,
)

PROBLEM = problems.cubic_oscillator(domain=(-1, 1), control_bounds=(-3, 3)).sampled(
    0.1, delay=0.1, move_bounds=(-0.8, 0.6)
)
ROWS = np.random.default_rng(0).uniform(-1, 1, (40, 3))


@pytest.fixture(scope="module")
def data():
    options = {"labels": "optimal", "target": "control", "random_state": 0}
    return make_dataset(PROBLEM, 200, starts=[[0.5, 0.5], [-0.3, 0.2]], **options)


@pytest.fixture(scope="module")
def model(data):
    return FeedbackRegressor(PROBLEM, width=8, epochs=10, random_state=0).fit(*data)


def test_labels_are_optimal_with_true_derivatives(data):
    X, U, slopes = data
    assert X.shape == (200, 3) and slopes.shape == (200, 1, 3) and X[0].tolist() == [0.5, 0.5, 0]
    rows = [0, 3, 8, 20, 26]

    def first_input(initial_states):
        return solve_optimal(PROBLEM, initial_states, random_state=0).u[:, 0]

    assert_allclose(U[rows], first_input(X[rows]), atol=3e-3)
    assert_allclose(slopes[rows], differences(first_input, X[rows], 1e-2), atol=0.1)
    assert_allclose(slopes[0], [[0, 0, 1]], atol=1e-9)


def test_the_law_linearises_to_the_discrete_lqr(model):
    law, near = lqr_controller(PROBLEM), 1e-6 * ROWS
    assert_allclose(model.predict(near), law(near[:, :2], previous=near[:, 2]), atol=1e-10)
    assert_allclose(model.predict_gradient(ROWS), differences(model.predict, ROWS), atol=1e-5)


def test_every_form_of_the_law_satisfies_the_rate_limit(model, data, tmp_path):
    x, previous, expected = ROWS[:, :2], ROWS[:, 2:], model.predict_control(ROWS)
    assert_allclose([(expected - previous).min(), (expected - previous).max()], [-0.8, 0.6])
    sdreml.save(model, tmp_path / "model")
    assert sdreml.load(tmp_path / "model").problem == PROBLEM != PROBLEM.sampled(0.1)
    controller = sdreml.load_controller(tmp_path / "model")
    assert controller.inputs == ("x", "previous") and controller.sample_time == 0.1
    session = onnxruntime.InferenceSession(sdreml.export_onnx(controller, tmp_path / "law.onnx"))
    system = controller.to_control()
    results = [
        controller(x, previous=previous),
        session.run(["u"], {"x": np.float32(x), "previous": np.float32(previous)})[0],
        [system.output(0, [], row) for row in ROWS],
    ]
    results += [controller.compile()(x, previous=previous)] if shutil.which("cc") else []
    assert_allclose(results, [expected] * len(results), atol=1e-5)
    assert system.dt == 0.1
    header = sdreml.export_c(controller, tmp_path)[0].read_text()
    assert (
        "(const float *x, const float *previous, float *u)" in header
        and "exactly 0.1 after" in header
    )

    plain = FeedbackRegressor(PROBLEM, architecture="mlp", width=8, epochs=2)
    pipeline = sdreml.make_gradient_pipeline(StandardScaler(), plain).fit(*data)
    changes = pipeline.to_controller()(x, previous=previous) - previous
    assert_allclose(changes + previous, pipeline.predict_control(ROWS), atol=1e-9)
    assert changes.min() >= -0.8 - 1e-12 and changes.max() <= 0.6 + 1e-12


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="needs the compiler for ARM")
def test_it_compiles_for_a_cortex_m4(model, tmp_path):
    _, source = sdreml.export_c(model, tmp_path)
    target = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-std=c99"]
    strict = ["-O2", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]
    subprocess.run(["arm-none-eabi-gcc", *target, *strict, "-c", source], cwd=tmp_path, check=True)
    assert (tmp_path / "controller.o").stat().st_size > 0


def test_tuning(data):
    study = sdreml.tune(FeedbackRegressor(PROBLEM, epochs=3), *data, n_trials=2, random_state=0)
    assert study.best_estimator.to_controller().reads_previous


def test_a_value_model_learns_v_and_gives_no_control(tmp_path):
    X, V, gradient = make_dataset(
        PROBLEM, 200, labels="optimal", on_failure="resample", random_state=0
    )
    assert_allclose(V[[5, 30]], solve_optimal(PROBLEM, X[[5, 30]]).cost, rtol=2e-3)
    model = ValueFunctionRegressor(PROBLEM, epochs=60, random_state=0).fit(X, V, gradient)
    assert model.score(X, V) > 0.98
    sdreml.save(model, tmp_path / "model")
    for refused in (lambda: model.predict_control(X), model.to_controller):
        with pytest.raises(ValueError, match="is sampled.*FeedbackRegressor"):
            refused()
    with pytest.raises(ValueError, match="is sampled"):
        ValueFunctionRegressor(PROBLEM, architecture="sdre").fit(X, V)


@pytest.mark.slow
def test_a_family_with_an_angle_and_a_constraint():
    family = ControlProblem.from_ode(
        lambda x, u, p: [x[1], np.sin(x[0]) + u[0]],
        1,
        1,
        ([-1.5, -1], [1.5, 1]),
        parameters=(-0.5, 0.5),
        equilibrium=lambda p: [p[0], 0],
        periodic=[0],
        constraints=lambda x, u: x[1] ** 2 - 4,
    ).sampled(0.2, delay=0.1, move_weight=0.1)
    data = make_dataset(family, 100, labels="optimal", target="control", random_state=0)
    model = FeedbackRegressor(family, width=8, epochs=3, random_state=0).fit(*data)
    controller, held = model.to_controller(self_contained=True), -np.sin(0.3)
    assert controller.inputs == ("x", "p", "previous")
    assert controller([0.3 + 2 * np.pi, 0], [0.3], previous=held) == pytest.approx(held)
    X = data[0]
    assert_allclose(controller(X[:, :2], X[:, 3:], X[:, 2:3]), model.predict(X), atol=1e-9)
    one, other = solve_optimal(family, [1, 0, 0.3]).cost, solve_optimal(family.at(0.3), [1, 0]).cost
    assert one == pytest.approx(other, rel=5e-4)
    run = sdreml.simulate(family, controller, [1, 0], 15, parameters=[0.3])
    report = sdreml.evaluate(family, controller, starts=[[1, 0, 0.3]])
    assert report.optimal_cost_ratio == pytest.approx(run.cost / one, rel=1e-3)


@pytest.mark.slow
def test_learning_beats_the_discrete_lqr():
    problem = problems.cubic_oscillator(domain=(-1.2, 1.2)).sampled(0.2, delay=0.2)
    result = learn_controller(problem, tolerance=0.01, random_state=0)
    report = result.evaluation
    assert (
        result.converged
        and report.optimal_cost_ratio < 1.002
        and report.worst_optimal_cost_ratio < 1.05
    )
    assert report.baselines["lqr"].worst_optimal_cost_ratio > 1.2
