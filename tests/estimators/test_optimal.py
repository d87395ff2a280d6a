from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score
from sklearn.preprocessing import StandardScaler
from skorch.callbacks import Callback
from systems import REGRESSORS, braking, differences, linear, states, varying

import sdreml
from sdreml import lqr_controller, make_dataset, make_gradient_pipeline, problems
from sdreml.estimators import GradientAugmentedLoss
from sdreml.estimators._base import model_of

PROBLEM = varying(control_bounds=(-1, 1.5))
SMALL = {"width": 12, "epochs": 6, "random_state": 0}
each_target = pytest.mark.parametrize("target", REGRESSORS)


@cache
def data(target, problem=PROBLEM, count=400):
    return make_dataset(problem, count, labels="optimal", target=target, random_state=0)


def architecture(model):
    return model_of(model).structure.architecture


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "problem"), [("value", PROBLEM), ("control", PROBLEM), ("control", varying())]
)
@pytest.mark.parametrize("activation", ["silu", "relu", "tanh", "softplus"])
def test_gradient_export_and_linearization_hold_for_any_weights(target, problem, activation):
    model = REGRESSORS[target](problem, activation=activation, **SMALL).fit(*data(target, problem))
    with torch.no_grad():
        for weights in model.net_.module_.parameters():
            weights += torch.tensor(np.random.default_rng(0).normal(0, 0.2, weights.shape))
    X, equilibrium = states(problem), problem.equilibrium[0][None]
    assert_allclose(model.predict_gradient(X), differences(model.predict, X, 1e-7), atol=1e-5)
    assert_allclose(model.to_controller()(X), model.predict_control(X), atol=1e-9)
    assert_allclose(model.predict_control(equilibrium)[0], problem.equilibrium[1], atol=1e-12)
    slopes = (
        differences(law, equilibrium, 1e-7)
        for law in (model.predict_control, lqr_controller(problem))
    )
    assert_allclose(*slopes, atol=1e-5)


def test_the_linear_term_is_bounded_by_twice_the_limit():
    problem = braking(Q=[1e4, 1])
    model = REGRESSORS["control"](problem, **SMALL).fit(*data("control", problem, 100))
    X, architecture = states(problem, 200), model_of(model).architecture
    assert np.abs(lqr_controller(braking(Q=[1e4, 1], control_bounds=None))(X)).max() > 1000
    assert 3.9 < np.abs(architecture.linear_term(X)).max() < 4


@pytest.mark.slow
@each_target
def test_the_law_is_nearly_optimal_where_sdre_is_not(target):
    problem = problems.cubic_oscillator()
    model = REGRESSORS[target](problem, width=32, epochs=80, random_state=0)
    model.fit(*data(target, problem, 1000))
    report = sdreml.evaluate(problem, model, n_samples=50, n_trajectories=20, random_state=0)
    assert report.optimal_cost_ratio < 1.002 and report.worst_optimal_cost_ratio < 1.05
    assert report.baselines["sdre"].worst_optimal_cost_ratio > 1.05


@pytest.mark.slow
@each_target
@pytest.mark.parametrize("problem", [PROBLEM, problems.cart_pole()])
@pytest.mark.parametrize("parts", [2, 3])
def test_auto_distinguishes_sdre_labels_from_optimal_labels(target, problem, parts):
    model = REGRESSORS[target](problem, **{**SMALL, "epochs": 1})
    shuffled = np.random.default_rng(0).permutation(400)
    assert architecture(model.fit(*data(target, problem)[:parts])) == "optimal"
    assert (
        architecture(model.fit(*(part[shuffled] for part in data(target, problem)[:parts])))
        == "optimal"
    )
    X, y, grad = make_dataset(problem, 400, target=target, random_state=0)
    noisy = y * (1 + 0.02 * np.random.default_rng(0).normal(size=y.shape))
    for labels in (y, y.astype(np.float32), noisy):
        assert architecture(model.fit(*(X, labels, grad)[:parts])) == "sdre"


@each_target
def test_a_linear_problem_stays_lqr(target):
    model = REGRESSORS[target](linear(), architecture="optimal", **SMALL).fit(
        *data(target, linear())
    )
    X = states(linear())
    assert_allclose(model.predict_control(X), lqr_controller(linear())(X), atol=2e-3)


@pytest.mark.slow
@each_target
def test_cross_validation_tuning_saving_and_warm_start(target, tmp_path):
    X, y, grad = data(target)
    model = REGRESSORS[target](PROBLEM, **SMALL)
    assert cross_val_score(model, X, y, params={"grad_y": grad}, cv=2).mean() > 0.8
    pipeline = make_gradient_pipeline(StandardScaler(), model)
    best = sdreml.tune(
        pipeline, X, y, grad, n_trials=2, scoring="control", random_state=0
    ).best_estimator
    assert architecture(best[-1]) == "optimal"
    sdreml.save(best, tmp_path / "model")
    loaded = sdreml.load(tmp_path / "model", PROBLEM)
    assert_array_equal(loaded.predict_gradient(X), best.predict_gradient(X))
    loaded[-1].set_params(warm_start=True)
    assert len(loaded.fit(X, y, grad)[-1].history_) == 2 * len(best[-1].history_)


def test_tuning_holds_out_whole_trajectories():
    train, test = sdreml.make_objective(REGRESSORS["value"](PROBLEM), *data("value")).splits[0]
    assert len(test) == 80 and not set(train // 20) & set(test // 20)


def test_optimal_architecture_needs_a_problem():
    with pytest.raises(ValueError, match='architecture="optimal".*needs a problem'):
        REGRESSORS["value"](architecture="optimal").fit(*data("value"))


def test_pseudo_huber_loss():
    loss = GradientAugmentedLoss(2, 0, absolute_from=4)
    assert loss((torch.tensor([[3.0]]), None), (torch.zeros(1, 1), None)).item() == 2 * (5 - 4)


def test_small_networks_train_on_one_thread():
    seen = []

    class Spy(Callback):
        def on_epoch_end(self, net, **kwargs):
            seen.append(torch.get_num_threads())

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        REGRESSORS["value"](PROBLEM, callbacks=[Spy()], **SMALL).fit(*data("value"))
        assert set(seen) == {1} and torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
