"""Labels that are inconsistent after scaling get a warning, and consistent ones never do."""

import warnings
from functools import cache

import numpy as np
import pytest
from sklearn import preprocessing as prep
from sklearn.compose import TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from systems import REGRESSORS, fitted, pendulum, smooth_data, states, varying

from sdreml import ValueFunctionRegressor, make_dataset, problems

PROBLEMS = {
    "van_der_pol": problems.van_der_pol(),
    "pendulum": pendulum(),
    "varying": varying(),
    "cart_pole": problems.cart_pole(),
    "allen_cahn": problems.allen_cahn(21),
    "cucker_smale": problems.cucker_smale(8),
}
TINY = {"epochs": 1, "width": 2, "random_state": 0, "learning_rate": 1e-6}
ADVICE = "(?s)grad_y.*make_gradient_pipeline"
each_problem = pytest.mark.parametrize("name", PROBLEMS)
each_target = pytest.mark.parametrize("target", REGRESSORS)


@cache
def data(name, target, gradient="frozen"):
    return make_dataset(PROBLEMS[name], 300, target=target, gradient=gradient, random_state=0)


def warnings_of(model, *labels):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(*labels)
    return [str(warning.message) for warning in caught]


@pytest.mark.slow
@each_problem
@each_target
@pytest.mark.parametrize("step", [prep.StandardScaler(), prep.MinMaxScaler(), PCA(whiten=True)])
def test_plain_pipeline_warns(name, target, step):
    X, y, grad = data(name, target)
    for problem in (None, PROBLEMS[name]):
        pipeline = make_pipeline(step, REGRESSORS[target](problem, **TINY))
        with pytest.warns(UserWarning, match=ADVICE):
            pipeline.fit(X, y, **{f"{pipeline.steps[-1][0]}__grad_y": grad})


@each_problem
@pytest.mark.parametrize("gradient", ["frozen", "exact"])
def test_transformed_target_warns(name, gradient):
    if (name, gradient) == ("allen_cahn", "exact"):
        pytest.skip("In 21 dimensions, 300 samples are too sparse to check a rough gradient.")
    X, y, grad = data(name, "value", gradient)
    model = TransformedTargetRegressor(
        ValueFunctionRegressor(**TINY), transformer=prep.StandardScaler()
    )
    with pytest.warns(UserWarning, match=ADVICE):
        model.fit(X, 5 * y, grad_y=5 * grad)


@pytest.mark.parametrize("factor", [[1, 0.1], [3, 3], [-1, 1]])
def test_true_gradients_in_other_units_warn(factor):
    X, y, grad = smooth_data()
    with pytest.warns(UserWarning, match=ADVICE):
        ValueFunctionRegressor(**TINY).fit(X * factor, y, grad)


@pytest.mark.slow
@each_problem
@each_target
@pytest.mark.parametrize("gradient", ["frozen", "exact"])
def test_consistent_labels_pass_with_noise_and_with_chain_rule_scaling(name, target, gradient):
    X, y, grad = data(name, target, gradient)
    rng = np.random.default_rng(0)
    options = {**TINY, "architecture": "auto" if gradient == "frozen" else "mlp"}
    for level in (0, 0.01, 0.1, 0.3):
        for count in (15, 60, 300):
            additive = [
                a[:count] + level * a.std() * rng.normal(size=a[:count].shape) for a in (y, grad)
            ]
            relative = [a[:count] * rng.normal(1, level, a[:count].shape) for a in (y, grad)]
            for labels in (additive, relative):
                for problem in (None, PROBLEMS[name]):
                    model = REGRESSORS[target](problem, **options)
                    assert not warnings_of(model, X[:count], *labels), (level, count, problem)
    scaled = (X - X.mean(axis=0)) / X.std(axis=0), y, grad * X.std(axis=0)
    assert not warnings_of(REGRESSORS[target](**TINY), *scaled)


@pytest.mark.parametrize("n", [1, 2, 5, 30])
@pytest.mark.parametrize(
    ("f", "slope"),
    [
        (lambda X: X**4, lambda X: 4 * X**3),
        (lambda X: np.sin(5 * X), lambda X: 5 * np.cos(5 * X)),
        (np.exp, np.exp),
        (np.abs, np.sign),
        (lambda X: 2 * X, lambda X: 0 * X + 2),
    ],
)
def test_other_functions_pass(f, slope, n):
    X = np.random.default_rng(0).uniform(-2, 2, (200, n))
    assert not warnings_of(ValueFunctionRegressor(**TINY), X, f(X).sum(axis=1), slope(X))


def test_wrong_coordinates_warn_without_gradient_labels():
    X, y, _ = data("van_der_pol", "value")
    model = ValueFunctionRegressor(PROBLEMS["van_der_pol"], **TINY)
    for wrong in (prep.scale(X), prep.minmax_scale(X), 100 * X):
        with pytest.warns(UserWarning, match="problem's coordinates"):
            model.fit(wrong, y)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 2), axis=-1).reshape(-1, 2)
    assert not warnings_of(model, grid, (grid**2).sum(axis=1))
    with pytest.warns(UserWarning, match="problem's coordinates"):
        fitted(pendulum(), "value").predict(np.degrees(states(pendulum())))
