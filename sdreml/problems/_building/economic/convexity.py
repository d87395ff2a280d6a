"""The quadratic model of an economic cost at its best steady state. Everything is scaled.

Its Hessian W may be indefinite. The steady state is then still the best way to operate nearby only
if the Riccati equation of W has a stabilising solution: otherwise some small oscillation is cheaper
(the π-test). If P solves it for W − εI, then the storage eᵀPe raises W to at least εI.

An active limit gives the cost a slope ν, and no curvature. For LQR, −ν·g is replaced by the
parabola that meets it a short way inside. That only shapes LQR: the solver has the true cost.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...._utils import Array, transpose
from .program import ACTIVE, VIOLATED, SteadyProgram

# How far inside that is: for a limit on the state, which the filter then holds, and for one that
# depends on u, which the optimum does not leave at all.
_WIDTH_OF_STATE, _WIDTH_OF_INPUT = 0.1, 0.02
# Those parabolas are made so many times steeper, until W passes the test.
_STIFFENINGS = (1, 10, 100, 1000)
# The weight that LQR gets for an input with no curvature, and the least for a state.
_INPUT_WEIGHT, _MIN_STATE_WEIGHT = 1e-2, 1e-8
# An eigenvalue below this fraction of the largest is zero.
_ROUNDING = 1e-7
_MARGINS = 4.0 ** -np.arange(12)


class SteadyExpansion(NamedTuple):
    #: Half the Hessian in z, with the parabolas of the active limits; and those parabolas alone.
    weights: Array
    of_limits: Array
    #: ∂ẋ/∂z, with x scaled.
    rates: Array


def quadratic_models(program: SteadyProgram, w: Array, p: Array) -> list[SteadyExpansion]:
    (z, _, multipliers), (linear, quadratic), m = program.split(w), program.prices(), program.m
    slopes, kinds = program.slopes(z, p), program.kinds(multipliers, program.values(z, p).rows)
    # On the kink of a soft constraint, the cost rises by ν on one side and by ρ − ν on the other.
    steepness = np.clip(np.minimum(multipliers, linear - multipliers), 0, None)
    widths = np.where(slopes.rows[..., :m].any(axis=2), _WIDTH_OF_INPUT, _WIDTH_OF_STATE)

    def outer(factors: Array) -> Array:
        return transpose(slopes.rows) @ (factors[..., None] * slopes.rows)

    of_limits = outer((kinds == ACTIVE) * steepness / widths)
    weights = (program.hessian(w, p) + outer((kinds == VIOLATED) * quadratic)) / 2 + of_limits
    rates = slopes.rates * (program.units.rates / program.box.scale[m:])[:, None]
    return list(map(SteadyExpansion, weights, of_limits, rates))


def storage_matrix(model: SteadyExpansion, period: float | None) -> Array | None:
    """Return an S that makes the weights convex; None if cycling is cheaper."""
    n, size = model.rates.shape
    if _is_convex(model.weights):
        return np.zeros((n, n))
    for factor in _STIFFENINGS if model.of_limits.any() else _STIFFENINGS[:1]:
        weights = model.weights + (factor - 1) * model.of_limits
        # A far smaller weight than LQR's, which would hide the gain from fast cycles.
        weights = _with_input_weight(weights, size - n, _INPUT_WEIGHT**2)
        for margin in np.abs(model.weights).max() * _MARGINS:
            if (S := _riccati(model, weights, margin, period)) is not None:
                return S
    return None


def lqr_weights(model: SteadyExpansion, S: Array, period: float | None) -> tuple[Array, Array]:
    """Return convex weights for LQR, and the directions of u in which the cost has no curvature."""
    n, size = model.rates.shape
    weights = model.weights + _of_storage(model, S, period)
    for factor in np.diff(_STIFFENINGS):
        weights = weights if _is_convex(weights) else weights + factor * model.of_limits
    flat = _flat_directions(weights, size - n)
    if not _is_convex(weights) or flat.size:
        values, axes = np.linalg.eigh(_with_input_weight(weights, size - n, _INPUT_WEIGHT))
        weights = axes * np.maximum(np.abs(values), _MIN_STATE_WEIGHT) @ axes.T
    return (weights + weights.T) / 2, flat


def _of_storage(model: SteadyExpansion, S: Array, period: float | None) -> Array:
    """Return the matrix of d(eᵀSe)/dt, or of the change of eᵀSe in a step."""
    n, size = model.rates.shape
    state = np.eye(size)[size - n :]
    if period is None:
        return state.T @ S @ model.rates + model.rates.T @ S @ state
    after = state + period * model.rates
    return after.T @ S @ after - state.T @ S @ state


def _riccati(
    model: SteadyExpansion, weights: Array, margin: float, period: float | None
) -> Array | None:
    """Return the solution for a lower state weight, if it makes the weights convex."""
    from scipy.linalg import solve_continuous_are, solve_discrete_are

    n, size = model.rates.shape
    m = size - n
    B, A = np.hsplit(model.rates, [m])
    Q, R, N = weights[m:, m:] - margin * np.eye(n), weights[:m, :m], weights[m:, :m]
    with suppress(np.linalg.LinAlgError, ValueError):
        if period is None:
            S = solve_continuous_are(A, B, Q, R, s=N)
        else:
            S = solve_discrete_are(np.eye(n) + period * A, period * B, Q, R, s=N)
        # With eigenvalues on the stability boundary, SciPy can return a matrix that solves nothing.
        lowered = weights + _of_storage(model, S, period) - np.diag([0.0] * m + [margin / 2] * n)
        return S if np.linalg.eigvalsh(lowered)[0] >= -1e-12 * np.abs(lowered).max() else None
    return None


def _is_convex(weights: Array) -> bool:
    return bool(np.linalg.eigvalsh(weights)[0] >= -_ROUNDING * max(np.abs(weights).max(), 1.0))


def _flat_directions(weights: Array, m: int) -> Array:
    values, axes = np.linalg.eigh(weights[:m, :m])
    return axes[:, np.abs(values) <= _ROUNDING * max(values.max(), 1e-3)]


def _with_input_weight(weights: Array, m: int, added: float) -> Array:
    flat, weights = _flat_directions(weights, m), weights.copy()
    weights[:m, :m] += added * flat @ flat.T
    return weights
