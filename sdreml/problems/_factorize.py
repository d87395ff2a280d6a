"""Write plain dynamics g(x) = f(x) + B(x)uₑ as A(x)(x − xₑ)."""

from __future__ import annotations

import numpy as np

from .._utils.linalg import central_slopes, matvec
from .._utils.resources import row_slices
from .._utils.validation import Array, brief
from ._coefficient import Coefficient
from ._steps import Steps

_MOST_NODES = 8


class Drift:
    """g(x) = f(x) + B(x)uₑ, the rate of change under the equilibrium's input."""

    def __init__(self, f: Coefficient, B: Coefficient, control: Array) -> None:
        self.f, self.B, self.control = f, B, control

    def forcing(self, X: Array) -> Array:
        return self.B(X) @ self.control

    def __call__(self, X: Array) -> Array:
        return self.f(X) + self.forcing(X) if self.control.any() else self.f(X)


class Factorization:
    """A(x) = ∫₀¹ Dg(xₑ + s(x − xₑ)) ds, corrected so that A(x)(x − xₑ) = g(x) to rounding."""

    def __init__(
        self, drift: Drift, jacobian: Coefficient | None, state: Array, scale: Array, steps: Steps
    ):
        self._drift, self._jacobian, self._state, self._scale = drift, jacobian, state, scale
        self._steps = steps
        self._at_rest = drift(state[None]).copy()
        self._linear = self._slopes_at_rest()
        self._rule = np.polynomial.legendre.leggauss(_MOST_NODES)

    def choose_rule(self, X: Array) -> None:
        """Take fewer nodes if they give the same A at the states X, as for a polynomial f."""
        try:
            reference = self(X) * self._scale
        except (ValueError, ArithmeticError):
            return
        allowed = max(1e-9, self._steps.noise) * np.abs(reference).max(axis=(0, 2))[:, None]
        for count in (1, 2, 4, _MOST_NODES):
            self._rule = np.polynomial.legendre.leggauss(count)
            if count == _MOST_NODES or (np.abs(self(X) * self._scale - reference) <= allowed).all():
                break

    def __call__(self, X: Array) -> Array:
        n = X.shape[1]
        A = np.empty((len(X), n, n))
        for rows in row_slices(len(X), 2 * _MOST_NODES * n * n):
            A[rows] = self._factorize(X[rows])
        return A

    def _factorize(self, X: Array) -> Array:
        count, n = X.shape
        offset = X - self._state
        nodes, weights = (self._rule[0] + 1) / 2, self._rule[1] / 2
        points = self._state + nodes[:, None, None] * offset
        change = (
            self._slopes(points.reshape(-1, n), self._steps.first).reshape(-1, count, n, n)
            - self._linear
        )
        A = self._linear + np.tensordot(weights, change, axes=1)
        A[~offset.any(axis=1)] = self._linear

        # Quadrature errs where slopes vary, at a kink above all, so those entries take the
        # correction and the constant ones stay as they are.
        relative = (offset / self._scale)[:, None, :]
        share = (np.abs(change).max(axis=0) * self._scale) ** 2
        floor = 1e-16 * (((np.abs(A) * self._scale) ** 2).max(axis=2, keepdims=True))
        share += floor + 1e-100
        share /= share.max(axis=2, keepdims=True)
        defect = self._drift(X) - self._at_rest - matvec(A, offset)
        # Next to the equilibrium the defect is rounding, which must not be divided by nothing.
        length = (share * relative**2).sum(axis=2) + max(1e-9, 1e3 * self._steps.noise) ** 2
        return A + (defect / length)[..., None] * share * relative / self._scale

    def _slopes_at_rest(self) -> Array:
        def at(share: float) -> Array:
            return self._slopes(self._state[None], share * self._steps.first)[0]

        slopes = at(1)
        # A slope that shrinks with the step, as that of x³ or x|x| does, is zero.
        if self._steps.noise:
            return np.where(np.abs(slopes) < 0.3 * np.abs(at(4)), 0.0, slopes)
        finer = at(1 / 8)
        is_zero = np.abs(finer) < 0.3 * np.abs(slopes)
        # One that grows is steeper than the step resolves, as a sharp tanh is.
        for share in 8.0 ** -np.arange(2, 7):
            row_size = np.abs(slopes * self._scale).max(axis=1, keepdims=True)
            is_growing = (np.abs(finer) - np.abs(slopes)) * self._scale > 1e-3 * row_size
            if not is_growing.any():
                break
            slopes, finer = (
                np.where(is_growing, finer, slopes),
                np.where(is_growing, at(share), slopes),
            )
        return np.where(is_zero, 0.0, slopes)

    def _slopes(self, X: Array, step: Array) -> Array:
        if self._jacobian is None:
            return central_slopes(self._drift, X, step)
        if self._drift.B.constant is not None or not self._drift.control.any():
            return self._jacobian(X).copy()
        return self._jacobian(X) + central_slopes(self._drift.forcing, X, step)

    def check_jacobian(self, X: Array) -> None:
        """The correction would hide a wrong Jacobian, so compare it with differences of f."""
        if self._jacobian is None:
            return
        given = self._jacobian(X)
        measured = central_slopes(self._drift.f, X, self._steps.first)
        size = np.nan_to_num(np.abs(measured) * self._scale).max(axis=(0, 2))[:, None]
        wrong = (
            np.abs(given - measured) * self._scale
            > max(1e-4, np.sqrt(self._steps.noise)) * size + 1e-12 * size.max()
        )
        # One miss can be a kink within the step.
        if wrong.any(axis=(1, 2)).sum() > 1:
            sample, i, j = np.argwhere(wrong)[0]
            raise ValueError(
                f"jacobian and f disagree at x = {brief(X[sample])}: entry [{i}, {j}] is "
                f"{given[sample, i, j]:.6g}, but ∂f[{i}]/∂x[{j}] is {measured[sample, i, j]:.6g}. "
                "Mend jacobian, or leave it out."
            )
