"""Labels, callbacks and devices that occur in practice."""

import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.preprocessing import StandardScaler
from skorch.callbacks import Checkpoint, EpochScoring, LRScheduler
from systems import REGRESSORS, fitted, linear, pendulum, states, varying

from sdreml import (
    ControlProblem,
    evaluate,
    make_dataset,
    make_gradient_pipeline,
    problems,
    sdre_controller,
    simulate,
)

each_target = pytest.mark.parametrize("target", REGRESSORS)


def turning(x):
    return [[-1, x[0]], [-x[0], -1]]


EXPLAINED = {
    "K is constant": ControlProblem(
        lambda x: [[0, 1], [-1 - x[0] ** 2, 0]], [0, 1], [0, 1], 1, (-2, 2)
    ),
    "Π is constant": ControlProblem(turning, np.eye(2), 1, 1, (-2, 2)),
    "an input is idle": ControlProblem(
        lambda x: np.diag([x[0] ** 2, -1]), np.eye(2), [1, 0], 1, (-1, 1)
    ),
    "one block is linear": ControlProblem(
        lambda x: np.diag([x[0] ** 2, 1]), np.eye(2), 1, 1, (-1, 1)
    ),
}


@pytest.mark.slow
@each_target
@pytest.mark.parametrize("name", EXPLAINED)
@pytest.mark.parametrize("features", ["state", "coefficients"])
def test_labels_that_the_linear_part_fits_exactly(name, target, features):
    problem = EXPLAINED[name]
    model, X = fitted(problem, target, n_samples=200, epochs=25, features=features), states(problem)
    tolerance = (
        1e-6 if name == "Π is constant" or (name, target) == ("K is constant", "control") else 0.2
    )
    assert_allclose(model.predict_control(X), sdre_controller(problem)(X), atol=tolerance)


@pytest.mark.slow
@each_target
def test_to_controller_refuses_a_different_problem(target):
    model = fitted(pendulum(), target)
    X = states(pendulum())
    assert_array_equal(model.to_controller(pendulum())(X), model.to_controller()(X))
    limited = pendulum(control_bounds=(-9, 9))
    pipeline = make_gradient_pipeline(StandardScaler(), REGRESSORS[target](pendulum(), epochs=1))
    pipeline.fit(*make_dataset(pendulum(), 40, target=target, random_state=0))
    for owner in (model, pipeline):
        for other, name in [(limited, "control_bounds"), (linear(), "equilibrium")]:
            with pytest.raises(ValueError, match=f"problem differs.*{name}"):
                owner.to_controller(other)
    assert simulate(limited, model, X[0], 1).u.max() <= 9
    assert evaluate(limited, model, n_samples=10, n_trajectories=1, optimum=False).control_r2 > 0.9


@pytest.mark.parametrize("labels", ["sdre", "optimal"])
@pytest.mark.parametrize("parts", [2, 3])
@pytest.mark.parametrize(("target", "given"), [("control", "value"), ("value", "control")])
def test_labels_of_the_other_target_warn(labels, parts, target, given):
    problem = problems.cubic_oscillator()
    X, y, grad = make_dataset(problem, 200, labels=labels, target=given, random_state=0)
    with pytest.warns(UserWarning, match=f'target="{target}"') as caught:
        REGRESSORS[target](problem, epochs=5, random_state=0).fit(*(X, y.ravel(), grad)[:parts])
    assert "scaler" not in str(caught[0].message)


def test_warm_start_with_a_schedule():
    schedule = LRScheduler("StepLR", step_size=1, gamma=0.5)
    problem = varying()
    model = fitted(
        problem, "value", epochs=2, warm_start=True, learning_rate=0.01, callbacks=[schedule]
    )
    model.fit(*make_dataset(problem, 100, random_state=0))
    assert_allclose(model.history_[:, "event_lr"], [0.01, 0.005] * 2)


@pytest.mark.slow
@each_target
@pytest.mark.parametrize("architecture", ["mlp", "sdre", "optimal"])
@pytest.mark.parametrize("mu_gradient", [0, 1])
def test_epoch_scoring(target, architecture, mu_gradient):
    options = {"architecture": architecture, "mu_gradient": mu_gradient}
    model = fitted(varying(), target, callbacks=[EpochScoring("r2")], **options)
    assert len(set(model.history_[:, "r2"])) == 8 and max(model.history_[:, "r2"]) <= 1


def test_checkpoint_works_with_a_progress_bar(tmp_path):
    saver = Checkpoint(dirname=tmp_path, f_pickle="net.pkl", monitor=None)
    fitted(varying(), "value", callbacks=[saver], verbose=True)
    assert len(pickle.loads((tmp_path / "net.pkl").read_bytes()).history) == 8


@pytest.mark.parametrize("architecture", ["mlp", "sdre", "optimal"])
def test_torchs_default_device_does_not_matter(architecture):
    X = states(varying())
    expected = fitted(varying(), "value", architecture=architecture).predict_control(X)
    with torch.device("meta"):
        model = fitted(varying(), "value", architecture=architecture)
        assert_array_equal(model.predict_control(X), expected)
        assert_allclose(model.to_controller()(X), expected, atol=1e-6)
    assert {part.device.type for part in model.net_.module_.parameters()} == {"cpu"}
