import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are
from systems import differences, states, varying

from sdreml import RiccatiError, problems, solve_sdre


@pytest.mark.parametrize(
    "factory", [problems.allen_cahn, problems.cucker_smale, problems.burgers, varying]
)
def test_labels_agree_with_scipy(factory):
    problem = factory()
    X, (xe, ue) = states(problem, 4), problem.equilibrium
    found = solve_sdre(problem, X)
    for i, (A, B, Q, R) in enumerate(zip(*problem.coefficients(X))):
        P, e = solve_continuous_are(A, B, Q, R), X[i] - xe
        K = np.linalg.solve(R, B.T @ P)
        labels = {
            "P": P,
            "gain": K,
            "value": e @ P @ e,
            "gradient": 2 * P @ e,
            "control": ue - K @ e,
        }
        for name, expected in labels.items():
            assert_allclose(getattr(found, name)[i], expected, atol=1e-9 * np.abs(expected).max())


def test_closed_form():
    problem = problems.cubic_oscillator()
    X = states(problem, 1200)
    square = X[:, 0] ** 2
    s = np.sqrt(1 + square**2)
    r = np.sqrt(1 + 2 * s + 2 * square)
    expected = np.moveaxis([[s * r, s + square], [s + square, r]], -1, 0) / 2
    assert_allclose(solve_sdre(problem, X).P, expected, rtol=1e-12)


@pytest.mark.parametrize("which", ["A", "B", "Q", "R", "ABQR"])
def test_exact_gradient_matches_differences(which):
    problem = varying(which)
    X = states(problem, 6)
    exact, frozen = solve_sdre(problem, X, gradient="exact"), solve_sdre(problem, X)
    assert_allclose(
        exact.gradient, differences(lambda X: solve_sdre(problem, X).value, X), atol=1e-7
    )
    assert np.abs(exact.gradient - frozen.gradient).max() > 1e-2
    assert_allclose(exact.control, frozen.control)


@pytest.mark.parametrize("gradient", ["frozen", "exact"])
def test_failures_show_the_state(gradient):
    problem = problems.cart_pole()
    X = states(problem, 700)
    X[[5, 600], 1] = np.pi / 2, -np.pi / 2
    with pytest.raises(
        RiccatiError, match=r"(?s)not stabilisable.*1\.570796.*on_failure"
    ) as caught:
        solve_sdre(problem, X, gradient=gradient)
    assert caught.value.indices == [5, 600]
    marked = solve_sdre(problem, X, gradient=gradient, on_failure="nan")
    for part in vars(marked).values():
        assert np.flatnonzero(np.isnan(part.reshape(700, -1)).any(axis=1)).tolist() == [5, 600]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": np.ones((2, 3))}, r"X must have shape.*\(2, 3\)"),
        ({"X": [[0, np.nan]]}, "X contains NaN"),
        ({"gradient": "true"}, "gradient must be one of 'frozen', 'exact'; got 'true'"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve_sdre(problems.van_der_pol(), **{"X": [0, 0], **arguments})


def test_huge_result_is_refused():
    with pytest.raises(MemoryError, match="GB"):
        solve_sdre(problems.allen_cahn(), np.broadcast_to(np.zeros(51), (10**9, 51)))
