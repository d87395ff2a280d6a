"""Finite differences of a function of rows, in its first n = len(step) columns.

`held` are further arguments that stay constant, with one row for each row of X.
"""

from collections.abc import Callable

import numpy as np

from .linalg import diagonal, transpose
from .validation import Array


def central_jacobian(function: Callable[..., Array], X: Array, step: Array, *held: Array) -> Array:
    """Return (f(x + h) − f(x − h))/2h, of shape (N, outputs, n), from one call."""
    (count, width), n = X.shape, len(step)
    shifts = step[:, None] * np.eye(n, width)
    ahead, behind = X[:, None, :] + shifts, X[:, None, :] - shifts
    repeated = (np.tile(rows.repeat(n, axis=0), (2, 1)) for rows in held)
    points = np.concatenate([ahead, behind]).reshape(-1, width)
    values = function(points, *repeated).reshape(2, count, n, -1)
    return transpose(values[0] - values[1]) / diagonal((ahead - behind)[..., :n])[:, None, :]


def forward_jacobian(
    function: Callable[[Array], Array], X: Array, step: Array
) -> tuple[Array, Array]:
    """Return f(x) and (f(x + h) − f(x))/h.

    This is less accurate than central differences, and needs half as many points.
    """
    (count, width), n = X.shape, len(step)
    shifts = np.eye(n + 1, width, k=-1) * np.append(0, step)[:, None]
    values = function((X[:, None] + shifts).reshape(-1, width)).reshape(count, n + 1, -1)
    return values[:, 0], transpose(values[:, 1:] - values[:, :1]) / step


def partial_derivative(
    function: Callable[[Array], Array], X: Array, column: int, step: float
) -> Array:
    """Return the central difference along one column, of shape (N, outputs)."""
    shift = step * np.eye(1, X.shape[1], column)
    ahead, behind = X + shift, X - shift
    return (function(ahead) - function(behind)) / (ahead - behind)[:, column, None]


def forward_hessian(function: Callable[..., Array], X: Array, step: Array, *held: Array) -> Array:
    """Return a scalar function's second differences, of shape (N, n, n)."""
    n = len(step)
    shifts = (step[:, None] * np.eye(n, X.shape[1]))[:, None, :]

    def at(points: Array) -> Array:
        repeated = (np.tile(rows, (len(points), 1)) for rows in held)
        return function(points.reshape(-1, X.shape[1]), *repeated).reshape(len(points), -1)

    at_center, along_axes = at(X[None])[0], at(X + shifts)
    hessians = np.empty((len(X), n, n))
    for i in range(n):
        change = at(X + (shifts[i] + shifts[i:])) - along_axes[i] - along_axes[i:] + at_center
        hessians[:, i, i:] = hessians[:, i:, i] = change.T / (step[i] * step[i:])
    return hessians
