"""Detect jumps and infinite slopes in a model. LQR needs a linearisation at the equilibrium."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._system import Box, Coefficient, SetPoint
from ..._system.dynamics import Dynamics
from ..._system.factorize import Drift
from ..._system.steps import DifferenceSteps
from ..._utils import Array, brief, or_nan

# Distances from the equilibrium, in half-widths of the domain. Each is _RATIO times the next.
_RATIO = 256.0
_DISTANCES = _RATIO ** -np.arange(1, 7)
# A slope counts as infinite if it grows by this factor at each of the smallest distances.
_GROWTH = 1.5
# A change counts as a jump if this fraction of it remains at the next smaller distance.
_JUMP_FRACTION = 0.9
# The number of points on each plane xᵢ = xₑᵢ at which to look for a jump across that plane.
_N_ON_SURFACE = 4
_REMEDY = (
    "Smooth it, for example with tanh(x/ε) in place of sign(x). Or leave that term out of this "
    "model, and check the controller on the true model with evaluate(..., plant=)."
)


class _Approach(NamedTuple):
    """One entry's changes at the three smallest distances where they exceed rounding error."""

    entry: int
    direction: str
    changes: Array

    @property
    def is_jump(self) -> bool:
        return bool(self.changes[-1] > _JUMP_FRACTION * self.changes[-2])

    @property
    def is_steep(self) -> bool:
        """Whether it jumps, or has an infinite slope."""
        return bool((_RATIO * self.changes[1:] / self.changes[:-1] >= _GROWTH).all())


def check_finite_slope(name: str, drift: Drift, box: Box) -> None:
    state = drift.set_point.state
    for approach in _approaches(drift, state, box, drift.dynamics.steps):
        if approach.is_steep:
            jump = f"jumps by {approach.changes[-1]:.3g}"
            raise ValueError(
                f"{name}[{approach.entry}] {jump if approach.is_jump else 'has an infinite slope'} "
                f"at the equilibrium x = {brief(state)}, along {approach.direction}, so there is "
                f"no linearisation to design on. {_REMEDY}"
            )


def check_continuous(term: Coefficient, state: Array, box: Box, steps: DifferenceSteps) -> None:
    for approach in _approaches(lambda X: term(X).reshape(len(X), -1), state, box, steps):
        if approach.is_jump:
            i, j = np.unravel_index(approach.entry, term.shape)
            raise ValueError(
                f"{term.name}[{i}, {j}] jumps by {approach.changes[-1]:.3g} at the equilibrium "
                f"x = {brief(state)}, along {approach.direction}, so its value there does not "
                f"represent the nearby states. {_REMEDY}"
            )


def check_input_slope(dynamics: Dynamics, set_point: SetPoint, inputs: Box) -> None:
    """Raise ValueError if ẋ jumps (a relay) or has an infinite slope (a root) in u at uₑ."""

    def rates(U: Array) -> Array:
        return dynamics.rates(np.tile(set_point.state, (len(U), 1)), U)

    for approach in _approaches(rates, set_point.control, inputs, dynamics.steps):
        if approach.is_steep:
            raise ValueError(
                f"rate[{approach.entry}] jumps or has an infinite slope at uₑ = "
                f"{brief(set_point.control)}, along {approach.direction.replace('x[', 'u[')}, so "
                f"there is no linearisation. {_REMEDY}"
            )


def steep_axes(drift: Drift, box: Box) -> list[int]:
    """Return each i for which ẋ jumps or has an infinite slope across the plane xᵢ = xₑᵢ."""
    X, axes = box.probes(_N_ON_SURFACE), []
    for axis, unit in enumerate(np.eye(len(drift.scale), len(box.low))):
        surface = X - unit * drift.set_point.offset(X)[:, axis : axis + 1]
        is_defined = np.isfinite(or_nan(drift, drift.scale.shape, surface)).all(axis=1)
        for point in surface[is_defined]:
            approaches = _approaches(drift, point, box, drift.dynamics.steps, {"": unit})
            if any(approach.is_steep for approach in approaches):
                axes.append(axis)
                break
    return axes


def _approaches(
    function: Callable[[Array], Array],
    point: Array,
    box: Box,
    steps: DifferenceSteps,
    directions: dict[str, Array] | None = None,
) -> Iterator[_Approach]:
    """Approach the point from both sides; by default along each axis and along a diagonal."""
    n, at_point = len(point), function(point[None])[0].copy()
    elsewhere = np.nan_to_num(or_nan(function, at_point.shape, box.probes(8)), posinf=0, neginf=0)
    # Include the rounding error of x itself, which matters if the box is far from the origin.
    magnitude = np.abs(elsewhere).max(axis=0) + np.abs(at_point)
    magnitude += np.ptp(elsewhere, axis=0) * (np.abs(point) / box.scale).max()
    rounding = max(1e-11, 30 * steps.noise) * magnitude + 1e-14 * magnitude.max()

    if directions is None:
        directions = {f"x[{j}]": axis for j, axis in enumerate(np.eye(n))}
        directions["a diagonal"] = np.sqrt(np.arange(1, n + 1) / n)
    for label, direction in directions.items():
        for sign in (1, -1):
            points = point + sign * _DISTANCES[:, None] * direction * box.scale
            changes = np.abs(or_nan(function, at_point.shape, points) - at_point)
            is_visible = changes > rounding
            for entry in np.flatnonzero(is_visible.sum(axis=0) >= 3):
                yield _Approach(int(entry), label, changes[is_visible[:, entry], entry][-3:])
