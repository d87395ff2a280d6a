"""Enclose one sample of an ODE under a held input, by validated Taylor steps (Moore 1966).

**The tube.** If [0, h]·f(x + Δ, u) lies strictly inside a box Δ, then x(t) cannot reach the edge of
x + Δ within the time h. So it stays in the tube Y = x + [0, h]·f(x + Δ, u).

**The step.** With the Lie derivatives Lᵏ along f, and for t ≤ h,

    x(t) = x + Σ tᵏ/k!·Lᵏx + tᴷ/K!·(a mean of Lᴷx over the tube),    0 < k < K.

A constraint has such a series too, and a polynomial lies below the largest of its Bernstein
coefficients. So those cover the times between samples. Order one needs no derivatives, and so takes
kinks and jumps. A constraint is then enclosed on the tube itself.

**The slopes.** Two trajectories differ by δ with δ̇ = A(t)δ + B(t)δu, where A and B are difference
quotients of f on the tube. So δ(h) is in exp(h[A B; 0 0])·(δ, δu), with the series of the interval
matrix, which contains the Peano–Baker series term by term.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._graph.program import Program
from ..._utils import Array
from .laws import LawBounds
from .lie import is_smooth, lie_derivatives
from .passes import PASS_ROUNDING, ROUNDING, UNDERFLOW
from .tape import Edge, Slots, Tape, linear_chain_rule

#: The order of a step on a smooth model.
SMOOTH_ORDER = 3
# Each trial for Δ is this much wider than the last result. A chain of integrators at rest needs a
# trial for each.
_INFLATION, _MAX_TRIALS = 0.1, 8
# The terms of the exponential series. The rest is bounded by a geometric one.
_N_TERMS = 20


class HeldStep(NamedTuple):
    length: float
    #: How many samples ago its input was computed.
    input_age: int


class SampleEnclosure(NamedTuple):
    #: z⁺ − z.
    change: Slots
    #: Values whose largest bounds each constraint over the sample, one set after another.
    constraints: Slots
    #: States whose convex hull, with x, contains the trajectory: (points, n).
    hull: Slots


@dataclass(frozen=True, eq=False)
class SampledFlow:
    """The graphs take rows (u, z), with the input that acts on the plant, and read only its x."""

    rate: Program
    constraints: Program | None
    steps: tuple[HeldStep, ...]
    #: The order that is wanted. A graph with a kink has a lower one.
    order: int
    n_controls: int

    def at(self, U: Array, Z: Array) -> tuple[Array, Array]:
        """Return z⁺ − z and the largest constraint values by RK4. It never accepts a box."""
        n, z, peaks = len(self.rate.outputs), Z.copy(), np.full((len(Z), 0), -np.inf)
        for h, age in self.steps:
            u, slopes, first = self._input(U.T, Z.T, age).T, [np.zeros((len(Z), n))], z.copy()
            points = []
            for reach in (0.0, 0.5, 0.5, 1.0):
                z[:, :n] = first[:, :n] + reach * h * slopes[-1]
                slopes.append(self.rate(np.hstack([u, z])))
            _, k1, k2, k3, k4 = slopes
            for change in (0, (5 * k1 + 4 * k2 + 4 * k3 - k4) / 24, (k1 + 2 * (k2 + k3) + k4) / 6):
                z[:, :n] = first[:, :n] + h * change
                points.append(np.hstack([u, z]))
            if self.constraints is not None:
                highest = np.max([self.constraints(own) for own in points], axis=0)
                peaks = np.maximum(peaks, highest) if peaks.size else highest
        z[:, n:] = np.hstack([Z[:, n:], U])[:, self.n_controls :]
        return z - Z, peaks

    def enclose(self, bounds: LawBounds, u: Slots, z: Slots) -> SampleEnclosure:
        tape, (x, previous) = bounds.tape, np.split(z, [len(self.rate.outputs)])
        changes, constraints, hull = [], [z[:0]], []
        for h, age in self.steps:
            held = self._input(u, z, age)
            start = np.concatenate([held, x, previous])
            tube = np.concatenate([held, self._tube(bounds, held, x, previous, h), previous])
            terms = _terms(bounds, self._rate_series, start, tube)
            points = _bernstein(tape, [tape.constant(np.zeros(len(x))), *terms], h)
            quotients = partial(self._quotients, tape, tube, h)
            changes.append(tape.with_quotients(points[-1], np.concatenate([held, x]), quotients))
            hull += [bounds.add(x, point) for point in points[1:]]
            if self._constraint_series:
                values = _terms(bounds, self._constraint_series, start, tube)
                constraints += list(_bernstein(tape, values, h))
            x = bounds.add(x, changes[-1])
        change = tape.linear(np.concatenate(changes), np.tile(np.eye(len(x)), len(changes)))
        if len(previous):
            later = np.concatenate([previous, u])[self.n_controls :]
            change = np.concatenate([change, bounds.subtract(later, previous)])
        return SampleEnclosure(change, np.concatenate(constraints), np.array(hull))

    @cached_property
    def _rate_series(self) -> list[Program]:
        """L¹x to Lᴷx."""
        is_allowed = is_smooth(self.rate, self._states)
        return lie_derivatives(self.rate, self.rate, self._states, (self.order - 1) * is_allowed)

    @cached_property
    def _constraint_series(self) -> list[Program]:
        """g to Lᴷg."""
        if self.constraints is None:
            return []
        is_allowed = len(self._rate_series) > 1 and is_smooth(self.constraints, self._states)
        return lie_derivatives(self.constraints, self.rate, self._states, self.order * is_allowed)

    @property
    def _states(self) -> range:
        return range(self.n_controls, self.n_controls + len(self.rate.outputs))

    def _input(self, u: Array, z: Array, age: int) -> Array:
        first = len(z) - age * self.n_controls
        return z[first : first + self.n_controls] if age else u

    def _tube(self, bounds: LawBounds, u: Slots, x: Slots, previous: Slots, h: float) -> Slots:
        """Return Y. It is undefined in the boxes for which no Δ is found."""
        tape = bounds.tape

        def reach_from(y: Slots) -> tuple[Array, Array]:
            low, high = tape.range(
                bounds.graph(np.concatenate([u, y, previous]), program=self.rate)
            )
            # The allowance covers the rounding of h and of the product.
            outward = h * (1 + ROUNDING)
            return outward * np.minimum(low, 0.0), outward * np.maximum(high, 0.0)

        def shifted(low: Array, high: Array, is_unknown: Array) -> Slots:
            # Nothing is claimed of its slopes, so they count as unbounded.
            edge = Edge(x, 1.0, lambda: np.inf)
            centre = tape.around(x)[0] + (low + high) / 2
            return tape.entrywise(
                centre, (high - low) / 2, [edge], tape.is_undefined[x] | is_unknown
            )

        low, high = reach_from(x)
        for _ in range(_MAX_TRIALS):
            room = _INFLATION * (high - low) + UNDERFLOW
            tried_low, tried_high = low - room, high + room
            low, high = reach_from(shifted(tried_low, tried_high, np.array(False)))
            is_valid = ((tried_low < low) & (high < tried_high)).all(axis=0)
            if (is_valid | ~np.isfinite(high - low).all(axis=0)).all():
                break
        return shifted(low, high, ~is_valid)

    def _quotients(self, tape: Tape, tube: Slots, h: float) -> tuple[Array, Array]:
        """Enclose those of the step's change by (u, x), for the tape's first box."""
        (low, high), m, size = tape.range(tube), self.n_controls, self._states.stop
        around = Tape(low[:, :1].T, high[:, :1].T)
        middle, radius = np.zeros((2, size, size))
        slopes = around.jacobian(LawBounds(around).graph(around.inputs, program=self.rate))
        middle[m:], radius[m:] = (h * own[:, :size] for own in slopes)
        middle, radius = _exponential_less_one(middle, radius)
        return middle[m:], radius[m:]


def _terms(bounds: LawBounds, series: list[Program], start: Slots, tube: Slots) -> list[Slots]:
    """Enclose each derivative at the start of the step, but the last one on the tube."""
    places = [start] * (len(series) - 1) + [tube]
    return [bounds.graph(place, program=own) for own, place in zip(series, places)]


def _bernstein(tape: Tape, derivatives: list[Slots], h: float) -> Slots:
    """Return the Bernstein coefficients of Σ tᵏ/k!·derivatives[k] on [0, h], a row for each.

    The weights are off by a few ulps, which the allowance of `Tape.linear` covers.
    """
    degree, size = len(derivatives) - 1, len(derivatives[0])
    powers = range(degree + 1)
    weights = [
        [math.comb(j, k) / math.comb(degree, k) * h**k / math.factorial(k) for k in powers]
        for j in powers
    ]
    return tape.linear(np.concatenate(derivatives), np.kron(weights, np.eye(size))).reshape(
        -1, size
    )


def _exponential_less_one(middle: Array, radius: Array) -> tuple[Array, Array]:
    """Enclose Σ Mᵏ/k! for k ≥ 1, where each factor M may be any matrix in middle ± radius."""
    radius = radius + ROUNDING * (np.abs(middle) + radius)
    term_middle, term_radius, total_middle, total_radius = middle, radius, middle, radius
    for k in range(2, _N_TERMS + 1):
        term_middle, term_radius = linear_chain_rule(
            middle / k, radius / k, term_middle, term_radius
        )
        total_middle = total_middle + term_middle
        total_radius = total_radius + term_radius + ROUNDING * np.abs(total_middle)
    # The later terms are at most G·last, G²·last and so on. Any E ≥ G(last + E) bounds their sum.
    gain, last = (np.abs(middle) + radius) / _N_TERMS, np.abs(term_middle) + term_radius
    tail = np.zeros(middle.shape)
    for _ in range(len(middle) + 1):
        tail = 2 * gain @ (last + tail)
    if not (gain @ (last + tail) * (1 + PASS_ROUNDING) <= tail).all():
        return total_middle, np.full(middle.shape, np.inf)
    return total_middle, (total_radius + tail) * (1 + PASS_ROUNDING)
