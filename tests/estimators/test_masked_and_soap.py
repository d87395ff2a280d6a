import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.preprocessing import StandardScaler
from skorch.callbacks import Callback, Freezer, LRScheduler, Unfreezer
from systems import fitted, pendulum, smooth_data, states
from torch.optim.lr_scheduler import CyclicLR, OneCycleLR

from sdreml import ValueFunctionRegressor, load, make_gradient_pipeline, save
from sdreml.metrics import gradient_r2_scorer


@pytest.mark.slow
@pytest.mark.parametrize("in_pipeline", [False, True])
def test_masked_rows_of_grad_y_are_ignored(in_pipeline):
    X, y, grad = smooth_data()
    spoiled = grad.copy()
    spoiled[::2] = -spoiled[::2]
    spoiled[0] = np.nan
    masked = np.ma.masked_array(spoiled, np.arange(len(X))[:, None] % 2 * [1, 1] == 0)
    model = ValueFunctionRegressor(width=24, epochs=60, random_state=0)
    model = make_gradient_pipeline(StandardScaler(), model) if in_pipeline else model
    model.fit(X, y, grad_y=masked)
    assert gradient_r2_scorer(model, X, y, grad) > 0.95
    expected = gradient_r2_scorer(model, X[1::2], y[1::2], grad[1::2])
    assert gradient_r2_scorer(model, X, y, masked) == pytest.approx(expected)


def test_soap_fits_better_than_adam_in_as_many_steps():
    X, y, grad = smooth_data()
    misfit = {}
    for optimizer in ("adam", "soap"):
        model = ValueFunctionRegressor(width=16, epochs=30, optimizer=optimizer, random_state=0)
        misfit[optimizer] = 1 - model.fit(X, y, grad).score(X, y)
    assert misfit["soap"] < misfit["adam"] / 10


@pytest.mark.parametrize("architecture", ["sdre", "optimal"])
@pytest.mark.parametrize("target", ["value", "control"])
def test_soap_trains_every_network_and_is_saved(architecture, target, tmp_path):
    problem = pendulum()
    model = fitted(problem, target, architecture=architecture, optimizer="soap", epochs=20)
    assert model.history_[-1, "train_loss"] < 0.7 * model.history_[0, "train_loss"]
    save(model, tmp_path / "model")
    X = states(problem)
    assert_allclose(load(tmp_path / "model", problem).predict(X), model.predict(X))


class BiasesByEpoch(Callback):
    def on_epoch_end(self, net, **kwargs):
        net.history.record("biases", [bias.tolist() for bias in net.module_.biases])


@pytest.mark.parametrize("frozen", [0, 1])
@pytest.mark.parametrize("optimizer", ["adam", "soap", "lbfgs"])
def test_a_frozen_weight_is_constant_until_unfrozen(optimizer, frozen):
    name = f"biases.{frozen}"
    callbacks = [Freezer(name, at=2), Unfreezer(name, at=4), BiasesByEpoch()]
    model = ValueFunctionRegressor(
        width=8, n_layers=3, epochs=4, optimizer=optimizer, callbacks=callbacks, random_state=0
    )
    first, _, third, fourth = model.fit(*smooth_data()).history_[:, "biases"]
    assert first[frozen] == third[frozen] != fourth[frozen]
    assert first[1 - frozen] != third[1 - frozen]


@pytest.mark.parametrize(
    "options",
    [
        {"policy": CyclicLR, "base_lr": 1e-3, "max_lr": 1e-2, "step_size_up": 5},
        {"policy": OneCycleLR, "max_lr": 1e-2, "total_steps": 1000},
    ],
)
def test_soap_takes_schedules_that_cycle_the_momentum(options):
    callbacks = [LRScheduler(step_every="batch", base_momentum=0.7, max_momentum=0.8, **options)]
    model = ValueFunctionRegressor(
        width=8, epochs=10, optimizer="soap", callbacks=callbacks, random_state=0
    )
    losses = model.fit(*smooth_data()).history_[:, "train_loss"]
    assert losses[-1] < losses[0]
    assert 0.699 < model.net_.optimizer_.param_groups[0]["betas"][0] < 0.801
