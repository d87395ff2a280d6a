import numpy as np
import pytest

from sdreml._utils.linalg import invert_implicit


@pytest.mark.parametrize("n", [1, 2, 5, 12])
@pytest.mark.parametrize("size", [0.1, 1.0, 1e4])
def test_implicit_matrices_are_inverted_as_lapack_does(n, size):
    M = np.eye(n) - size * np.random.default_rng(n).normal(size=(200, n, n))
    expected = np.linalg.inv(M)
    errors = np.abs(invert_implicit(M.copy()) - expected).max(axis=(1, 2))
    assert (errors <= 1e-10 * np.linalg.cond(M) * np.abs(expected).max(axis=(1, 2))).all()


def test_a_zero_pivot_or_a_singular_matrix_does_not_affect_the_others():
    M = np.tile(np.eye(2), (100, 1, 1))
    M[3], M[7] = [[0, 2], [4, 0]], [[1, 2], [2, 4]]
    inverse = invert_implicit(M.copy())
    np.testing.assert_allclose(inverse[3], [[0, 0.25], [0.5, 0]])
    assert np.isnan(inverse[7]).all()
    assert (np.delete(inverse, [3, 7], axis=0) == np.eye(2)).all()
