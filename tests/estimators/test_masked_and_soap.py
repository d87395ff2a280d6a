import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.preprocessing import StandardScaler
from systems import fitted, pendulum, smooth_data, states

from sdreml import ValueFunctionRegressor, load, make_gradient_pipeline, save
from sdreml.metrics import gradient_r2_scorer


@pytest.mark.parametrize("in_pipeline", [False, True])
def test_masked_rows_of_grad_y_do_not_count(in_pipeline):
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
