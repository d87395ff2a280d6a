"""Economic problems through the regressors, the learner, the report, files, C and ONNX."""

import shutil
from functools import cache

import numpy as np
import onnxruntime
import pytest
from _economic import CASES
from numpy.testing import assert_allclose
from sklearn.preprocessing import StandardScaler

from sdreml import (
    ControlProblem,
    FeedbackRegressor,
    ValueFunctionRegressor,
    certify,
    evaluate,
    export_onnx,
    learn_controller,
    load,
    load_controller,
    lqr_controller,
    make_dataset,
    make_gradient_pipeline,
    plotting,
    save,
    simulate,
    tune,
)
from sdreml.learning._labels import beyond_active_limits
from sdreml.problems._problem import system_of

REGRESSORS = {"value": ValueFunctionRegressor, "control": FeedbackRegressor}


@cache
def first_order(is_family=False):
    """For the target p, u = p/2 − (√2 − 1)(x − p/2)."""
    return ControlProblem.from_ode(
        lambda x, u, p=None: [u[0] - x[0]],
        cost=lambda x, u, p=(2,): (x[0] - p[0]) ** 2 + u[0] ** 2,
        domain=(-1, 3),
        equilibrium="optimal",
        parameters=(1, 3) if is_family else None,
    )


@cache
def motor():
    return CASES["motor"].problem()


@pytest.mark.slow
@pytest.mark.parametrize("is_family", [False, True])
@pytest.mark.parametrize("target", REGRESSORS)
@pytest.mark.parametrize("architecture", ["auto", "mlp"])
def test_both_regressors_learn_the_closed_form(is_family, target, architecture, tmp_path):
    problem = first_order(is_family)
    X, y, grad = make_dataset(problem, 400, labels="optimal", target=target, random_state=0)
    epochs = 5 if architecture == "auto" else 150
    regressor = REGRESSORS[target](
        problem, architecture=architecture, width=16, epochs=epochs, random_state=0
    )
    model = make_gradient_pipeline(StandardScaler(), regressor).fit(X, y, grad)
    assert model.score(X, y) > 0.99
    save(model, tmp_path / "model.sdreml")
    assert_allclose(load(tmp_path / "model.sdreml", problem).predict(X), model.predict(X))

    x, half = X[:, :1], X[:, 1:] / 2 if is_family else 1.0
    expected = half - (np.sqrt(2) - 1) * (x - half)
    for controller in (model.to_controller(), load_controller(tmp_path / "model.sdreml")):
        errors = controller(x, X[:, 1:] if is_family else None) - expected
        assert np.sqrt(np.mean(errors**2)) < (0.003 if architecture == "auto" else 0.06)


def test_tune_takes_it():
    problem = first_order()
    data = make_dataset(problem, 200, labels="optimal", random_state=0)
    study = tune(ValueFunctionRegressor(problem, epochs=2), *data, n_trials=2, random_state=0)
    assert_allclose(study.best_estimator.to_controller()([2.0]), 2 - np.sqrt(2), atol=0.01)


def test_a_value_model_is_refused_where_it_gives_no_control():
    with pytest.raises(ValueError, match="FeedbackRegressor"):
        learn_controller(CASES["heater"].problem(), estimator=ValueFunctionRegressor())


@pytest.mark.slow
def test_the_report_compares_differences():
    """Under u = 1, the cost from x = 1 + e is e²/2 − 2e."""
    report = evaluate(first_order(), lambda x: [1.0], n_trajectories=6, search=True, random_state=0)
    e = report.starts[:, 0] - 1
    assert_allclose(report.optimal_costs, (np.sqrt(2) - 1) * e**2 - 2 * e, atol=2e-3)
    assert_allclose(report.excess_costs, (1.5 - np.sqrt(2)) * e**2, atol=2e-3)
    assert np.isnan(report.optimal_cost_ratio) and report.is_economic
    assert "median −" in str(report) and "above the optimum" in " ".join(report.notes)
    axes = plotting.plot_cost_ratios(report, relative_to="optimum").ax_
    assert "above the optimum" in np.ravel(axes)[0].get_xlabel()


def test_certify_takes_it():
    problem = first_order()
    assert certify(problem, lqr_controller(problem), random_state=0).domain_fraction == 1


@pytest.mark.slow
def test_the_learned_heater_saves_what_can_be_saved():
    problem = CASES["heater"].problem().sampled(0.1)
    result = learn_controller(problem, n_jobs=2, random_state=0)
    run = simulate(problem, result.controller, [70.0], 20, parameters=[2, 55])
    assert result.converged and run.violations.max() < 2e-3
    assert run.cost == pytest.approx(2 * -1.8603, rel=5e-3)
    assert_allclose([run.x[-1, 0], run.u[-1, 0]], [68, 0.65], rtol=1e-4)


@pytest.mark.slow
def test_exports_carry_the_map_of_steady_states(tmp_path):
    data = make_dataset(motor(), 100, labels="optimal", target="control", random_state=0)
    model = FeedbackRegressor(motor(), epochs=1, width=4, random_state=0).fit(*data)
    controller, p = model.to_controller(safety_filter=True), np.linspace(0, 2000, 41)[:, None]
    X, U = (np.array(own) for own in zip(*(motor().at(row).equilibrium for row in p[::4])))
    save(controller, tmp_path / "law.sdreml")
    session = onnxruntime.InferenceSession(export_onnx(controller, tmp_path / "law.onnx"))
    laws = [
        load_controller(tmp_path / "law.sdreml"),
        lambda x, p: session.run(None, {"x": x.astype("f"), "p": p.astype("f")})[0],
        *([controller.compile()] if shutil.which("cc") else []),
    ]
    for law in laws:
        assert_allclose(law(X, p[::4]), U, atol=0.2)
        assert_allclose(law(np.zeros((41, 2)), p), controller(np.zeros((41, 2)), p), atol=0.2)
    assert "fitted function of p" in str(
        evaluate(motor(), controller, n_trajectories=2, optimum=False, random_state=0)
    )


def test_a_label_on_the_voltage_disc_is_moved_straight_outward():
    rng, system = np.random.default_rng(0), system_of(motor())
    X = np.c_[rng.uniform(-3, 3, (20, 2)), np.full(20, 100.0)]
    angles, radii = rng.uniform(0, 7, 20), np.resize([323.3, 300.0], (20, 1))
    U = radii * np.c_[np.cos(angles), np.sin(angles)]
    moved = beyond_active_limits(system, X, U, distance=0.05)
    assert_allclose(moved[1::2], U[1::2])
    factors = moved[::2] / U[::2]
    assert_allclose(factors[:, 0], factors[:, 1])
    assert_allclose(factors, 1.05, atol=0.01)
