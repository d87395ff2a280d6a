"""Refuse a model that jumps at its equilibrium, where LQR needs a slope."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._system.coefficient import Coefficient
from ..._system.dynamics import Dynamics
from ..._system.region import Box, SetPoint
from ..._system.steps import Steps
from ..._utils.guard import or_nan
from ..._utils.validation import Array, brief

# Distances from the equilibrium, in half-widths of the domain. Each is 256 times the next.
_RUNGS = 2.0 ** -np.arange(8, 49, 8)
# A slope that grows by this factor from rung to rung, down to the rounding, is not finite.
_GROWTH = 1.5
_REMEDY = (
    "Smooth it, as tanh(x/ε) does sign(x). Or leave that term out of this model, and check the law "
    "against the true one with evaluate(..., plant=)."
)


class _Approach(NamedTuple):
    """How one entry changes on the three finest rungs that show more than rounding."""

    entry: int
    direction: str
    changes: Array


def check_finite_slope(
    name: str, rate: Callable[[Array], Array], state: Array, box: Box, steps: Steps
) -> None:
    for entry, direction, changes in _approaches(rate, len(state), state, box, steps):
        shrinkage = changes[1:] / changes[:-1]
        if (256 * shrinkage >= _GROWTH).all():
            fault = (
                f"jumps by {changes[-1]:.3g}" if shrinkage[-1] > 0.9 else "has an infinite slope"
            )
            raise ValueError(
                f"{name}[{entry}] {fault} at the equilibrium x = {brief(state)}, along "
                f"{direction}, so there is no linearisation to design on. {_REMEDY}"
            )


def check_continuous(term: Coefficient, state: Array, box: Box, steps: Steps) -> None:
    def flat(X: Array) -> Array:
        return term(X).reshape(len(X), -1)

    for entry, direction, changes in _approaches(flat, int(np.prod(term.shape)), state, box, steps):
        if changes[-1] > 0.9 * changes[-2]:
            i, j = np.unravel_index(entry, term.shape)
            raise ValueError(
                f"{term.name}[{i}, {j}] jumps by {changes[-1]:.3g} at the equilibrium "
                f"x = {brief(state)}, along {direction}, so its value there says nothing about "
                f"the states around. {_REMEDY}"
            )


def _approaches(
    function: Callable[[Array], Array], size: int, state: Array, box: Box, steps: Steps
) -> Iterator[_Approach]:
    n = len(state)
    at_rest = function(state[None])[0].copy()
    elsewhere = np.nan_to_num(or_nan(function, (size,), box.probes(8)), posinf=0, neginf=0)
    # The rounding of x itself counts too, where the box is far from the origin.
    magnitude = np.abs(elsewhere).max(axis=0) + np.abs(at_rest)
    magnitude += np.ptp(elsewhere, axis=0) * (np.abs(state) / box.scale).max()
    rounding = max(1e-11, 30 * steps.noise) * magnitude + 1e-14 * magnitude.max()

    directions = {f"x[{j}]": axis for j, axis in enumerate(np.eye(n))}
    directions["a diagonal"] = np.sqrt(np.arange(1, n + 1) / n)
    for label, direction in directions.items():
        for sign in (1, -1):
            points = state + sign * _RUNGS[:, None] * direction * box.scale
            changes = np.abs(or_nan(function, (size,), points) - at_rest)
            is_visible = changes > rounding
            for entry in np.flatnonzero(is_visible.sum(axis=0) >= 3):
                yield _Approach(int(entry), label, changes[is_visible[:, entry], entry][-3:])


def check_input_slope(dynamics: Dynamics, set_point: SetPoint, inputs: Box) -> None:
    """Refuse a relay, or a root, in the input at uₑ."""
    if dynamics.is_affine:
        return

    def rates(U: Array) -> Array:
        return dynamics.rates(np.tile(set_point.state, (len(U), 1)), U)

    approaches = _approaches(rates, len(set_point.state), set_point.control, inputs, dynamics.steps)
    for entry, direction, changes in approaches:
        if (256 * changes[1:] / changes[:-1] >= _GROWTH).all():
            raise ValueError(
                f"rate[{entry}] jumps or has an infinite slope at uₑ = {brief(set_point.control)}, "
                f"along {direction.replace('x[', 'u[')}, so there is no linearisation. {_REMEDY}"
            )
