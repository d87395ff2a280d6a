"""Factorise the drift g(x) = F(x, uₑ) as A(x)(x − xₑ), the state-dependent coefficient form."""

import numpy as np

from .._utils import Array, matvec, row_slices
from .._utils.differences import central_jacobian
from .coefficient import Coefficient, Derived
from .dynamics import Dynamics
from .region import SetPoint

_MAX_NODES = 8


class Drift:
    """g(x) = F(x, uₑ), and its Jacobians."""

    def __init__(self, dynamics: Dynamics, set_point: SetPoint, scale: Array) -> None:
        self.dynamics, self.set_point, self.scale = dynamics, set_point, scale

    def __call__(self, X: Array) -> Array:
        return self.dynamics.rates(X, self.set_point.control_rows(X))

    def jacobian(self, X: Array) -> Array:
        return self.dynamics.state_jacobian(X, self.set_point.control_rows(X))

    def input_jacobian(self, X: Array) -> Array:
        return self.dynamics.input_jacobian(X, self.set_point.control_rows(X))

    def factorized(self, probes: Array) -> Coefficient:
        """Return A(x), with a quadrature rule that is chosen by testing it at the rows `probes`."""
        return Derived("A", Factorization(self, probes), (len(self.scale),) * 2)

    @property
    def B(self) -> Coefficient:
        return Derived("B", self.input_jacobian, (len(self.scale), len(self.set_point.control)))

    def jacobian_at_equilibrium(self, equilibria: Array) -> Array:
        """Return the Jacobian at equilibria, where kinks and steep slopes are most likely."""
        if not self.dynamics.is_exact:
            return self._difference_jacobian(equilibria)
        jacobian = self.jacobian(equilibria)
        if equilibria.dtype == object:
            return jacobian
        # At a kink written with np.where, the graph gives a one-sided derivative. Average both
        # sides.
        n, mean = len(self.scale), np.empty_like(jacobian)
        for j in range(n):
            size = 1e-12 * (self.scale[j] + np.abs(equilibria[:, j : j + 1]))
            nudge = size * np.eye(1, equilibria.shape[1], j)
            ahead, behind = self.jacobian(equilibria + nudge), self.jacobian(equilibria - nudge)
            mean[..., j] = (ahead[..., j] + behind[..., j]) / 2
        row_size = np.abs(mean * self.scale).max(axis=2, keepdims=True)
        is_smooth = np.abs(mean - jacobian) * self.scale <= 1e-6 * row_size + 1e-9 * row_size.max()
        jacobian = np.where(is_smooth, jacobian, mean)
        return jacobian if np.isfinite(jacobian).all() else self._difference_jacobian(equilibria)

    def _difference_jacobian(self, equilibria: Array) -> Array:
        steps = self.dynamics.steps

        def at(step_factor: float) -> Array:
            return central_jacobian(self, equilibria, step_factor * steps.first)

        jacobian = at(1)
        # A difference quotient that shrinks with the step, as for x³ or x|x|, has the limit zero.
        if steps.noise:
            return np.where(np.abs(jacobian) < 0.3 * np.abs(at(4)), 0.0, jacobian)
        finer = at(1 / 8)
        is_zero = np.abs(finer) < 0.3 * np.abs(jacobian)
        # If it grows instead, as for a steep tanh, the step is too long. Shorten it.
        for step_factor in 8.0 ** -np.arange(2, 7):
            row_size = np.abs(jacobian * self.scale).max(axis=2, keepdims=True)
            is_growing = (np.abs(finer) - np.abs(jacobian)) * self.scale > 1e-3 * row_size
            if not is_growing.any():
                break
            jacobian = np.where(is_growing, finer, jacobian)
            finer = np.where(is_growing, at(step_factor), jacobian)
        return np.where(is_zero, 0.0, jacobian)


class DriftWithJacobian(Drift):
    """The drift of an untraced f whose Jacobian the user supplies."""

    def __init__(self, drift: Drift, jacobian: Coefficient, B: Coefficient) -> None:
        super().__init__(drift.dynamics, drift.set_point, drift.scale)
        self._jacobian, self._B = jacobian, B

    def jacobian(self, X: Array) -> Array:
        control = self.set_point.control
        if self._B.constant is not None or not control.any():
            return self._jacobian(X).copy()
        forcing = central_jacobian(lambda Y: self._B(Y) @ control, X, self.dynamics.steps.first)
        return self._jacobian(X) + forcing

    def jacobian_at_equilibrium(self, equilibria: Array) -> Array:
        return self.jacobian(equilibria)


class Factorization:
    """A(x) = ∫₀¹ Dg(xₑ + s(x − xₑ)) ds, corrected so that A(x)(x − xₑ) = g(x) to rounding."""

    def __init__(self, drift: Drift, probes: Array) -> None:
        self._drift = drift
        equilibria = drift.set_point.equilibria(probes)
        # An equilibrium that is common to all rows is linearised only once.
        self._shared = self._linearize(equilibria) if len(equilibria) == 1 else None
        self._rule = np.polynomial.legendre.leggauss(_MAX_NODES)
        self._choose_rule(probes)

    def __call__(self, X: Array) -> Array:
        runs = row_slices(len(X), 2 * _MAX_NODES * len(self._drift.scale) ** 2)
        parts = [self._factorize(X[run]) for run in runs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _choose_rule(self, X: Array) -> None:
        """Take fewer nodes if they give the same A at the states X, as for a polynomial f."""
        scale = self._drift.scale
        try:
            reference = self(X) * scale
        except (ValueError, ArithmeticError):
            return
        tolerance = max(1e-9, self._drift.dynamics.steps.noise)
        allowed = tolerance * np.abs(reference).max(axis=(0, 2))[:, None]
        for count in (1, 2, 4, _MAX_NODES):
            self._rule = np.polynomial.legendre.leggauss(count)
            if count == _MAX_NODES or (np.abs(self(X) * scale - reference) <= allowed).all():
                break

    def _linearize(self, equilibria: Array) -> tuple[Array, Array]:
        return self._drift(equilibria).copy(), self._drift.jacobian_at_equilibrium(equilibria)

    def _factorize(self, X: Array) -> Array:
        """Return A(x). It uses only operations that work on symbols, so a law can include it."""
        drift, scale = self._drift, self._drift.scale
        offset, equilibria, n = drift.set_point.offset(X), drift.set_point.equilibria(X), len(scale)
        residue, linear = self._shared or self._linearize(equilibria)
        nodes, weights = (self._rule[0] + 1) / 2, self._rule[1] / 2
        points = equilibria + nodes[:, None, None] * (offset @ np.eye(n, X.shape[1]))
        change = drift.jacobian(points.reshape(-1, X.shape[1])).reshape(-1, len(X), n, n) - linear
        change = change * (np.abs(offset).max(axis=1) > 0)[:, None, None]
        A = linear + (weights[:, None, None, None] * change).sum(axis=0)

        # The quadrature error comes from Jacobian entries that vary, especially at a kink. So the
        # correction goes to those entries, and constant entries stay unchanged.
        relative = (offset / scale)[:, None, :]
        entry_weights = (np.abs(change).max(axis=0) * scale) ** 2
        floor = 1e-16 * ((np.abs(A) * scale) ** 2).max(axis=2, keepdims=True)
        entry_weights = entry_weights + floor + 1e-35
        entry_weights = entry_weights / entry_weights.max(axis=2, keepdims=True)
        defect = drift(X) - residue - matvec(A, offset)
        # Near the equilibrium the defect is rounding error, so avoid dividing it by almost zero.
        shortest = max(1e-9, 1e3 * drift.dynamics.steps.noise)
        length = (entry_weights * relative**2).sum(axis=2) + shortest**2
        return A + (defect / length)[..., None] * entry_weights * relative / scale
