"""Delays of several samples."""

import shutil
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from systems import differences

import sdreml
from sdreml import (
    ControlProblem,
    FeedbackRegressor,
    ValueFunctionRegressor,
    evaluate,
    learn_controller,
    lqr_controller,
    make_dataset,
    simulate,
    solve_optimal,
)

PERIOD = 0.05


def rate(x, u):
    return [x[1], -2 * np.sin(x[0]) - 0.2 * x[1] + u[0]]


@cache
def swing(delay=0.175, is_traced=True, **options):
    model = rate if is_traced else lambda x, u: rate(x, u) if x[0] < 1e9 else None
    return ControlProblem.from_ode(
        model,
        Q=[4, 0.2],
        R=0.1,
        domain=([-1.5, -0.6], [1.5, 0.6]),
        control_bounds=(-3, 3),
        state_bounds=[(None, None), (-1.2, 1.2)],
    ).sampled(PERIOD, delay=delay, **options)


@cache
def data():
    return make_dataset(swing(), 600, labels="optimal", target="control", random_state=0)


@cache
def model():
    return FeedbackRegressor(swing(), width=16, epochs=100, random_state=0).fit(*data())


def replay(x0, inputs, delay, n_pending):
    """Return the state at each sample and the cost, by SciPy. inputs[0] is the oldest pending."""
    arrivals = PERIOD * (np.arange(len(inputs)) - n_pending) + delay
    samples = PERIOD * np.arange(len(inputs) - n_pending)
    times = np.unique(np.r_[samples, arrivals[(arrivals > 0) & (arrivals < samples[-1])]].round(12))
    y, states = np.r_[x0, 0.0], {0.0: np.array(x0)}
    for begin, end in zip(times, times[1:]):
        u = inputs[np.searchsorted(arrivals, (begin + end) / 2) - 1]

        def both(t, y, u=u):
            return [*rate(y, u), 4 * y[0] ** 2 + 0.2 * y[1] ** 2 + 0.1 * u[0] ** 2]

        y = solve_ivp(both, (begin, end), y, rtol=1e-10, atol=1e-12).y[:, -1]
        states[end] = y[:2]
    return np.array([states[t] for t in samples.round(12)]), y[2]


@pytest.mark.parametrize(("delay", "count"), [(0.175, 4), (0.15, 3), (0.05 * 3, 3), (1.0, 20)])
def test_the_solution_obeys_the_delayed_model(delay, count):
    pending = np.random.default_rng(0).uniform(-0.5, 0.5, (count, 1))
    solution = solve_optimal(swing(delay), np.r_[0.7, 0.1, pending[:, 0]])
    x, cost = replay([0.7, 0.1], np.vstack([pending, solution.u]), delay, count)
    np.testing.assert_allclose(solution.x, x, atol=2e-4)
    assert solution.converged and solution.cost == pytest.approx(cost, rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"move_weight": 0.05}])
@pytest.mark.parametrize("delay", [0.15, 0.175])
def test_near_the_set_point_the_optimum_is_lqr_on_the_augmented_state(delay, options):
    problem = swing(delay, **options)
    z = 1e-3 * np.random.default_rng(1).normal(size=2 + int(np.ceil(delay / PERIOD - 1e-6)))
    solution, law = solve_optimal(problem, z), lqr_controller(problem)
    np.testing.assert_allclose(solution.u[0], law(z[:2], previous=z[2:, None]), rtol=2e-3)
    assert simulate(problem, law, z, 8, rtol=1e-9, atol=1e-13).cost == pytest.approx(
        solution.cost, rel=5e-4
    )


def test_inputs_on_their_way_can_make_a_state_infeasible():
    starts = [[0, 0.9, 3, 3, 3, 3], [0, 0.9, 0, 0, 0, 0], [0, 1.3, 0, 0, 0, 0]]
    status = solve_optimal(swing(), starts, on_failure="nan").status
    assert status.tolist() == ["locally_infeasible", "converged", "infeasible_start"]


@pytest.mark.slow
def test_labels_have_the_derivatives_by_the_state_and_by_each_input_on_its_way():
    problem, start = swing(), np.array([[0.3, 0.1, 0.2, -0.1, 0.1, 0.0]])
    for target, pick in (("control", lambda own: own.u[:, 0]), ("value", lambda own: own.cost)):
        X, y, grad = make_dataset(problem, 20, labels="optimal", target=target, starts=start)
        np.testing.assert_allclose(y[:6], pick(solve_optimal(problem, X[:6])), rtol=0.01, atol=5e-3)
        expected = differences(lambda Z, pick=pick: pick(solve_optimal(problem, Z)), start, 0.02)
        np.testing.assert_allclose(grad[:1], expected, rtol=0.03, atol=2e-3)
    assert ValueFunctionRegressor(problem, epochs=2).fit(X, y, grad).predict(X).shape == (20,)


@pytest.mark.slow
def test_the_model_is_a_small_network_behind_a_prediction():
    X, U, _ = data()
    assert model().net_.module_.head.shape[2] == 3 and model().score(X, U) > 0.98
    np.testing.assert_allclose(
        model().predict_gradient(X[:40:4]), differences(model().predict, X[:40:4], 1e-6), atol=1e-4
    )
    u = model().to_controller()(X[:, :2], previous=X[:, 2:, None])
    np.testing.assert_allclose(u, model().predict(X), atol=1e-6)


@pytest.mark.slow
def test_every_form_of_the_law_takes_the_inputs_on_their_way(tmp_path):
    runtime, law = pytest.importorskip("onnxruntime"), model().to_controller(safety_filter=True)
    X = data()[0][::30]
    x, previous = X[:, :2], X[:, 2:, None]
    u = law(x, previous=previous)
    sdreml.save(model(), tmp_path / "model.sdreml")
    loaded = sdreml.load(tmp_path / "model.sdreml", swing()).to_controller(safety_filter=True)
    np.testing.assert_allclose(loaded(x, previous=previous), u, atol=1e-9)
    sdreml.save(law, tmp_path / "law.sdreml")
    np.testing.assert_array_equal(
        sdreml.load_controller(tmp_path / "law.sdreml")(x, None, previous), u
    )
    session = runtime.InferenceSession(sdreml.export_onnx(law, tmp_path / "law.onnx"))
    (from_onnx,) = session.run(None, {"x": x.astype("f4"), "previous": previous.astype("f4")})
    np.testing.assert_allclose(from_onnx, u, atol=5e-3)
    np.testing.assert_allclose(law.to_control().output(0, [], X[0]), u[0], atol=1e-6)
    assert "N_PREVIOUS 4" in sdreml.export_c(law, tmp_path)[0].read_text()
    if shutil.which("cc"):
        np.testing.assert_allclose(law.compile()(x[1], previous=previous[1]), u[1], atol=5e-3)


@pytest.mark.parametrize("previous", [[0.0], np.zeros((3, 1)), np.zeros((2, 3, 1))])
def test_too_few_earlier_outputs_are_refused(previous):
    with pytest.raises(ValueError, match=r"last 4 outputs, oldest first, in shape \(4, 1\)"):
        lqr_controller(swing())([0, 0], previous=previous)


def test_delays_that_cannot_be_had_are_refused():
    with pytest.raises(ValueError, match="at most 200 samples"):
        swing(11.0)
    with pytest.raises(ValueError, match="whole number"):
        ControlProblem.from_map(lambda x, u: x + u, 1, 1, (-1, 1), sample_time=1, delay=2.5)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0.15, 0.175])
def test_the_filter_looks_beyond_the_delay(delay):
    problem = swing(delay)
    plain, filtered = (
        simulate(problem, lqr_controller(problem, safety_filter=flag), [1.5, 0], 3)
        for flag in (False, True)
    )
    assert plain.violations.max() > 0.3 and not filtered.violations.any()
    assert filtered.x[:, 1].min() < -1.19


def test_a_users_function_gets_its_outputs_oldest_first():
    seen = []

    def law(x, previous):
        seen.append(previous.copy())
        return [0.1 * len(seen)]

    run = simulate(swing(), law, [0, 0], 0.31, t_eval=[0.17, 0.18, 0.23])
    np.testing.assert_allclose(seen[5], [[0.2], [0.3], [0.4], [0.5]])
    np.testing.assert_allclose(run.u[:, 0], [0, 0.1, 0.2])


@pytest.mark.slow
def test_the_delay_margin_is_where_the_simulation_begins_to_grow():
    problem = swing()
    law = lqr_controller(problem)
    margin = evaluate(problem, law, starts=[[0.1, 0]], optimum=False).max_delay
    sizes = []
    for delay in (0.93 * margin, 1.07 * margin):
        run = simulate(problem, law, [1e-4, 0], 20, delay=delay, t_eval=np.linspace(0, 20, 401))
        sizes.append(np.abs(run.x[300:, 0]).max() / np.abs(run.x[100:200, 0]).max())
    assert sizes[0] < 1 < sizes[1]


@pytest.mark.slow
def test_an_untraced_model_gets_a_law_on_the_whole_row():
    problem = swing(0.1, is_traced=False)
    assert not problem.is_traced
    X, U, grad = make_dataset(problem, 60, labels="optimal", target="control", random_state=0)
    fitted = FeedbackRegressor(problem, width=8, epochs=5).fit(X, U, grad)
    with pytest.warns(UserWarning, match="does not enforce"):
        law = fitted.to_controller(safety_filter=True)
    np.testing.assert_allclose(law(X[:, :2], previous=X[:, 2:, None]), fitted.predict(X), atol=1e-6)


@pytest.mark.slow
def test_the_learner_converges_with_twenty_samples_of_delay():
    result = learn_controller(swing(1.0, move_bounds=(-1, 1)), random_state=0)
    assert result.converged and result.evaluation.optimal_cost_ratio < 1.003
