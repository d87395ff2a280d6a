"""The plant on which a controller is tested. Unlike a design model, it may be discontinuous."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._utils import Array
from .dynamics import Dynamics
from .region import SetPoint


@dataclass(frozen=True, eq=False)
class Plant(Dynamics):
    """The `true` dynamics, with each jump at a state's set-point replaced by a steep ramp.

    This gives Filippov's solution for Coulomb friction, in a form that a stiff solver can follow.
    """

    may_jump: ClassVar[bool] = True
    true: Dynamics
    #: The number of columns of X that `true` takes.
    width: int
    set_point: SetPoint
    #: The half-width of the ramp for each state that has a jump.
    bands: dict[int, float]

    @property
    def is_affine(self) -> bool:  # type: ignore[override]
        return self.true.is_affine

    def rates(self, X: Array, U: Array) -> Array:
        return self._blended(X, U, list(self.bands))

    def state_jacobian(self, X: Array, U: Array) -> Array:
        if self.bands:
            return super().state_jacobian(X, U)
        return self.true.state_jacobian(X[:, : self.width], U)

    def input_jacobian(self, X: Array, U: Array) -> Array:
        return self.true.input_jacobian(X[:, : self.width], U)

    def beside_jumps(self, X: Array) -> Array:
        """Return rows just outside the ramps, where the friction does not affect the Jacobians."""
        X = X.copy()
        X[:, list(self.bands)] += 3 * np.array(list(self.bands.values()))
        return X

    def _blended(self, X: Array, U: Array, axes: list[int]) -> Array:
        if not axes:
            return self.true.rates(X[:, : self.width], U)
        axis, *others = axes
        position = self.set_point.offset(X)[:, axis] / self.bands[axis]
        inside = np.abs(position) < 1
        below = X.copy()
        below[inside, axis] -= (position[inside] + 1) * self.bands[axis]
        rates = self._blended(below, U, others).copy()
        if inside.any():
            above = below[inside] + 2 * self.bands[axis] * np.eye(1, X.shape[1], axis)
            fraction = (position[inside, None] + 1) / 2
            rates[inside] += fraction * (self._blended(above, U[inside], others) - rates[inside])
        return rates
