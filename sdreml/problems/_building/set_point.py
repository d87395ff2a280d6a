"""Solve for the entries of an equilibrium that the user left as None, within the limits."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from ..._system import Box, SetPoint
from ..._system.dynamics import Dynamics
from ..._system.ode import input_box
from ..._utils import Array, brief, or_nan, warn
from .admissible import Admissible
from .multistart import farthest_first, solve_from_guesses
from .trim import SteadyStateTest, trim

# The quick search: its scattered guesses, which also detect multiple equilibria, and the function
# evaluations per guess.
_N_QUICK_GUESSES, _MAX_EVALUATIONS = 8, 60
# The wide search: its guesses with and without a graph, and how many of its results are refined.
_N_WIDE_GUESSES, _N_WIDE_GUESSES_UNTRACED, _MAX_REFINED = 256, 48, 12
# A result counts as a solution if its estimated distance to one is below this, in half-widths.
_NEAR_SOLUTION = 1e-4
# Guesses for an input without a limit reach up to this multiple of its nominal range.
_MAX_REACH = 1e4
# In half-widths: an entry this near a limit may lie on it, and points this far apart are distinct.
_ON_LIMIT, _DISTINCT = 1e-4, 1e-2
# Bounded least squares stays strictly inside the bounds, so Newton steps refine its result.
_N_FINISHING_STEPS = 4
# The residual that is used where the model is not finite.
_UNDEFINED_RESIDUAL = 1e6


def find_set_point(
    dynamics: Dynamics,
    given: SetPoint,
    is_unknown: Array,
    box: Box,
    limits: Box | None,
    admissible: Admissible,
) -> SetPoint:
    """Return an equilibrium. `is_unknown` marks the entries of (uₑ, xₑ) where `given` is a guess.

    If every equilibrium that is found violates a constraint, one is still returned, so that the
    caller can report that constraint.
    """
    search, m = _BoundedSearch(dynamics, given, is_unknown, box, limits), len(given.control)
    if not is_unknown.any():
        return search.within_limits(trim(dynamics, given, box, input_is_free=False))
    if is_unknown[:m].all() and not is_unknown[m:].any():
        found = _steady_input(search, admissible)
    else:
        found = search.first_admissible(admissible) or _nearest(search, admissible)
    _warn_if_not_unique(search, found, admissible)
    return found


def _steady_input(search: "_BoundedSearch", admissible: Admissible) -> SetPoint:
    """Solve for uₑ at a given xₑ, preferring the feasible input that is nearest to the guess."""
    try:
        found = trim(search.dynamics, search.given, search.box, input_is_free=True)
    except ValueError:
        if point := search.first_admissible(admissible) or search.rejected:
            return point
        raise
    found = search.within_limits(found)
    if search.allows(found) and (search.is_unique(found) or admissible.holds(found)):
        return found
    return search.first_admissible(admissible) or search.rejected or found


def _nearest(search: "_BoundedSearch", admissible: Admissible) -> SetPoint:
    """Trim the search's best points, also adjusting the given entries, which may be rounded."""
    rejected = []
    for closest in search.closest_points():
        try:
            point = trim(search.dynamics, closest, search.box, input_is_free=False)
        except ValueError:
            continue
        if search.allows(point := search.within_limits(point)):
            if admissible.holds(point):
                return point
            rejected.append(point)
    if violating := search.rejected or next(iter(rejected), None):
        return violating
    closest = search.closest_points()[0]
    raise ValueError(
        "equilibrium could not be completed: the search found none within the domain and the "
        f"limits. The closest to a steady state is x = {brief(closest.state)} with "
        f"u = {brief(closest.control)}, where ẋ is "
        f"{brief(search.steady.defects(closest.state[None], closest.control[None])[0])}. If you "
        "know of one, pass it as equilibrium=(xₑ, uₑ). Otherwise check the model, the limits and "
        "the entries that you gave."
    )


def _warn_if_not_unique(search: "_BoundedSearch", found: SetPoint, admissible: Admissible) -> None:
    m = len(found.control)
    # If only inputs are unknown, uₑ = 0 is the natural choice and needs no warning.
    if search.is_unique(found) or not (search.is_unknown[m:].any() or found.control.any()):
        return
    for other in chain(search.quick_solutions(), search.wide_solutions()):
        change = np.concatenate([other.control - found.control, found.offset(other.state)])
        if (np.abs(change) > _DISTINCT * search.range.scale).any() and admissible.holds(other):
            warn(
                f"equilibrium leaves a choice. The set-point is x = {brief(found.state)} with "
                f"u = {brief(found.control)}, but x = {brief(other.state)} with "
                f"u = {brief(other.control)} is an equilibrium too. The cost is measured from the "
                "set-point. To choose, give more entries in equilibrium=(xₑ, uₑ)."
            )
            return


class _BoundedSearch:
    """Solves ẋ = 0 for the unknown entries z of (u, x), in half-widths of their ranges."""

    def __init__(
        self, dynamics: Dynamics, given: SetPoint, is_unknown: Array, box: Box, limits: Box | None
    ) -> None:
        self.dynamics, self.given, self.is_unknown, self.box = dynamics, given, is_unknown, box
        self.steady = SteadyStateTest(dynamics, box.probes(16), given.control)
        unlimited = np.full(len(given.control), np.inf)
        self.limits = limits or Box(-unlimited, unlimited)
        self.range = input_box(limits, given.control).joined(box)
        self.low, self.high = (self._scaled(side) for side in self.limits.joined(box).sides)
        #: The first equilibrium that was found to violate a constraint.
        self.rejected: SetPoint | None = None
        # The quick search's point with the smallest residual.
        self._closest = given
        # The results of the wide search, if it has run, and their distances to a solution.
        self._ends, self._distances = np.empty((0, is_unknown.sum())), np.empty(0)

    def allows(self, point: SetPoint) -> bool:
        is_limited = (np.clip(point.control, *self.limits.sides) == point.control).all()
        return bool(is_limited and self.box.holds(point.state))

    def within_limits(self, point: SetPoint) -> SetPoint:
        """Move an input exactly onto its limit, if it differs from it only by rounding error."""
        control, nearby = point.control, 1e-9 * self.range.scale[: len(point.control)]
        for side in self.limits.sides:
            control = np.where(np.abs(control - side) < nearby, side, control)
        moved = replace(point, control=control)
        return moved if (control != point.control).any() and self.steady.holds(moved) else point

    def is_unique(self, point: SetPoint) -> bool:
        """Whether only inputs are unknown, and the model is affine in them with full rank."""
        if not self._is_linear:
            return False
        m = len(point.control)
        B = self.dynamics.input_jacobian(point.state[None], point.control[None])[0]
        B = np.nan_to_num(B / self.steady.units[:, None] * self.range.scale[:m])
        return bool(np.linalg.matrix_rank(B, tol=1e-9 * np.linalg.norm(B, 2)) == m)

    def first_admissible(self, admissible: Admissible) -> SetPoint | None:
        """Return the first feasible equilibrium: from a few guesses or, if those fail, many."""
        if point := self._first(self.quick_solutions(), admissible):
            return point
        # Linear least squares has no spurious local minima, so more guesses would not help.
        if self._is_linear and (self.rejected is None or self.is_unique(self.rejected)):
            return None
        self._search_widely(admissible.state_box)
        return self._first(self.wide_solutions(), admissible)

    def quick_solutions(self) -> Iterator[SetPoint]:
        """Yield the equilibria found from the given guess, and then from scattered guesses."""
        from scipy.optimize import least_squares

        guess, min_cost = np.concatenate([self.given.control, self.given.state]), np.inf
        for row in [guess, *self.range.probes(_N_QUICK_GUESSES)]:
            result = least_squares(
                self._residual,
                np.clip(self._scaled(row), self.low, self.high),
                self._jacobian,
                bounds=(self.low, self.high),
                max_nfev=_MAX_EVALUATIONS,
                gtol=1e-14,
            )
            if result.cost < min_cost:
                self._closest, min_cost = self._point(result.x), result.cost
            yield from self._equilibrium_near(result.x)

    def wide_solutions(self) -> Iterator[SetPoint]:
        """Yield the equilibria of the wide search, if it has run; those on a limit come last."""
        ends = self._ends[self._distances < _NEAR_SOLUTION]
        is_inside = ((self.low + _DISTINCT < ends) & (ends < self.high - _DISTINCT)).all(axis=1)
        for group in (ends[is_inside], ends[~is_inside]):
            for end in islice(farthest_first(group, _DISTINCT), _MAX_REFINED):
                yield from self._equilibrium_near(end)

    def closest_points(self) -> list[SetPoint]:
        """Return the point with the smallest residual from each search that has run."""
        best = np.argsort(self._distances)[:1]
        return [self._closest, *map(self._point, self._ends[best])]

    @property
    def _is_linear(self) -> bool:
        return self.dynamics.is_affine and not self.is_unknown[len(self.given.control) :].any()

    def _first(self, points: Iterator[SetPoint], admissible: Admissible) -> SetPoint | None:
        for point in points:
            if admissible.holds(point):
                return point
            self.rejected = self.rejected or point
        return None

    def _search_widely(self, states: Box) -> None:
        count = _N_WIDE_GUESSES if self.dynamics.is_exact else _N_WIDE_GUESSES_UNTRACED
        finite = input_box(self.limits, self.given.control).joined(states)
        allowed = Box(*map(self._scaled, self.limits.joined(states).sides))
        guesses, center = self._scaled(finite.probes(count)), self._scaled(finite.center)
        reach = np.geomspace(1, _MAX_REACH, count)[:, None]
        guesses = np.where(np.isfinite(allowed.scale), guesses, center + reach * (guesses - center))
        ends, distances = solve_from_guesses(
            self._residuals, self._jacobians, np.clip(guesses, *allowed.sides), allowed
        )
        # Sort by distance from the centre, to prefer an equilibrium well inside the limits.
        offsets = np.abs(ends - center) / self._scaled(finite.scale)
        order = np.argsort(np.linalg.norm(offsets, axis=1))
        self._ends, self._distances = ends[order], distances[order]

    def _equilibrium_near(self, z: Array) -> Iterator[SetPoint]:
        """Yield the equilibrium to which a few Newton steps from z converge, if they do."""
        finished = (self._finished(z, near) for near in (_ON_LIMIT, 0.0))
        if point := next(filter(self.steady.holds, finished), None):
            yield point

    def _finished(self, z: Array, near: float) -> SetPoint:
        """Put each entry that is within `near` of a limit on it, and solve for the others."""
        z = np.where(z < self.low + near, self.low, np.where(z > self.high - near, self.high, z))
        is_inside = (self.low < z) & (z < self.high)
        for _ in range(_N_FINISHING_STEPS):
            step = np.linalg.lstsq(self._jacobian(z) * is_inside, self._residual(z), rcond=1e-12)[0]
            z = np.clip(z - step, self.low, self.high)
        return self.within_limits(self._point(z))

    def _scaled(self, rows: Array) -> Array:
        return (rows / self.range.scale)[..., self.is_unknown]

    def _states_and_inputs(self, Z: Array) -> tuple[Array, Array]:
        m = len(self.given.control)
        rows = np.tile(np.concatenate([self.given.control, self.given.state]), (len(Z), 1))
        rows[:, self.is_unknown] = Z * self.range.scale[self.is_unknown] + 0.0
        return np.clip(rows[:, m:], *self.box.sides), np.clip(rows[:, :m], *self.limits.sides)

    def _point(self, z: Array) -> SetPoint:
        X, U = self._states_and_inputs(z[None])
        return replace(self.given, state=X[0], control=U[0])

    def _residuals(self, Z: Array) -> Array:
        rates = self.steady.defects(*self._states_and_inputs(Z)) / self.steady.units
        return np.where(np.isfinite(rates), rates, _UNDEFINED_RESIDUAL)

    def _jacobians(self, Z: Array) -> Array:
        X, U = self._states_and_inputs(Z)
        n, m = X.shape[1], U.shape[1]
        by_input = or_nan(self.dynamics.input_jacobian, (n, m), X, U)
        by_state = or_nan(self.dynamics.state_jacobian, (n, n), X, U)
        both = np.concatenate([by_input, by_state], axis=2)
        scaled = both * self.range.scale / self.steady.units[:, None]
        return np.nan_to_num(scaled[..., self.is_unknown], posinf=0.0, neginf=0.0)

    def _residual(self, z: Array) -> Array:
        return self._residuals(z[None])[0]

    def _jacobian(self, z: Array) -> Array:
        return self._jacobians(z[None])[0]
