import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag, solve_continuous_are, solve_continuous_lyapunov

from sdreml import RiccatiError, solve_care
from sdreml.riccati._lyapunov import solve_lyapunov

CHAIN, E2, I2 = np.eye(2, k=1), np.array([[0.0], [1.0]]), np.eye(2)
SPIN = np.array([[0.0, 1.0], [-1.0, 0.0]])


def residual(A, B, Q, R, P):
    PB = P @ B
    terms = [A.T @ P, P @ A, -PB @ np.linalg.solve(R, PB.T), Q]
    return np.linalg.norm(sum(terms)) / sum(map(np.linalg.norm, terms))


def abscissa(A, B, R, P):
    return np.linalg.eigvals(A - B @ np.linalg.solve(R, B.T @ P)).real.max()


def coordinates(rng, n, rotate, decades):
    """Return T and its inverse: a rotation, then a change of units."""
    U = np.linalg.qr(rng.normal(size=(n, n)))[0] if rotate else np.eye(n)
    units = 10 ** rng.uniform(-decades, decades, n)
    return units[:, None] * U, U.T / units


def transformed(A, B, Q, T, inverse):
    Q = inverse.T @ Q @ inverse
    return T @ A @ inverse, T @ B, (Q + Q.T) / 2


def padded(rng, A, B, Q, extra):
    """Append a decoupled, well-conditioned system of `extra` states."""
    block = rng.normal(size=(extra, extra)) / np.sqrt(extra + 1)
    return block_diag(A, block), block_diag(B, np.eye(extra)), block_diag(Q, np.eye(extra))


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 1), (5, 2), (12, 3), (26, 4), (36, 9), (40, 40)])
def test_stack_agrees_with_scipy_and_does_not_modify_its_inputs(n, m):
    rng = np.random.default_rng(n)
    A, B = rng.normal(size=(6, n, n)) / np.sqrt(n), rng.normal(size=(6, n, m))
    Q, R = (M @ M.swapaxes(1, 2) + np.eye(M.shape[1]) for M in (A, B.swapaxes(1, 2)))
    before = [M.copy() for M in (A, B, Q, R)]
    P = solve_care(A, B, Q, R)
    assert_array_equal(P, P.swapaxes(1, 2))
    for i in range(6):
        expected = solve_continuous_are(A[i], B[i], Q[i], R[i])
        assert_allclose(P[i], expected, atol=1e-9 * np.abs(expected).max())
        assert residual(A[i], B[i], Q[i], R[i], P[i]) < 1e-12
    for old, new in zip(before, (A, B, Q, R)):
        assert_array_equal(old, new)


def test_symmetric_closed_form():
    M = np.random.default_rng(0).normal(size=(40, 40))
    values, U = np.linalg.eigh(M + M.T)
    expected = 0.02 * (U * (values + np.sqrt(values**2 + 1))) @ U.T
    assert_allclose(solve_care(M + M.T, np.eye(40), 0.02, 0.02), expected, atol=1e-12)


def test_leading_axes_broadcast():
    a, q = np.array([-1.0, 0.0, 2.0]).reshape(3, 1, 1, 1), np.array([1.0, 4.0]).reshape(2, 1, 1)
    assert_allclose(solve_care(a, 1, q, 1), a + np.sqrt(a**2 + q))
    assert solve_care(np.empty((0, 2, 2)), E2, 1, 1).shape == (0, 2, 2)


DOUBLE_INTEGRATOR = [[3**0.5, 1], [1, 3**0.5]]


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        ((1, 1, 0, 1), [[2]]),
        ((-1, 1, 0, 1), [[0]]),
        ((-20, 1, np.ones((1, 1), np.uint8), 1), [[401**0.5 - 20]]),
        ((-2, 1, -3, 1), [[-1]]),
        ((CHAIN, E2, [[1, 1e-12], [0, 1]], 1), DOUBLE_INTEGRATOR),
        ((CHAIN, [0, 1], 1, 1), DOUBLE_INTEGRATOR),
        ((0 * I2, I2, 1, 4), 2 * I2),
        ((np.diag([-2, 1]), E2, 1, 1), np.diag([0.25, 1 + 2**0.5])),
        ((np.diag([-1e-12, 1]), E2, 1, 1), np.diag([5e11, 1 + 2**0.5])),
        ((0, 1, 1e-30, 1), [[1e-15]]),
        ((CHAIN, E2, np.diag([1e-20, 1]), 1), [[1e-10, 1e-10], [1e-10, 1]]),
    ],
)
def test_known_answers(inputs, expected):
    assert_allclose(solve_care(*inputs), expected, rtol=1e-9, atol=1e-25)


UNSOLVABLE = {
    "same mode twice": (I2, np.ones((2, 1)), I2, "not stabilisable"),
    "hidden mode": (np.array([[2.0, 1], [1, 2]]), np.ones((2, 1)), I2, "not stabilisable"),
    "uncontrollable oscillator": (SPIN, 0 * E2, I2, "not stabilisable"),
    "uncontrollable integrator": (np.diag([0.0, 1]), E2, I2, "not stabilisable"),
    "unobservable integrator": (CHAIN, E2, np.diag([0.0, 1]), "imaginary axis"),
    "unobservable oscillator": (SPIN, E2, 0 * I2, "imaginary axis"),
    "unobservable chain": (
        np.eye(3, k=1),
        np.eye(3)[:, 2:],
        np.diag([0.0, 0, 1]),
        "imaginary axis",
    ),
    "too indefinite": (-I2, I2, np.diag([-2.0, 1]), "imaginary axis"),
}
SOLVABLE = {
    "singular P": (
        np.array([[0.0, 1, 0], [0, 0, 1], [-1, -1, -1]]),
        np.eye(3)[:, 2:],
        np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 0]]),
    ),
    "not controllable": (np.diag([-2.0, 1]), E2, I2),
    "not detectable": (np.diag([1.0, -1]), np.ones((2, 1)), np.diag([0.0, 1])),
    "indefinite Q": (-2 * I2, I2, np.diag([-3.0, 1])),
    "slow uncontrollable pole": (np.diag([-1e-7, 1]), E2, I2),
    "slow controllable pole": (CHAIN, E2, np.diag([1e-10, 1])),
    "light damping": (SPIN, E2, 1e-10 * I2),
    "stable Jordan block": (block_diag(CHAIN - I2, 1), np.eye(3)[:, 2:], np.eye(3)),
    "cheap control": (CHAIN, 1e5 * E2, I2),
    "weak control": (np.diag([1.0, 2]), 1e-5 * np.ones((2, 1)), I2),
}
FRAMES = [(False, 0, 0), (True, 0, 0), (False, 4, 0), (True, 3, 0), (True, 1, 4), (True, 0, 31)]
SEEDS = 4


@pytest.mark.parametrize("name", UNSOLVABLE)
def test_cause_is_named(name):
    *matrices, cause = UNSOLVABLE[name]
    with pytest.raises(RiccatiError, match=cause):
        solve_care(*matrices, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", UNSOLVABLE)
@pytest.mark.parametrize(("rotate", "decades", "extra"), FRAMES)
def test_unsolvable_in_any_coordinates(name, rotate, decades, extra):
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        A, B, Q = padded(rng, *UNSOLVABLE[name][:3], extra)
        A, B, Q = transformed(A, B, Q, *coordinates(rng, len(A), rotate, decades))
        assert np.isnan(solve_care(A, B, Q, 1, on_failure="nan")).all(), seed


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVABLE)
@pytest.mark.parametrize(("rotate", "decades", "extra"), FRAMES)
def test_solvable_in_any_coordinates(name, rotate, decades, extra):
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        A, B, Q = padded(rng, *SOLVABLE[name], extra)
        T, inverse = coordinates(rng, len(A), rotate, decades)
        P = solve_care(*transformed(A, B, Q, T, inverse), 1)
        R = np.eye(B.shape[1])
        assert abscissa(A, B, R, T.T @ P @ T) < 0, seed
        expected = solve_continuous_are(A, B, Q, R)
        assert_allclose(T.T @ P @ T, expected, atol=1e-3 * np.abs(expected).max(), err_msg=seed)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("n", [3, 8, 14, 33])
@pytest.mark.parametrize("kind", ["units", "weights", "stiff", "one input"])
def test_residual_is_no_worse_than_scipys(kind, n):
    compared = 0
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        m = 1 if kind == "one input" else 1 + n // 3
        A, B = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, m))
        Q, R = np.eye(n), np.eye(m)
        if kind == "units":
            A, B, Q = transformed(A, B, Q, *coordinates(rng, n, False, 5))
        elif kind == "weights":
            Q, R = np.diag(10 ** rng.uniform(-6, 6, n)), np.diag(10 ** rng.uniform(-6, 6, m))
        elif kind == "stiff":
            A, B, Q = transformed(
                -np.diag(np.logspace(-4, 5, n)), B, Q, *coordinates(rng, n, True, 0)
            )
        elif n > 20:
            A -= 0.5 * np.eye(n)
        theirs = solve_continuous_are(A, B, Q, R)
        if abscissa(A, B, R, theirs) < 0 and residual(A, B, Q, R, theirs) < 1e-6:
            compared += 1
            P = solve_care(A, B, Q, R)
            assert abscissa(A, B, R, P) < 0
            assert residual(A, B, Q, R, P) <= max(1e-12, 10 * residual(A, B, Q, R, theirs)), seed
    assert compared


def test_every_failed_equation_is_reported():
    A, R = np.tile(CHAIN, (40, 1, 1)), np.ones((40, 1, 1))
    A[3], A[17, 0, 0], R[39] = I2, np.nan, -1
    with pytest.raises(np.linalg.LinAlgError, match="index 39: R is not positive") as caught:
        solve_care(A, E2, 1, R)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.indices == [3, 17, 39]
    assert "stabilisable" in error.causes[0] and "NaN" in error.causes[1]

    P = solve_care(A, E2, 1, R, on_failure="nan")
    assert np.isnan(P[[3, 17, 39]]).all()
    assert_allclose(np.delete(P, [3, 17, 39], axis=0), [DOUBLE_INTEGRATOR] * 37)
    with pytest.raises(RiccatiError) as caught:
        solve_care(A.reshape(4, 10, 2, 2), E2, 1, 1)
    assert caught.value.indices == [(0, 3), (1, 7)]


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ((np.ones((2, 3)), E2, 1, 1), r"A must be square.*\(2, 3\)"),
        ((CHAIN, np.ones((3, 1)), 1, 1), r"B must.*\(2, 2\).*\(3, 1\)"),
        ((CHAIN, E2, np.eye(3), 1), r"Q must.*2, 2.*\(3, 3\)"),
        ((CHAIN, E2, [[1, 1], [0, 1]], 1), "Q must be symmetric"),
        ((CHAIN, E2, 1, -1), "R is not positive definite"),
        ((1j * CHAIN, E2, 1, 1), "A must hold real"),
        ((np.ones((3, 2, 2)), np.ones((4, 2, 1)), 1, 1), "broadcast"),
    ],
)
def test_bad_input_is_named(inputs, message):
    with pytest.raises(ValueError, match=message):
        solve_care(*inputs)


def test_huge_result_is_refused():
    with pytest.raises(MemoryError, match="32,000.0 GB"):
        solve_care(np.broadcast_to(CHAIN, (10**12, 2, 2)), E2, 1, 1)


def test_lyapunov_agrees_with_scipy():
    rng = np.random.default_rng(0)
    F = rng.normal(size=(5, 6, 6)) - 4 * np.eye(6)
    F[0] = np.diag(-np.logspace(-6, 6, 6))
    C = rng.normal(size=(2, 5, 6, 6))
    C += C.swapaxes(2, 3)
    X = solve_lyapunov(F, C)
    for k, i in np.ndindex(2, 5):
        expected = solve_continuous_lyapunov(F[i].T, -C[k, i])
        assert_allclose(X[k, i], expected, atol=1e-9 * np.abs(expected).max())
