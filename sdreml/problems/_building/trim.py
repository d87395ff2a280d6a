"""From the operating point that a user gave, perhaps rounded, to an exact equilibrium."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._system.coefficient import Coefficient
from ..._system.dynamics import Dynamics
from ..._system.region import Box, SetPoint
from ..._utils.guard import or_nan
from ..._utils.validation import Array, brief
from ..._utils.warn import warn

# How far a given point may be moved: this share of the box, or of the input's own size.
_REACH = 1e-3
# ẋ counts as zero below this share of its size elsewhere in the box.
_AT_REST = 1e-8
_MOST_ITERATIONS = 40


def settle(dynamics: Dynamics, given: SetPoint, box: Box, *, input_is_free: bool) -> SetPoint:
    """Return `given` if it is an equilibrium, and otherwise one that is very near it."""
    search = _Search(dynamics, given, box)
    if search.is_at_rest(given):
        return given
    input_reach = np.inf if input_is_free else _REACH * np.abs(given.control)
    by_input = search.newton(given, state_unit=0.0, input_unit=np.ones_like(given.control))
    for guess in (1.0, -1.0) if input_is_free else ():
        # An input that enters as u² has no slope at zero, where the search begins.
        if not search.is_at_rest(by_input):
            moved = replace(given, control=given.control + guess)
            moved = search.newton(moved, state_unit=0.0, input_unit=np.ones_like(given.control))
            by_input = moved if search.is_at_rest(moved) else by_input
    start = by_input if input_is_free else given
    # A free input moves far more readily than the state.
    unit = 1e4 * search.input_unit if input_is_free else np.abs(given.control)

    def candidates() -> Iterator[SetPoint]:
        yield by_input
        if not input_is_free:
            yield search.newton(given, state_unit=1.0, input_unit=0 * unit)
        yield search.newton(start, state_unit=1.0, input_unit=unit)

    nearest = None
    for point in candidates():
        if search.is_at_rest(point):
            is_near = (np.abs(point.state - given.state) <= _REACH * 2 * box.scale).all()
            if is_near and (np.abs(point.control - given.control) <= input_reach).all():
                return point
            nearest = nearest or point
    defect = search.defect(start)
    found = ""
    if nearest:
        found = (
            f" The nearest is x = {brief(nearest.state, 10)} with u = {brief(nearest.control, 10)}."
        )
    raise ValueError(
        f"x = {brief(start.state)} with u = {brief(start.control)} is not an equilibrium: ẋ is "
        f"{brief(defect)}, of size {np.linalg.norm(defect):.4g}.{found} Pass as equilibrium a "
        "state at which the system can rest; given alone, its input is found."
    )


def warn_of_missing_input(A: Coefficient, B: Coefficient, state: Array) -> None:
    """With A alone and uₑ left out, the user may well mean ẋ = Ax + Bu, which is another model."""
    matrix, inputs = A(state[None])[0], B(state[None])[0]
    drift = matrix @ state
    if (np.abs(drift) <= 1e-12 * np.abs(matrix) @ np.abs(state)).all():
        return
    holding = np.linalg.lstsq(inputs, -drift, rcond=None)[0]
    can_hold = np.allclose(inputs @ holding, -drift)
    other = f"needs uₑ = {brief(holding)}" if can_hold else "cannot rest there"
    warn(
        f"equilibrium has no input, so the model is ẋ = A(x − xₑ) + Bu, with uₑ = 0. If you mean "
        f"ẋ = Ax + Bu, that {other}, since A·xₑ = {brief(drift)}. Pass equilibrium=(xₑ, uₑ) to "
        "say which."
    )


class _Search:
    def __init__(self, dynamics: Dynamics, given: SetPoint, box: Box) -> None:
        self.dynamics, self.box = dynamics, box
        probes = box.probes(16)
        held = np.tile(given.control, (len(probes), 1))
        rates = np.nan_to_num(
            or_nan(dynamics.rates, box.scale.shape, probes, held), posinf=0, neginf=0
        )
        self.B = dynamics.input_jacobian(given.state[None], given.control[None])[0]
        self.size = np.abs(rates).max(axis=0)
        self.row_unit = np.where(self.size > 0, self.size, self.size.max() or 1.0)
        reach = np.abs(self.B / self.row_unit[:, None]).max(axis=0)
        self.input_unit = 1 / np.where(reach > 0, reach, 1.0)

    def defect(self, point: SetPoint) -> Array:
        return or_nan(self.dynamics.rates, self.size.shape, point.state[None], point.control[None])[
            0
        ]

    def is_at_rest(self, point: SetPoint) -> bool:
        size = np.maximum(self.size, np.abs(self.B @ point.control))
        share = max(_AT_REST, 10 * self.dynamics.steps.noise)
        return bool((np.abs(self.defect(point)) <= share * size + 1e-14 * size.max()).all())

    def newton(self, point: SetPoint, *, state_unit: float, input_unit: Array) -> SetPoint:
        """Take shortest steps, in the given units, toward ẋ = 0, while they bring it nearer."""
        n, units = len(point.state), np.concatenate([state_unit * self.box.scale, input_unit])
        residual = self.defect(point) / self.row_unit
        for _ in range(_MOST_ITERATIONS):
            at = point.state[None], point.control[None]
            by_state = (
                or_nan(self.dynamics.state_jacobian, (n, n), *at)[0]
                if state_unit
                else np.zeros((n, n))
            )
            by_input = or_nan(self.dynamics.input_jacobian, self.B.shape, *at)[0]
            slopes = np.hstack([by_state, by_input]) * units / self.row_unit[:, None]
            if not (np.isfinite(slopes).all() and np.isfinite(residual).all()):
                break
            step = units * np.linalg.lstsq(slopes, -residual, rcond=1e-12)[0]
            for share in 0.5 ** np.arange(8):
                # Adding zero turns −0.0 into 0.0.
                change = share * step + 0.0
                trial = replace(
                    point, state=point.state + change[:n], control=point.control + change[n:]
                )
                trial_residual = self.defect(trial) / self.row_unit
                if np.linalg.norm(trial_residual) < (1 - 0.01 * share) * np.linalg.norm(residual):
                    point, residual = trial, trial_residual
                    break
            else:
                break
        return point
