"""The cost's derivatives, from its graph and without one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import differences

from sdreml import ControlProblem
from sdreml.problems._problem import system_of


@pytest.mark.parametrize("is_traced", [True, False])
def test_derivatives_are_differences_of_the_cost(is_traced):
    def Q(x):
        return [1 + x[1] ** 2, 2 + np.sin(x[0])] if is_traced or x[0] < 1e9 else None

    problem = ControlProblem(
        [[0, 1], [1, 0]], [0, 1], Q, lambda x: 1 + x[0] ** 2, (-1, 1), N=lambda x: 0.1 * np.cos(x)
    )
    assert problem.is_traced == is_traced
    cost, rows = system_of(problem).running_cost, np.random.default_rng(0).uniform(-1, 1, (9, 3))

    def gradient(rows):
        return differences(lambda w: problem.running_cost(w[:, 1:], w[:, :1]), rows, step=1e-4)

    X, U = rows[:, 1:], rows[:, :1]
    assert_allclose(cost.gradient(X, U), gradient(rows), atol=1e-6)
    expected = differences(gradient, rows, step=1e-4)
    assert_allclose(cost.hessian(X, U), expected, atol=1e-5 if is_traced else 2e-3)
    assert np.linalg.eigvalsh(cost.convex_hessian(X, U)).min() > 0
