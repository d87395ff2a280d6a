"""Tests of architecture="sdre"."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from systems import REGRESSORS, differences, fitted, linear, pendulum, states, varying

from sdreml import ControlProblem, FeedbackRegressor, evaluate, make_dataset, problems, solve_sdre
from sdreml._utils.scores import pooled_r2

targets = pytest.mark.parametrize("target", ["value", "control"])
readings = pytest.mark.parametrize("features", ["coefficients", "state"])


def control_r2(problem, model):
    X = states(problem, 300)
    return pooled_r2(solve_sdre(problem, X).control, model.predict_control(X))


@targets
@readings
def test_linearization_is_lqrs_for_any_weights(target, features):
    problem = varying()
    model, (xe, ue) = fitted(problem, target, features=features), problem.equilibrium
    X, generator = states(problem), torch.Generator().manual_seed(0)
    trained = model.predict_control(X)
    for weight in model.net_.module_.parameters():
        weight.data.normal_(generator=generator)
    assert np.abs(model.predict_control(X) - trained).max() > 0.1
    for law in (model.predict_control, model.to_controller()):
        assert_allclose(law(xe[None]), [ue], atol=1e-14)
        assert_allclose(
            differences(law, xe[None], 1e-6)[0], -solve_sdre(problem, xe).gain, atol=1e-6
        )


@targets
@readings
def test_linear_problem_is_exact(target, features):
    for problem in (
        linear(),
        ControlProblem.from_dynamics(
            lambda x: [x[1], 0.3 * x[0] - x[1] / 7], [0, 1], 1, 1, (-1, 1)
        ),
    ):
        model = fitted(problem, target, features=features, epochs="auto")
        X = 2 * states(problem)
        assert_allclose(model.predict_control(X), solve_sdre(problem, X).control, atol=1e-8)
        assert model.to_controller().inputs == ("x",)


@pytest.mark.slow
@targets
@readings
def test_learns_with_every_coefficient_varying(target, features):
    problem = varying()
    model = fitted(problem, target, 500, features=features, epochs=100, width=48)
    assert control_r2(problem, model) > 0.999
    X, (xe, ue) = states(problem), problem.equilibrium
    product = np.einsum("k...j,kj->k...", model.predict_gradient(X), X - xe)
    assert_allclose(product, 2 * model.predict(X) if target == "value" else model.predict(X) - ue)


@pytest.mark.slow
@targets
def test_learns_without_gradient_labels(target):
    problem = problems.cubic_oscillator()
    X, y, _ = make_dataset(problem, 400, target=target, random_state=0)
    model = REGRESSORS[target](problem, epochs=100, random_state=0).fit(X, y)
    X, y, _ = make_dataset(problem, 200, target=target, random_state=1)
    assert model.score(X, y) > 0.999


@pytest.mark.slow
@targets
def test_defaults_control_a_pendulum(target):
    problem = pendulum(control_bounds=(-6, 15))
    model = REGRESSORS[target](problem, random_state=0).fit(
        *make_dataset(problem, 300, target=target, random_state=0)
    )
    result = evaluate(problem, model, n_samples=200, n_trajectories=8, random_state=0)
    assert result.control_r2 > 0.9999 and result.worst_cost_ratio < 1.01
    control = model.predict_control(states(problem, 200))
    assert (control.min(), control.max()) == (-6, 15)


@targets
def test_units_do_not_matter(target):
    units, base = np.array([1e-4, 1e3]), problems.van_der_pol()
    problem = ControlProblem(
        lambda z: units[:, None] * base.coefficients(z / units)[0] / units,
        *(units * [0, 1e-5], np.diag(0.5e8 / units**2), 2e-2, (-3 * units, 3 * units)),
    )
    plain, scaled = (
        fitted(p, target, epochs=20).predict_control(states(p)) for p in (base, problem)
    )
    assert_allclose(1e-5 * scaled, plain, atol=0.02 * np.abs(plain).max())


@pytest.mark.slow
@pytest.mark.parametrize(("features", "floor"), [("coefficients", 0.995), ("state", 0.99)])
def test_many_states(features, floor):
    problem = problems.allen_cahn(21)
    model = fitted(problem, "control", 400, features=features, epochs=100, width=48)
    assert control_r2(problem, model) > floor


@pytest.mark.slow
def test_very_many_entries_are_compressed():
    problem = problems.cucker_smale(30)
    model = fitted(problem, "control", 350, epochs=2)
    assert model._model.architecture.whitening.shape == (30 * 31 // 2, 256)
    assert control_r2(problem, model) > 0.999
    X = states(problem)
    assert_allclose(model.to_controller()(X), model.predict_control(X), atol=1e-5)


def test_gain_ignores_states_that_the_coefficients_do_not_depend_on():
    model = fitted(problems.cart_pole(), "control")
    gains = model.predict_gradient([[0, 0.5, 0, 1], [100, 0.5, -50, 1]])
    assert_allclose(gains[0], gains[1], rtol=1e-13)


def test_auto_choices():
    assert fitted(problems.allen_cahn(11), "control").to_controller().inputs == ("x", "A")
    assert fitted(problems.allen_cahn(10), "control").to_controller().inputs == ("x",)
    factorized = ControlProblem.from_dynamics(lambda x: -(x**3), np.eye(11), 1, 1, (-1, 1))
    assert fitted(factorized, "control", 30).to_controller().inputs == ("x",)


@targets
@pytest.mark.parametrize("problem", [problems.allen_cahn(11), problems.rigid_body(), varying("B")])
def test_exact_labels_warn_and_suggest_mlp(problem, target):
    data = make_dataset(problem, 300, target=target, gradient="exact", random_state=0)
    with pytest.warns(UserWarning, match='frozen labels.*architecture="mlp"'):
        REGRESSORS[target](problem, epochs=1).fit(*data)


def test_value_labels_do_not_fit_a_feedback_model():
    with pytest.raises(ValueError, match='target="control"'):
        FeedbackRegressor(varying()).fit(*make_dataset(varying(), 20))


def test_controller_is_a_snapshot():
    problem = varying()
    model, X = fitted(problem, "control", warm_start=True), states(problem)
    controller = model.to_controller()
    before = controller(X)
    model.fit(*make_dataset(problem, 100, target="control", random_state=5))
    assert_array_equal(controller(X), before)
    assert not np.allclose(model.to_controller()(X), before)
