import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from systems import REGRESSORS, fitted, states, varying

from sdreml import (
    ControlProblem,
    ValueFunctionRegressor,
    make_dataset,
    make_gradient_pipeline,
    simulate,
    solve_sdre,
)
from sdreml.metrics import control_r2_scorer, gradient_r2_scorer

PROBLEM = varying()
X, Y, GRAD = make_dataset(PROBLEM, 90, random_state=0)
MODEL = ValueFunctionRegressor(PROBLEM, epochs=3, width=8, random_state=0)
FOLDS = KFold(3, shuffle=True, random_state=0)


def expected_failures(estimator):
    reason = "Repeating a row changes the mini-batches and the validation split; a weight does not."
    return {"check_sample_weight_equivalence_on_dense_data": reason}


class AnyProblem:
    """Builds a problem to match the data of each scikit-learn check, whose sizes vary."""

    def _fit(self, X, y, grad_y, sample_weight):
        checked = clone(self).set_params(architecture="mlp", epochs=1)
        super(AnyProblem, checked)._fit(X, y, grad_y, sample_weight)
        n, m = checked.n_features_in_, checked.predict(X).size // len(checked.predict(X))
        self.problem = ControlProblem(-np.eye(n), np.ones((n, m)), 1, 1, (-200, 200))
        try:
            super()._fit(X, y, grad_y, sample_weight)
        finally:
            self.problem = None


class AnyValue(AnyProblem, REGRESSORS["value"]):
    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # a value is positive, and the checks' y is not
        return tags


class AnyFeedback(AnyProblem, REGRESSORS["control"]):
    pass


@pytest.mark.slow
@pytest.mark.filterwarnings("default::UserWarning")
@parametrize_with_checks(
    [kind(width=16, epochs=25) for kind in REGRESSORS.values()]
    + [kind(architecture="optimal", width=16, epochs=25) for kind in (AnyValue, AnyFeedback)],
    expected_failed_checks=expected_failures,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ["mlp", "sdre"])
@pytest.mark.parametrize("target", REGRESSORS)
def test_clone_and_pickle_with_a_problem_of_lambdas(target, architecture, tmp_path):
    model = fitted(PROBLEM, target, architecture=architecture, verbose=True, warm_start=True)
    joblib.dump(model, tmp_path / "model.joblib")
    data = make_dataset(PROBLEM, 100, target=target, random_state=0)
    copies = [
        pickle.loads(pickle.dumps(model)),
        joblib.load(tmp_path / "model.joblib"),
        clone(model).fit(*data),
    ]
    for copy in copies:
        assert_array_equal(copy.predict_control(X), model.predict_control(X))
        assert len(copy.fit(*data).history_) == 16


def test_feature_names():
    table = pd.DataFrame(X, columns=list("abc"))
    model = clone(MODEL).fit(table, Y, GRAD)
    assert model.feature_names_in_.tolist() == list("abc")
    with pytest.raises(ValueError, match="feature names"):
        model.predict_control(table[list("cba")])


def by_hand(score):
    return [
        score(clone(MODEL).fit(X[train], Y[train], GRAD[train]), test)
        for train, test in FOLDS.split(X)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("wrapper", ["none", "plain", "gradient"])
def test_gradient_reaches_each_fold(wrapper, routing, n_jobs):
    estimator, key, prefix = MODEL, "grad_y", ""
    if wrapper == "plain":
        estimator, prefix = Pipeline([("model", MODEL)]), "model__"
        key = key if routing else "model__grad_y"
    elif wrapper == "gradient":
        estimator, prefix = (
            make_gradient_pipeline(StandardScaler(), MODEL),
            "valuefunctionregressor__",
        )
    expected = by_hand(lambda model, test: model.score(X[test], Y[test]))
    options = {"cv": FOLDS, "n_jobs": n_jobs, "error_score": "raise"}
    with sklearn.config_context(enable_metadata_routing=routing):
        scores = cross_val_score(estimator, X, Y, params={key: GRAD}, **options)
        search = GridSearchCV(estimator, {f"{prefix}width": [8]}, **options).fit(
            X, Y, **{key: GRAD}
        )
    assert_allclose(scores, expected, rtol=1e-5)
    assert search.best_score_ == pytest.approx(np.mean(expected), rel=1e-5)
    assert_allclose(search.predict(X), clone(MODEL).fit(X, Y, GRAD).predict(X), rtol=1e-4)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_scorers_use_the_held_out_rows(n_jobs):
    scoring = {"gradient": gradient_r2_scorer, "control": control_r2_scorer, "value": "r2"}
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_validate(
            MODEL, X, Y, params={"grad_y": GRAD}, scoring=scoring, cv=FOLDS, n_jobs=n_jobs
        )
        search = GridSearchCV(MODEL, {}, scoring=gradient_r2_scorer, cv=FOLDS).fit(
            X, Y, grad_y=GRAD
        )
    for name, true in (("gradient", GRAD), ("control", solve_sdre(PROBLEM, X).control)):

        def score(model, test, name=name, true=true):
            predicted = getattr(model, f"predict_{name}")(X[test])
            return r2_score(true[test], predicted, multioutput="variance_weighted")

        assert_allclose(found[f"test_{name}"], by_hand(score), rtol=1e-5)
    assert search.best_score_ == pytest.approx(found["test_gradient"].mean(), rel=1e-5)


def test_control_scorer_clips_the_labels_too():
    problem = varying(control_bounds=(-0.5, 1))
    model, points = fitted(problem, "control"), states(problem)
    true = solve_sdre(problem, points).control
    expected = r2_score(
        true.clip(-0.5, 1), model.predict_control(points), multioutput="variance_weighted"
    )
    assert control_r2_scorer(model, points, true) == pytest.approx(expected)


def test_mistakes_in_cross_validation_raise():
    with pytest.raises(ValueError, match="grad_y must have shape"):
        cross_val_score(MODEL, X, Y, params={"grad_y": GRAD[:-1]}, error_score="raise")
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        cross_val_score(
            MODEL, X, Y, params={"grad_y": GRAD}, scoring=gradient_r2_scorer, error_score="raise"
        )


def test_wrappers_that_preserve_the_coordinates_are_unwrapped():
    search = GridSearchCV(MODEL, {}, cv=2).fit(X, Y, grad_y=GRAD)
    model = search.best_estimator_
    assert simulate(PROBLEM, search, X[0], 0.1).cost == simulate(PROBLEM, model, X[0], 0.1).cost
    bare = Pipeline([("nothing", "passthrough"), ("model", model)])
    assert gradient_r2_scorer(bare, X, Y, GRAD) == gradient_r2_scorer(model, X, Y, GRAD)
    with pytest.raises(TypeError, match="make_gradient_pipeline"):
        gradient_r2_scorer(bare.set_params(nothing=StandardScaler().fit(X)), X, Y, GRAD)
