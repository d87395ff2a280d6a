"""The part of K or Π that is linear in the features, from the Riccati equation's sensitivity.

It has two uses. The network has to learn only the remainder. And the network's inputs are the
directions in feature space that change the solution most, so that it generalises from few samples.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...._system import System
from ...._utils import Array, row_slices
from ...._utils.linalg import symmetrize
from ....riccati._care import solve_stack
from ....riccati._cross import gain_of
from ..._labels.samples import root_mean_square
from .features import FEW_STATES, Features, distinct_entries, influential_states, varying_entries

_MAX_COMPONENTS = 256
# The step of the difference quotients, in standard deviations.
_STEP = 1e-2

#: Picks one of Π and K.
MatrixRule = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class LinearPart:
    features: Features
    # Transforms the features into uncorrelated components of unit variance: (raw, r).
    whitening: Array
    # The change in K or Π per unit of each component: (r, rows, n).
    slopes: Array
    # The mean of the components, and the variance that each has in the standardised features.
    mean: Array
    variance: Array
    # The fraction of the coefficients' variance that the components do not explain.
    unexplained: float

    def input_weights(self, scaled_slopes: Array) -> Array:
        """Return the matrix from components to network inputs, each scaled by its importance."""
        r = len(self.mean)
        if not r:
            return np.zeros((0, 1))
        flat = scaled_slopes.reshape(r, -1)
        importance = flat @ flat.T
        importance *= (1 - self.unexplained) / (np.trace(importance) or 1.0)
        # A direction with no first-order effect may still have a second-order one.
        floor = self.unexplained + 0.1 / r
        importance += np.diag(floor * self.variance / self.variance.sum())
        values, directions = (part[..., ::-1] for part in np.linalg.eigh(importance))
        values = np.maximum(values, 0)
        return directions * np.sqrt(values / values.sum())


def fit_linear_part(system: System, X: Array, reads: str, matrix_from: MatrixRule) -> LinearPart:
    n = system.n_states
    shape = matrix_from(system.lqr.nominal.P, system.lqr.nominal.gain).shape
    # Limit the memory for the entries, and the number of calls to a possibly slow factorisation.
    count = (
        max(600, 4 * n) if system.coefficients.is_factorized else max(400, min(2000, 2**23 // n**2))
    )
    entries = varying_entries(system, X[:count] if system.coefficients.is_factorized else X)
    if not entries.index:
        empty = np.zeros(0)
        return LinearPart(entries, np.zeros((0, 0)), np.zeros((0, *shape)), empty, empty, 0.0)

    X = X[:count]
    values = entries(system, X)
    if reads == "coefficients":
        features = distinct_entries(system, entries, values)
    else:
        features = influential_states(system, entries, X, values)
    raw = features(system, X)
    if reads == "state" and raw.shape[1] <= FEW_STATES:
        # A few inputs need no preprocessing, and the solution is seldom linear in the state.
        spread = root_mean_square(raw - raw.mean(axis=0), 0)
        r, mean = len(spread), raw.mean(axis=0) / spread
        return LinearPart(
            features, np.diag(1 / spread), np.zeros((r, *shape)), mean, np.ones(r), 1.0
        )

    whitening, variance = _principal_components(raw)
    components = raw @ whitening
    mean = components.mean(axis=0)
    centered = values - values.mean(axis=0)
    directions = (components - mean).T @ centered / len(X)
    explained = np.mean((directions**2).sum(axis=0) / root_mean_square(centered, 0) ** 2)
    points = entries.rest + values.mean(axis=0) + _STEP * np.vstack([0 * entries.rest, directions])
    solutions = _solve_at(system, entries, points, matrix_from)
    # If the Riccati equation has no solution at the mean coefficients, the slopes are zero.
    slopes = np.nan_to_num((solutions[1:] - solutions[0]) / _STEP)
    unexplained = float(np.clip(1 - explained, 0, 1)) if slopes.any() else 1.0
    return LinearPart(features, whitening, slopes, mean, variance, unexplained)


def _principal_components(raw: Array) -> tuple[Array, Array]:
    centered = raw - raw.mean(axis=0)
    spread = root_mean_square(centered, 0)
    _, sizes, axes = np.linalg.svd(centered / spread / np.sqrt(len(raw)), full_matrices=False)
    # Whitening a direction of smaller variance would magnify the rounding of a float32 export.
    r = min(_MAX_COMPONENTS, int((sizes > 1e-4 * sizes[0]).sum()))
    return (axes[:r] / spread).T / sizes[:r], sizes[:r] ** 2


def _solve_at(system: System, entries: Features, points: Array, matrix_from: MatrixRule) -> Array:
    """Return Π or K where the varying entries take the values in each row of `points`."""
    at_equilibrium = {term.name: term(system.equilibrium_row[None]) for term in system.coefficients}
    splits = np.cumsum([len(index) for index in entries.index.values()])
    solutions = []
    for rows in row_slices(len(points), system.n_states**2):
        stacks = {name: M.repeat(len(points[rows]), axis=0) for name, M in at_equilibrium.items()}
        for (name, index), part in zip(
            entries.index.items(), np.split(points[rows], splits, axis=1)
        ):
            stacks[name].reshape(len(part), -1)[:, index] = part
        A, B, Q, R, *N = stacks.values()
        P, _ = solve_stack(A, B, symmetrize(Q), symmetrize(R), *N)
        solutions.append(matrix_from(P, gain_of(P, B, R, *N)))
    return np.concatenate(solutions)
