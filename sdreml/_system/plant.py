"""The true system that a controller is tried on, which may have what a design model may not."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._utils import Array
from .dynamics import Dynamics
from .region import SetPoint


@dataclass(frozen=True, eq=False)
class Plant(Dynamics):
    """`true` dynamics, with any jump at the set-point of a state made a steep ramp.

    That is Filippov's solution for Coulomb friction, in a form that a stiff method can follow.
    """

    may_jump: ClassVar[bool] = True
    true: Dynamics
    #: The columns of X that `true` takes.
    width: int
    set_point: SetPoint
    #: The half-width of the band for each state that has a jump.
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
        """Return rows just outside the bands, where the slopes are those without the friction."""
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
            share = (position[inside, None] + 1) / 2
            rates[inside] += share * (self._blended(above, U[inside], others) - rates[inside])
        return rates
