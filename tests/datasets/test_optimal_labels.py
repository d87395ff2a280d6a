import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import differences, linear, states, varying

from sdreml import ControlProblem, lqr_controller, make_dataset, problems, solve_optimal

OPTIMAL = {"labels": "optimal", "random_state": 0}
PROBLEMS = [varying("BQR"), varying("A", control_bounds=(-0.6, 1)), problems.cubic_oscillator()]


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("target", ["value", "control"])
def test_gradient_labels_match_finite_differences_of_separate_solves(problem, target):
    def solved(X):
        solution = solve_optimal(problem, X, random_state=0)
        return solution.cost if target == "value" else solution.u[:, 0]

    X, y, grad = (part[::9] for part in make_dataset(problem, 40, target=target, **OPTIMAL))
    assert_allclose(y, solved(X), rtol=2e-3, atol=2e-3)
    errors = np.abs(grad - differences(solved, X, step=0.01)).reshape(len(X), -1).max(axis=1)
    # A finite difference may straddle the point at which an input leaves saturation.
    n_exempt = int(problem.control_bounds is not None and target == "control")
    assert np.sort(errors)[-1 - n_exempt] <= 0.02 * np.abs(grad).max()


def test_a_saturated_input_has_zero_gradient():
    _, u, grad = make_dataset(PROBLEMS[1], 200, target="control", **OPTIMAL)
    at_limit = (u == -0.6) | (u == 1)
    assert 0 < at_limit.mean() < 1 and u.min() >= -0.6 and u.max() <= 1
    assert not grad[at_limit].any() and grad[~at_limit].any(axis=1).all()


def test_rows_of_a_trajectory_stay_together():
    X, V, grad = make_dataset(linear(), 110, **OPTIMAL)
    assert X.shape == grad.shape == (110, 2)
    assert (np.diff(V[:100].reshape(5, 20)) < 0).all()


@pytest.mark.parametrize("labels", ["optimal", "sdre"])
@pytest.mark.parametrize("count", [2, 30])
def test_given_initial_states_are_among_the_rows(labels, count):
    starts = states(linear(), count)
    X = make_dataset(linear(), 100, labels=labels, starts=starts, random_state=0)[0]
    assert len(X) == 100 and all((state == X).all(axis=1).any() for state in starts)


def test_initial_states_cover_the_costly_directions():
    # Diffusion quickly removes nearly all of an initial state drawn uniformly from the box.
    problem = problems.allen_cahn(24)
    X, V, _ = make_dataset(problem, 400, **OPTIMAL)
    even = make_dataset(problem, 400, sampling="uniform", **OPTIMAL)[1]
    assert np.abs(X[::20]).max() <= 2 and np.median(V[::20]) > 2 * np.median(even[::20])


def test_infeasible_initial_states_raise_or_are_resampled():
    problem = ControlProblem(1, 1, 1, 1, (-1.5, 1.5), control_bounds=(-1, 1))
    with pytest.raises(ValueError, match='No optimal trajectory.*on_failure="resample"'):
        make_dataset(problem, 200, **OPTIMAL)
    with pytest.warns(UserWarning, match="resampled"):
        X = make_dataset(problem, 200, on_failure="resample", **OPTIMAL)[0]
    assert len(X) == 200 and np.abs(X).max() < 1


def test_the_same_seed_gives_the_same_data_set():
    first, second = (make_dataset(varying(), 40, **OPTIMAL) for _ in range(2))
    assert_array_equal(first[2], second[2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": "best"}, "labels must be"),
        ({"labels": "optimal", "starts": np.ones((11, 2))}, "starts has 11 rows"),
        ({"guess": lqr_controller(linear())}, "guess serves"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        make_dataset(linear(), 10, **options)
