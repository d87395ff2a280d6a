"""Find the entries of an equilibrium that the user left open, within the domain and the limits."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._system import Box, SetPoint
from ..._system.dynamics import Dynamics
from ..._system.ode import input_box
from ..._utils import Array, brief, or_nan, warn
from .trim import Rest, trim

# Scattered starts of the bounded search. They also show whether there is a choice.
_N_STARTS, _MOST_EVALUATIONS = 8, 60
# In half-widths: an entry this near a limit may belong on it, and points this far apart differ.
_ON_LIMIT, _DISTINCT = 1e-4, 1e-2
# Bounded least squares stays strictly inside, so Newton's steps finish its work.
_N_FINISHING_STEPS = 4
# What a rate counts as where the model has none.
_FAR_FROM_REST = 1e6


def find_set_point(
    dynamics: Dynamics, given: SetPoint, is_open: Array, box: Box, limits: Box | None
) -> SetPoint:
    """`is_open` marks the entries of (uₑ, xₑ) at which `given` is only a guess."""
    search, m = _BoundedSearch(dynamics, given, is_open, box, limits), len(given.control)
    if not is_open.any():
        return search.within_limits(trim(dynamics, given, box, input_is_free=False))
    if is_open[:m].all() and not is_open[m:].any():
        found = _holding_input(search)
    else:
        found = next(search.solutions(), None) or _nearest(search)
    _warn_of_choice(search, found)
    return found


def _holding_input(search: "_BoundedSearch") -> SetPoint:
    """Prefer the input that is nearest to the guess, if the limits allow it."""
    try:
        found = trim(search.dynamics, search.given, search.box, input_is_free=True)
    except ValueError:
        if point := next(search.solutions(), None):
            return point
        raise
    found = search.within_limits(found)
    return found if search.allows(found) else next(search.solutions(), found)


def _nearest(search: "_BoundedSearch") -> SetPoint:
    """The entries that were given may be rounded, so that the open ones alone cannot do it."""
    assert search.closest is not None
    try:
        point = trim(search.dynamics, search.closest, search.box, input_is_free=False)
        if search.allows(point := search.within_limits(point)):
            return point
    except ValueError:
        pass
    state, control = search.closest.state, search.closest.control
    raise ValueError(
        "equilibrium could not be completed within the domain and control_bounds. The nearest to "
        f"rest is x = {brief(state)} with u = {brief(control)}, where ẋ is "
        f"{brief(search.rest.defects(state[None], control[None])[0])}. Widen those, or leave more "
        "entries as None."
    )


def _warn_of_choice(search: "_BoundedSearch", found: SetPoint) -> None:
    m = len(found.control)
    if not search.is_open[m:].any():
        B = search.dynamics.input_jacobian(found.state[None], found.control[None])[0]
        B = np.nan_to_num(B / search.rest.units[:, None] * search.range.scale[:m])
        rank = np.linalg.matrix_rank(B, tol=1e-9 * np.linalg.norm(B, 2))
        is_unique = search.dynamics.is_affine and rank == m
        # Doing nothing needs no excuse.
        if is_unique or not found.control.any():
            return
    for other in search.solutions():
        change = np.concatenate([other.control - found.control, found.offset(other.state)])
        if (np.abs(change) > _DISTINCT * search.range.scale).any():
            warn(
                f"equilibrium leaves a choice. It is taken as x = {brief(found.state)} with "
                f"u = {brief(found.control)}, but x = {brief(other.state)} with "
                f"u = {brief(other.control)} rests too, and the cost is measured from the one "
                "taken. Pass more entries, as equilibrium=(xₑ, uₑ), to choose."
            )
            return


class _BoundedSearch:
    """Solves ẋ = 0 for the open entries z of (u, x), measured in half-widths of their ranges."""

    def __init__(
        self, dynamics: Dynamics, given: SetPoint, is_open: Array, box: Box, limits: Box | None
    ) -> None:
        self.dynamics, self.given, self.is_open, self.box = dynamics, given, is_open, box
        self.rest = Rest(dynamics, box.probes(16), given.control)
        unlimited = np.full(len(given.control), np.inf)
        self.limits = limits or Box(-unlimited, unlimited)
        self.range = input_box(limits, given.control).joined(box)
        self.low, self.high = (self._scaled(side) for side in self.limits.joined(box).sides)
        #: The point nearest to rest that has been seen.
        self.closest: SetPoint | None = None

    def allows(self, point: SetPoint) -> bool:
        is_limited = (np.clip(point.control, *self.limits.sides) == point.control).all()
        return bool(is_limited and self.box.holds(point.state))

    def within_limits(self, point: SetPoint) -> SetPoint:
        """Put an input that rounding has left beside a limit on it."""
        control, nearby = point.control, 1e-9 * self.range.scale[: len(point.control)]
        for side in self.limits.sides:
            control = np.where(np.abs(control - side) < nearby, side, control)
        moved = replace(point, control=control)
        return moved if (control != point.control).any() and self.rest.holds(moved) else point

    def solutions(self) -> Iterator[SetPoint]:
        """Yield the equilibria that the guess, and then some scattered starts, lead to."""
        from scipy.optimize import least_squares

        guess, least = np.concatenate([self.given.control, self.given.state]), np.inf
        for start in [guess, *self.range.probes(_N_STARTS)]:
            result = least_squares(
                self._residual,
                np.clip(self._scaled(start), self.low, self.high),
                self._jacobian,
                bounds=(self.low, self.high),
                max_nfev=_MOST_EVALUATIONS,
                gtol=1e-14,
            )
            if result.cost < least:
                self.closest, least = self._point(result.x), result.cost
            finished = (self._finished(result.x, near) for near in (_ON_LIMIT, 0.0))
            if point := next(filter(self.rest.holds, finished), None):
                yield point

    def _finished(self, z: Array, near: float) -> SetPoint:
        """Hold the entries that are `near` a limit on it, and solve for the others."""
        z = np.where(z < self.low + near, self.low, np.where(z > self.high - near, self.high, z))
        is_inside = (self.low < z) & (z < self.high)
        for _ in range(_N_FINISHING_STEPS):
            step = np.linalg.lstsq(self._jacobian(z) * is_inside, self._residual(z), rcond=1e-12)[0]
            z = np.clip(z - step, self.low, self.high)
        return self.within_limits(self._point(z))

    def _scaled(self, row: Array) -> Array:
        return (row / self.range.scale)[self.is_open]

    def _point(self, z: Array) -> SetPoint:
        row, m = np.concatenate([self.given.control, self.given.state]), len(self.given.control)
        row[self.is_open] = z * self.range.scale[self.is_open] + 0.0
        state, control = np.clip(row[m:], *self.box.sides), np.clip(row[:m], *self.limits.sides)
        return replace(self.given, state=state, control=control)

    def _residual(self, z: Array) -> Array:
        point = self._point(z)
        rates = self.rest.defects(point.state[None], point.control[None])[0] / self.rest.units
        return np.where(np.isfinite(rates), rates, _FAR_FROM_REST)

    def _jacobian(self, z: Array) -> Array:
        point, dynamics = self._point(z), self.dynamics
        at, n = (point.state[None], point.control[None]), len(point.state)
        by_input = or_nan(dynamics.input_jacobian, (n, len(point.control)), *at)[0]
        both = np.hstack([by_input, or_nan(dynamics.state_jacobian, (n, n), *at)[0]])
        scaled = both * self.range.scale / self.rest.units[:, None]
        return np.nan_to_num(scaled[:, self.is_open], posinf=0.0, neginf=0.0)
