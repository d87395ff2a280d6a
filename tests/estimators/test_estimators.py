import random

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import DataConversionWarning, NotFittedError
from sklearn.metrics import r2_score
from skorch import NeuralNet
from skorch.callbacks import Callback, EarlyStopping, EpochScoring, LRScheduler
from systems import differences, fitted, smooth_data, states, varying

from sdreml import FeedbackRegressor, ValueFunctionRegressor
from sdreml.estimators import GradientAugmentedLoss

X, Y, GRAD = smooth_data()
X_TEST, Y_TEST, GRAD_TEST = smooth_data(seed=1)


def small(kind=ValueFunctionRegressor, **options):
    return kind(**{"width": 16, "epochs": 5, "random_state": 0, **options})


def test_loss_matches_the_papers_formula():
    rng = np.random.default_rng(0)
    y, grad, weight = rng.normal(size=(5, 1)), rng.normal(size=(5, 2, 3)), rng.random(5)
    target = torch.tensor(y[:, 0]), torch.tensor(grad)
    prediction = torch.zeros(5, 1), torch.zeros(5, 2, 3)
    each = 0.1 * y[:, 0] ** 2 + 2 * (grad**2).sum(axis=(1, 2))
    loss = GradientAugmentedLoss(0.1, 2)
    assert_allclose(loss(prediction, target), each.mean())
    assert_allclose(loss(prediction, target, torch.tensor(weight)), (weight * each).mean())
    with pytest.raises(ValueError, match="grad_y has shape"):
        loss((prediction[0], torch.zeros(5, 3, 2)), target)


def test_loss_weights_apply_in_the_users_units():
    ratios = []
    for mu in ((1, 0.3), (0.5, 700)):
        options = {"optimizer": "lbfgs", "epochs": 1, "validation_fraction": 0}
        model = small(mu_value=mu[0], mu_gradient=mu[1], **options).fit(X, 50 * Y, 50 * GRAD)
        assert isinstance(model.net_, NeuralNet)
        assert isinstance(model.net_.criterion_, GradientAugmentedLoss)
        value = np.mean((model.predict(X) - 50 * Y) ** 2)
        slope = np.mean(((model.predict_gradient(X) - 50 * GRAD) ** 2).sum(axis=1))
        logged = model.history_[-1, "train_loss"] * model._model.architecture.label_scale**2
        ratios.append(logged / (mu[0] * value + mu[1] * slope))
    assert_allclose(ratios, 1, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"epochs": 150, "learning_rate": 0.02},
        {"optimizer": "lbfgs", "epochs": 10},
        {"optimizer": "lbfgs", "epochs": 40, "batch_size": 60},
        {"optimizer": "lbfgs", "epochs": 10, "mu_value": 0},
    ],
)
def test_learns_value_and_gradient(options):
    model = small(**options).fit(X, Y, GRAD)
    assert model.score(X_TEST, Y_TEST) > 0.99
    assert (
        r2_score(GRAD_TEST, model.predict_gradient(X_TEST), multioutput="variance_weighted") > 0.99
    )


def test_gradient_labels_help_when_samples_are_few():
    few = X[:8], Y[:8], GRAD[:8]
    models = (small(optimizer="lbfgs", epochs=15, mu_gradient=mu).fit(*few) for mu in (1, 0))
    with_gradient, without = (1 - model.score(X_TEST, Y_TEST) for model in models)
    assert with_gradient < without / 3


@pytest.mark.slow
@pytest.mark.parametrize("activation", ["relu", "tanh", "silu", "softplus"])
@pytest.mark.parametrize("target", ["value", "control"])
def test_mlp_gradient_is_the_derivative_in_any_autograd_mode(target, activation):
    model = fitted(varying(), target, architecture="mlp", activation=activation)
    points = states(varying(), 5)
    expected = differences(model.predict, points, 1e-6)
    for mode in (torch.enable_grad, torch.no_grad, torch.inference_mode):
        with mode():
            assert_allclose(model.predict_gradient(points), expected, atol=1e-6)


def test_fit_works_in_inference_mode():
    with torch.inference_mode():
        model = small().fit(X, Y, GRAD)
    assert_array_equal(model.predict(X), small().fit(X, Y, GRAD).predict(X))


def test_all_input_types_give_the_same_model():
    def predictions(convert, *data):
        return small().fit(*map(convert, data)).predict(convert(data[0].astype(np.float32)))

    expected = predictions(np.asarray, X, Y, GRAD)
    assert expected.dtype == np.float64
    for convert in (
        np.float32,
        np.ndarray.tolist,
        np.asfortranarray,
        lambda a: pd.DataFrame(a).squeeze(),
    ):
        assert_array_equal(predictions(convert, X, Y, GRAD), expected)
    whole = [np.round(1000 * part) for part in (X, Y)]
    assert_array_equal(predictions(np.int64, *whole), predictions(np.asarray, *whole))
    with pytest.warns(DataConversionWarning):
        assert_array_equal(predictions(np.asarray, X, Y[:, None], GRAD), expected)


def test_feedback_keeps_the_shapes_it_was_given():
    flat, column = (
        small(FeedbackRegressor).fit(X, Y, GRAD),
        small(FeedbackRegressor).fit(X, Y[:, None], GRAD[:, None]),
    )
    assert_array_equal(flat.predict(X)[:, None], column.predict(X))
    assert_array_equal(flat.predict_gradient(X)[:, None], column.predict_gradient(X))
    assert flat.predict_control(X).shape == (200, 1)


def test_score_is_pooled():
    both, weight = np.c_[Y, 100 * X[:, 0]], np.arange(200.0)
    model = small(FeedbackRegressor).fit(X, both)
    expected = r2_score(
        both, model.predict(X), sample_weight=weight, multioutput="variance_weighted"
    )
    assert model.score(X, both, weight) == pytest.approx(expected)


def with_nan(array):
    return np.where(np.arange(array.size).reshape(array.shape) == 7, np.nan, array)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grad_y": GRAD.T}, "grad_y.*transposed"),
        ({"grad_y": GRAD[:-1]}, r"grad_y must have shape \(200, 2\); got \(199, 2\)"),
        ({"grad_y": with_nan(GRAD)}, r"grad_y contains NaN.*\[3, 1\]"),
        ({"y": with_nan(Y)}, "y contains NaN"),
        ({"y": GRAD}, "use FeedbackRegressor"),
        ({"sample_weight": -np.ones(200)}, "sample_weight must not be negative"),
    ],
)
def test_bad_labels_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        small().fit(**{"X": X, "y": Y, "grad_y": GRAD, **change})


@pytest.mark.parametrize(
    "bad",
    [
        *({"architecture": "sdre"}, {"architecture": "cnn"}, {"features": "all"}, {"n_layers": 0}),
        *({"width": 1.5}, {"activation": "gelu"}, {"epochs": 0}, {"batch_size": 0}),
        *({"optimizer": "sgd"}, {"learning_rate": -1}, {"mu_value": -1}, {"mu_gradient": np.nan}),
        *({"validation_fraction": 1}, {"device": "abacus"}, {"callbacks": print}, {"problem": 3}),
        {"early_stopping": True, "validation_fraction": 0},
        {"problem": varying()},
    ],
)
def test_bad_parameter_is_named(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        small(**bad).fit(X, Y, GRAD)


def test_missing_gradient():
    assert_array_equal(
        small().fit(X, Y).predict(X), small(mu_gradient=0).fit(X, Y, GRAD).predict(X)
    )
    with pytest.warns(UserWarning, match="no grad_y"):
        small(mu_gradient=7).fit(X, Y)
    with pytest.raises(ValueError, match="nothing to fit"):
        small(mu_value=0).fit(X, Y)
    with pytest.raises(ValueError, match="problem=None"):
        small().fit(X, Y).predict_control(X)


@pytest.mark.parametrize("rate", [30, 1e4, 1e12, 1e39])
@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_divergence_raises_and_leaves_no_model(rate, activation):
    model = small(learning_rate=rate, activation=activation)
    with pytest.raises(FloatingPointError, match="diverged.*learning_rate"):
        model.fit(X, Y, GRAD)
    with pytest.raises(NotFittedError):
        model.predict(X)


class Interrupt(Callback):
    def on_epoch_end(self, net, **kwargs):
        raise KeyboardInterrupt


@pytest.mark.parametrize("warm_start", [False, True])
def test_interrupt_propagates_and_preserves_the_old_model(warm_start):
    model = small(warm_start=warm_start).fit(X, Y, GRAD)
    before = model.predict(X)
    with pytest.raises(KeyboardInterrupt):
        model.set_params(callbacks=[Interrupt(), EarlyStopping()]).fit(X, -Y, -GRAD)
    assert_array_equal(model.predict(X), before)
    assert len(model.history_) == 5


def test_early_stopping_restores_the_best_weights():
    snapshots = []

    class Snapshot(Callback):
        def on_epoch_end(self, net, **kwargs):
            snapshots.append(model.predict(X))

    noise = np.random.default_rng(0).normal(size=40)
    options = {"optimizer": "lbfgs", "epochs": 200, "validation_fraction": 0.3, "patience": 4}
    model = small(early_stopping=True, callbacks=[Snapshot()], **options)
    model.fit(X[:40], Y[:40] + noise)
    best = np.argmin(model.history_[:, "valid_loss"])
    assert len(model.history_) == best + 5
    assert_array_equal(model.predict(X), snapshots[best])


def test_skorch_callbacks():
    callbacks = [
        EpochScoring("r2", lower_is_better=False),
        ("schedule", LRScheduler("StepLR", step_size=1, gamma=0.5)),
        EarlyStopping(patience=2, threshold=0.9),
    ]
    model = small(epochs=50, learning_rate=0.01, callbacks=callbacks).fit(X, Y, GRAD)
    assert_allclose(model.history_[:, "event_lr"], [0.01, 0.005, 0.0025])
    assert 0 < model.history_[-1, "r2"] < 1


def test_warm_start_continues():
    model = small(epochs=20, warm_start=True).fit(X, Y, GRAD)
    first = model.score(X_TEST, Y_TEST)
    assert model.fit(X, Y, GRAD).score(X_TEST, Y_TEST) > first
    losses = model.history_[:, "train_loss"]
    assert len(losses) == 40 and losses[20] < 1.1 * losses[19]
    with pytest.raises(ValueError, match="warm_start.*width"):
        model.set_params(width=8).fit(X, Y, GRAD)


def test_sample_weight():
    weight = np.repeat([1, 0], 100)
    dropped = small().fit(X, np.where(weight, Y, 1e6), GRAD, weight)
    assert_array_equal(dropped.predict(X), small().fit(X[:100], Y[:100], GRAD[:100]).predict(X))
    twice = np.vstack([X, X]), np.repeat([0.0, 1.0], 200)
    model = small(optimizer="lbfgs", validation_fraction=0)
    assert_allclose(model.fit(*twice, None, np.repeat([1, 3], 200)).predict(X), 0.75, atol=0.01)


def test_nothing_global_changes_and_nothing_prints(capsys):
    def snapshot():
        legacy = np.random.get_state()  # noqa: NPY002
        return (
            str(legacy),
            random.getstate(),
            torch.get_rng_state().tolist(),
            torch.get_num_threads(),
        )

    before = snapshot()
    first, second = (small(random_state=None).fit(X, Y, GRAD).predict(X) for _ in range(2))
    assert snapshot() == before and not np.allclose(first, second)
    assert capsys.readouterr() == ("", "")
    small(verbose=True).fit(X, Y, GRAD)
    assert "5/5" in capsys.readouterr().err
