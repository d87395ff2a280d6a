"""Trim a model: find an exact equilibrium near the user's operating point, which may be rounded."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._system import Box, SetPoint
from ..._system.dynamics import Dynamics
from ..._utils import Array, brief, matvec, or_nan

# How far a given point may be moved: this fraction of the box's width, or of the input's magnitude.
MAX_ADJUSTMENT = 1e-3
# ẋ counts as zero below this fraction of its magnitude elsewhere in the box.
_STEADY_TOLERANCE = 1e-8
# It must also be below this fraction of the magnitude that the local linearisation predicts.
_LOCAL_TOLERANCE = 1e-5
# Fractions of the largest rate. A rate below the first is scaled by the largest one instead of by
# itself. The second is rounding error.
_NEGLIGIBLE, _ROUNDING = 1e-10, 1e-14
_MAX_ITERATIONS = 40


class SteadyStateTest:
    """Tests whether ẋ ≈ 0, relative to its magnitude at the rows `elsewhere` under `control`."""

    def __init__(self, dynamics: Dynamics, elsewhere: Array, control: Array) -> None:
        self._dynamics, self._shape = dynamics, dynamics.steps.first.shape
        rates = self.defects(elsewhere, np.tile(control, (len(elsewhere), 1)))
        sizes = np.abs(np.nan_to_num(rates, posinf=0, neginf=0))
        self._size, self._min_size = sizes.max(axis=0), sizes.min(axis=0)
        is_significant = self._size > _NEGLIGIBLE * self._size.max()
        #: The scale of each entry of ẋ.
        self.units = np.where(is_significant, self._size, self._size.max() or 1.0)

    def defects(self, X: Array, U: Array) -> Array:
        return or_nan(self._dynamics.rates, self._shape, X, U)

    def excess(self, X: Array, U: Array) -> Array:
        """Return the largest ratio of |ẋ| to its tolerance per row: at most 1 in a steady state."""
        B = or_nan(self._dynamics.input_jacobian, (*self._shape, U.shape[1]), X, U)
        size = np.maximum(self._size, np.abs(matvec(np.nan_to_num(B, posinf=0, neginf=0), U)))
        fraction = max(_STEADY_TOLERANCE, 10 * self._dynamics.steps.noise)
        allowed = fraction * size + _ROUNDING * size.max(axis=1, keepdims=True) + 1e-300
        return np.nan_to_num(np.abs(self.defects(X, U)) / allowed, nan=np.inf).max(axis=1)

    def holds(self, point: SetPoint) -> bool:
        X, U = point.state[None], point.control[None]
        return bool(self.excess(X, U)[0] <= 1) and self._is_small_nearby(X, U)

    def _is_small_nearby(self, X: Array, U: Array) -> bool:
        """Test ẋ against the local linearisation too.

        If a rate grows exponentially across the box, almost any ẋ is small relative to its maximum.
        """
        dynamics, defect = self._dynamics, np.abs(self.defects(X, U)[0])
        rounding = _ROUNDING * self._size.max()
        if dynamics.steps.noise or (defect <= rounding).all():
            return True
        A = or_nan(dynamics.state_jacobian, (*self._shape, *self._shape), X, U)[0]
        B = or_nan(dynamics.input_jacobian, (*self._shape, U.shape[1]), X, U)[0]
        size = np.abs(A) @ dynamics.steps.scale + np.abs(B) @ np.abs(U[0])
        return not (defect > _LOCAL_TOLERANCE * np.maximum(size, self._min_size) + rounding).any()


def trim(dynamics: Dynamics, given: SetPoint, box: Box, *, input_is_free: bool) -> SetPoint:
    """Return `given` if it is an equilibrium, and otherwise one that is very near it."""
    search = _Search(dynamics, given, box)
    if search.steady.holds(given):
        return given
    input_reach = np.inf if input_is_free else MAX_ADJUSTMENT * np.abs(given.control)
    by_input = search.newton(given, state_unit=0.0, input_unit=np.ones_like(given.control))
    for guess in (1.0, -1.0) if input_is_free else ():
        # An input that enters as u² has zero derivative at the initial guess u = 0, so retry at ±1.
        if not search.steady.holds(by_input):
            moved = replace(given, control=given.control + guess)
            moved = search.newton(moved, state_unit=0.0, input_unit=np.ones_like(given.control))
            by_input = moved if search.steady.holds(moved) else by_input
    initial = by_input if input_is_free else given
    # Scale a free input so that the minimum-norm step changes it much more than the state.
    unit = 1e4 * search.input_unit if input_is_free else np.abs(given.control)

    def candidates() -> Iterator[SetPoint]:
        yield by_input
        if not input_is_free:
            yield search.newton(given, state_unit=1.0, input_unit=0 * unit)
        yield search.newton(initial, state_unit=1.0, input_unit=unit)

    nearest = None
    for point in candidates():
        if search.steady.holds(point):
            is_near = (np.abs(point.state - given.state) <= MAX_ADJUSTMENT * 2 * box.scale).all()
            if is_near and (np.abs(point.control - given.control) <= input_reach).all():
                return point
            nearest = nearest or point
    defect = search.defect(initial)
    at = nearest and f"x = {brief(nearest.state, 10)} with u = {brief(nearest.control, 10)}"
    found = f" The nearest is {at}." if nearest else ""
    raise ValueError(
        f"x = {brief(initial.state)} with u = {brief(initial.control)} is not an equilibrium: ẋ is "
        f"{brief(defect)}, of size {np.linalg.norm(defect):.4g}.{found} Pass a steady state of the "
        "model as equilibrium. If you give only the state, its input is computed."
    )


class _Search:
    def __init__(self, dynamics: Dynamics, given: SetPoint, box: Box) -> None:
        self.dynamics, self.box = dynamics, box
        self.steady = SteadyStateTest(dynamics, box.probes(16), given.control)
        self.B = dynamics.input_jacobian(given.state[None], given.control[None])[0]
        reach = np.abs(self.B / self.steady.units[:, None]).max(axis=0)
        self.input_unit = 1 / np.where(reach > 0, reach, 1.0)

    def defect(self, point: SetPoint) -> Array:
        return self.steady.defects(point.state[None], point.control[None])[0]

    def newton(self, point: SetPoint, *, state_unit: float, input_unit: Array) -> SetPoint:
        """Take minimum-norm Newton steps towards ẋ = 0, in the given units, while ‖ẋ‖ decreases."""
        n, units = len(point.state), np.concatenate([state_unit * self.box.scale, input_unit])
        residual = self.defect(point) / self.steady.units
        for _ in range(_MAX_ITERATIONS):
            at = point.state[None], point.control[None]
            by_state = np.zeros((n, n))
            if state_unit:
                by_state = or_nan(self.dynamics.state_jacobian, (n, n), *at)[0]
            by_input = or_nan(self.dynamics.input_jacobian, self.B.shape, *at)[0]
            jacobian = np.hstack([by_state, by_input]) * units / self.steady.units[:, None]
            if not (np.isfinite(jacobian).all() and np.isfinite(residual).all()):
                break
            step = units * np.linalg.lstsq(jacobian, -residual, rcond=1e-12)[0]
            for length in 0.5 ** np.arange(8):
                # Adding zero turns −0.0 into 0.0.
                change = length * step + 0.0
                state, control = point.state + change[:n], point.control + change[n:]
                trial = replace(point, state=state, control=control)
                trial_residual = self.defect(trial) / self.steady.units
                if np.linalg.norm(trial_residual) < (1 - 0.01 * length) * np.linalg.norm(residual):
                    point, residual = trial, trial_residual
                    break
            else:
                break
        return point
