"""The Riccati passes, on arrays alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from sdreml.optimal._riccati_pass import Stages, backward_pass, forward_pass


@pytest.mark.parametrize("seed", range(5))
def test_the_passes_solve_the_kkt_system(seed):
    rng = np.random.default_rng(seed)
    n, m, n_steps = rng.integers(1, 5, 3)
    roots = rng.normal(size=(n_steps + 1, m + n + 1, m + n + 1))
    costs = roots @ roots.swapaxes(1, 2)
    transitions = rng.normal(size=(n_steps, n + 1, m + n + 1))
    transitions[:, n] = np.eye(m + n + 1)[-1]
    U = np.zeros((n_steps, 1, m))
    stages = Stages(costs[:-1, None], transitions[:, None])
    policy = backward_pass(stages, costs[-1:, m:, m:], U, limits=None)
    states, inputs = forward_pass(policy, np.array([0]), np.ones(1), U, limits=None)

    # The unknowns are (u, x) at each node, with x₀ and the unused last u held at zero.
    size = (n_steps + 1) * (m + n)
    select = np.eye(size).reshape(n_steps + 1, m + n, size)
    dynamics = select[1:, m:] - transitions[:, :n, :-1] @ select[:-1]
    rows = np.vstack([*dynamics, select[0, m:], select[-1, :m]])
    right = np.r_[-costs[:, :-1, -1].ravel(), transitions[:, :n, -1].ravel(), np.zeros(n + m)]
    kkt = np.block([[block_diag(*costs[:, :-1, :-1]), rows.T], [rows, np.zeros((len(rows),) * 2)]])
    expected = np.linalg.solve(kkt, right)[:size].reshape(-1, m + n)
    assert_allclose(inputs[:, 0], expected[:-1, :m], atol=1e-8)
    assert_allclose(states[:, 0], expected[:, m:], atol=1e-8)
