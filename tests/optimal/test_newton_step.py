"""Newton's step by the Riccati recursion, against a dense solve of the same conditions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sdreml._system.sparse import Pattern
from sdreml.optimal._interior_point.riccati import (
    QuadraticModel,
    gains_at_points,
    solve_quadratic_model,
)


def random_model(rng, n, m, n_steps, shift=0.0):
    """Return a model with sparse, stiff and badly scaled Jacobians, and its dense Hessians."""
    size = m + n
    scale = 10 ** rng.uniform(-2, 2, n)
    pattern = Pattern.of(*np.nonzero(rng.random((n, size)) < 0.6))
    units = scale[pattern.rows] / np.r_[np.ones(m), scale][pattern.columns]
    jacobian = 5 * rng.normal(size=(len(units), n_steps)) * units[:, None]
    roots = rng.normal(size=(n_steps, size + n, size + n)) / np.r_[np.ones(m), scale, scale]
    hessians = roots.swapaxes(1, 2) @ roots + shift * np.eye(size + n)
    hessians[:, :size, size:] = hessians[:, size:, :size] = 0
    rows, columns = np.nonzero(np.tril(hessians[0]))
    model = QuadraticModel(
        edges=np.array([0, n_steps]),
        h=rng.uniform(0.1, 1, n_steps),
        theta=rng.choice([0, 0.25, 0.5], n_steps),
        defects=scale[:, None] * rng.normal(size=(n, n_steps)),
        jacobian=jacobian,
        jacobian_pattern=pattern,
        gradient=rng.normal(size=(size + n, n_steps)),
        hessian=np.ascontiguousarray(hessians[:, rows, columns].T),
        hessian_pattern=Pattern.of(rows, columns),
        n_stage_entries=int((rows < size).sum()),
        terminal_hessian=np.diag(scale**-2.0)[..., None],
        terminal_gradient=rng.normal(size=(n, 1)),
        shift_diagonal=np.ones(size),
        state_scale=scale,
    )
    return model, hessians


def dense_step(model, hessians, first_change):
    """Return (δu, δz, δx⁺) and the multiplier of each step, given the change of the first node."""
    (n, n_steps), m = model.defects.shape, len(model.shift_diagonal) - len(model.defects)
    # The unknowns are δx₀, and then (δu, δx⁺) of each step.
    select = np.eye(n + n_steps * (m + n))
    before, H, gradient, rows, maps = select[:n], 0, 0, [select[:n]], []
    for k, (h, theta) in enumerate(zip(model.h, model.theta)):
        u, after = np.split(select[n + k * (m + n) :][: m + n], [m])
        maps.append(np.vstack([u, before + theta * (after - before), after]))
        F = np.zeros((n, m + n))
        F[model.jacobian_pattern] = model.jacobian[:, k]
        rows.append(h * F @ maps[k][: m + n] - after + before)
        H, gradient = (
            H + maps[k].T @ hessians[k] @ maps[k],
            gradient + model.gradient[:, k] @ maps[k],
        )
        before = after
    H = H + before.T @ model.terminal_hessian[..., 0] @ before
    gradient, A = gradient + model.terminal_gradient[:, 0] @ before, np.vstack(rows)
    kkt = np.block([[H, A.T], [A, np.zeros((len(A), len(A)))]])
    right = np.r_[-gradient, first_change, -model.defects.T.ravel()]
    unknowns, multipliers = np.split(np.linalg.solve(kkt, right), [len(H)])
    return np.array(maps) @ unknowns, multipliers.reshape(-1, n)


@pytest.mark.parametrize("seed", range(12))
def test_the_recursion_solves_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    # Rows are padded from 16 numbers on.
    n, m, n_steps = rng.integers(1, 5) + 14 * (seed < 2), rng.integers(1, 4), rng.integers(1, 5)
    model, hessians = random_model(rng, n, m, n_steps)
    step, shift = solve_quadratic_model(model, np.zeros(1), np.zeros(1))
    change, multipliers = dense_step(model, hessians, np.zeros(n))
    assert shift == 0
    assert_allclose(step.change.T, change, rtol=1e-5, atol=1e-6 * np.abs(change).max())
    atol = 1e-6 * np.abs(multipliers).max()
    assert_allclose(step.multiplier.T, multipliers[1:], rtol=1e-5, atol=atol)
    assert_allclose(step.costate[:, 0], -multipliers[0], rtol=1e-5, atol=atol)

    gains = gains_at_points(
        model.jacobian_pattern, model.jacobian, model.theta * model.h, step.gain
    )
    moved = (dense_step(model, hessians, model.state_scale)[0] - change)[0]
    assert_allclose(gains[0] @ moved[m : m + n], moved[:m], rtol=1e-4, atol=1e-6)


def test_an_indefinite_model_is_shifted_and_one_with_nan_is_marked():
    model, hessians = random_model(np.random.default_rng(0), n=2, m=1, n_steps=3, shift=-1e4)
    step, (shift,) = solve_quadratic_model(model, np.zeros(1), np.zeros(1))
    hessians[:, :3, :3] += shift * model.h[:, None, None] * np.eye(3)
    assert shift > 0
    assert_allclose(
        step.change.T, dense_step(model, hessians, np.zeros(2))[0], rtol=1e-6, atol=1e-9
    )
    model.hessian[0, 1] = np.nan
    assert np.isnan(solve_quadratic_model(model, np.zeros(1), np.zeros(1))[1])
