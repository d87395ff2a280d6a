import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import preprocessing as prep
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from systems import REGRESSORS, differences, smooth_data, states, varying

from sdreml import ValueFunctionRegressor, evaluate, make_dataset, make_gradient_pipeline, simulate

X, Y, GRAD = smooth_data()
SMALL = {"width": 16, "epochs": 5, "random_state": 0}
CHAINS = {
    "none": [],
    "standard": [prep.StandardScaler()],
    "min-max": [prep.MinMaxScaler(), "passthrough"],
    "robust": [prep.RobustScaler(), prep.MaxAbsScaler()],
    "whitened": [prep.StandardScaler(), PCA(whiten=True)],
    "nested": [make_pipeline(PCA(), prep.MinMaxScaler((-2, 5)))],
}


@pytest.mark.slow
@pytest.mark.parametrize("chain", CHAINS)
def test_chain_rule(chain):
    # The gradient can be learned in the scaled coordinates only if its labels were transformed.
    model = ValueFunctionRegressor(**{**SMALL, "optimizer": "lbfgs", "epochs": 10, "mu_value": 0})
    pipeline = clone(make_gradient_pipeline(*CHAINS[chain], model)).fit(X, Y, GRAD)
    assert pipeline.score(X, Y) > 0.995
    assert_allclose(pipeline.predict_gradient(X), differences(pipeline.predict, X), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("target", REGRESSORS)
@pytest.mark.parametrize(
    ("architecture", "has_problem"), [("sdre", True), ("mlp", True), ("mlp", False)]
)
def test_predictions_are_in_the_original_coordinates(target, architecture, has_problem):
    problem = varying(control_bounds=(-4, 4))
    data = make_dataset(problem, 300, target=target, random_state=0)
    options = {**SMALL, "epochs": 40, "learning_rate": 0.03, "architecture": architecture}
    model = REGRESSORS[target](problem if has_problem else None, **options)
    pipeline = make_gradient_pipeline(prep.MinMaxScaler(), PCA(), model).fit(*data)
    assert pipeline[-1].problem is model.problem

    points = states(problem)
    expected = pipeline.predict(points)
    if target == "value":
        expected = problem.control_from_gradient(points, pipeline.predict_gradient(points))
    assert_allclose(pipeline.to_controller(problem)(points), expected.clip(-4, 4), atol=1e-6)
    if has_problem:
        assert_allclose(pipeline.predict_control(points), expected.clip(-4, 4), atol=1e-9)
    assert_allclose(simulate(problem, pipeline, points[0], 0.1).u[0], expected[0].clip(-4, 4))
    assert (
        evaluate(problem, pipeline, n_samples=100, n_trajectories=1, random_state=0).control_r2
        > 0.8
    )


def test_data_frames_and_both_spellings_of_grad_y():
    pipeline = make_gradient_pipeline(prep.StandardScaler(), PCA(), ValueFunctionRegressor(**SMALL))
    expected = clone(pipeline).fit(X, Y, GRAD).predict_gradient(X)
    table = pd.DataFrame(X, columns=["angle", "heat"])
    pipeline[0].set_output(transform="pandas")
    pipeline.fit(table, Y, valuefunctionregressor__grad_y=GRAD)
    assert_allclose(pipeline.predict_gradient(table), expected, rtol=1e-4)


@pytest.mark.parametrize(
    "step",
    [
        PCA(1),
        prep.PolynomialFeatures(),
        prep.Normalizer(),
        prep.PowerTransformer(),
        prep.MinMaxScaler(clip=True),
        prep.QuantileTransformer(n_quantiles=10),
        prep.FunctionTransformer(np.log),
        prep.FunctionTransformer(lambda X: X[:, [0, 0]]),
    ],
)
def test_other_steps_are_refused_by_name(step):
    pipeline = make_gradient_pipeline(step, ValueFunctionRegressor(**SMALL))
    with pytest.raises(ValueError, match=f"step '{type(step).__name__.lower()}'"):
        pipeline.fit(X + 2, Y, GRAD)
    with pytest.raises(NotFittedError):
        pipeline.predict_gradient(X)


def test_last_step_must_take_gradients():
    with pytest.raises(TypeError, match="'ridge'.*grad_y"):
        make_gradient_pipeline(prep.StandardScaler(), Ridge()).fit(X, Y, GRAD)


def test_failed_refit_keeps_the_old_pipeline():
    pipeline = make_gradient_pipeline(prep.StandardScaler(), ValueFunctionRegressor(**SMALL))
    before = pipeline.fit(X, Y, GRAD).predict_gradient(X)
    with pytest.raises(ValueError, match="grad_y"):
        pipeline.fit(5 * X, Y, GRAD[1:])
    assert_array_equal(pipeline.predict_gradient(X), before)


@pytest.mark.parametrize("architecture", ["sdre", "mlp"])
def test_last_step_takes_the_output_of_the_others(architecture):
    problem = varying()
    model = ValueFunctionRegressor(problem, architecture=architecture, **SMALL)
    pipeline = make_gradient_pipeline(prep.StandardScaler(), PCA(), model)
    pipeline.fit(*make_dataset(problem, 100, random_state=0))
    points, last = states(problem), pipeline[-1]
    Z = pipeline[:-1].transform(points)
    assert_allclose(last.predict(Z), pipeline.predict(points))
    assert_allclose(last.predict_control(Z), pipeline.predict_control(points))
    assert_allclose(last.to_controller()(points), pipeline.predict_control(points), atol=1e-5)
    dZ_dX = differences(pipeline[:-1].transform, points)[0]
    assert_allclose(last.predict_gradient(Z) @ dZ_dX, pipeline.predict_gradient(points), rtol=1e-6)


def test_steps_do_not_change_an_anchored_model():
    problem = varying()
    data, model = (
        make_dataset(problem, 100, random_state=0),
        ValueFunctionRegressor(problem, **SMALL),
    )
    pipeline = make_gradient_pipeline(prep.StandardScaler(), clone(model)).fit(*data)
    assert_array_equal(pipeline.predict(data[0]), model.fit(*data).predict(data[0]))


@pytest.mark.parametrize("step", [prep.StandardScaler, prep.MinMaxScaler, PCA])
@pytest.mark.parametrize("form", [np.array, pd.DataFrame])
def test_steps_that_work_in_place(step, form):
    data = form(X.copy())
    found, expected = (
        make_gradient_pipeline(step(copy=copy), ValueFunctionRegressor(**SMALL)).fit(data, Y, GRAD)
        for copy in (False, True)
    )
    assert_allclose(found.predict(data), expected.predict(data), rtol=1e-4)
    assert_allclose(found.predict_gradient(data), expected.predict_gradient(data), rtol=1e-4)
    assert_array_equal(data, X)


def test_routing_requests_are_followed():
    weights = np.linspace(0.1, 2, len(X)) * (1 + (X[:, 0] > 0))
    expected = make_gradient_pipeline(prep.StandardScaler(), ValueFunctionRegressor(**SMALL))
    expected.fit(X, Y, GRAD, standardscaler__sample_weight=weights)
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = prep.StandardScaler().set_fit_request(sample_weight=True)
        model = ValueFunctionRegressor(**SMALL).set_fit_request(grad_y="dV", sample_weight=False)
        pipeline = make_gradient_pipeline(scaler, model).fit(X, Y, sample_weight=weights, dV=GRAD)
        assert_allclose(pipeline[0].mean_, np.average(X, axis=0, weights=weights))
        assert_array_equal(pipeline.predict(X), expected.predict(X))
        model.set_fit_request(grad_y=False)
        with pytest.raises(TypeError, match="grad_y"):
            pipeline.fit(X, Y, GRAD)
