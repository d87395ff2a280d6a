"""First-order Taylor models on N boxes. With ξ in [−1, 1]ⁿ across its box, a quantity is

    v(ξ) = centre + slope·ξ + e(ξ),    |e| ≤ remainder.

Each operation is linearised, so that e = Σ aᵢeᵢ + δ over its arguments. The local error δ covers
its curvature and all of its rounding. `enclose` accumulates the δ in one backward (adjoint) pass,
in which they can cancel. The error decreases with the square of a box's width.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._utils import Array

#: Indices of quantities on a tape.
Slots: TypeAlias = Array
#: Covers the rounding of any one operation, and of NumPy's functions: 512 ulps.
ROUNDING = 2.0**-43
# Covers the rounding of the sums in a whole pass.
_PASS_ROUNDING = 1e-9
#: Covers the error of underflow.
UNDERFLOW = 1e-200
#: Anything larger counts as unbounded, which keeps products from overflowing.
HUGE = 1e100
_ARRAYS = ("centre", "slope", "remainder", "radius", "is_undefined")


class Edge(NamedTuple):
    """How an entrywise operation depends on one argument."""

    source: Slots
    slope: Array | float
    #: Returns a bound on the error of that slope within each box; infinite at a discontinuity.
    spread: Callable[[], Array | float] = float


class _Entry(NamedTuple):
    slots: slice
    local_error: Array
    edges: list[Edge]
    #: For a linear map: the matrix, and a bound on the error of each entry.
    matrix: tuple[Array, Array | None] | None = None
    is_curved: bool = False


class Enclosure(NamedTuple):
    low: Array
    centre: Array
    high: Array
    #: (n, N): the contribution of each side of the box to the width of the enclosure.
    width_by_side: Array


class Tape:
    """Records the Taylor model of each quantity in a computation.

    Its arrays have one row per slot, and the boxes on the last axis. `inputs` are the slots of the
    boxes' coordinates.
    """

    def __init__(self, low: Array, high: Array, spent: "Tape | None" = None) -> None:
        """`low` and `high` have shape (N, n). The memory of a `spent` tape is reused."""
        (count, n), self.size = low.shape, 0
        self.centre: Array = np.empty((0, count))
        self.remainder, self.radius, self.slope = self.centre, self.centre, np.empty((0, n, count))
        #: Marks the quantities that have no bound or may be NaN. Their entries are stored as zeros.
        self.is_undefined = np.zeros((0, count), bool)
        if spent is not None and spent.slope.shape[1:] == (n, count):
            vars(self).update({name: getattr(spent, name) for name in _ARRAYS})
            self.is_undefined[:] = False
        self._has_undefined, self._entries = False, list[_Entry]()
        middle = (low + high) / 2
        self.half_widths = np.maximum(high - middle, middle - low).T * (1 + ROUNDING) + UNDERFLOW
        slots = self._allocate(n)
        self.centre[slots], self.remainder[slots], self.radius[slots] = (
            middle.T,
            0.0,
            self.half_widths,
        )
        self.slope[slots] = np.eye(n)[..., None] * self.half_widths
        self.inputs = np.arange(n)

    def constant(self, values: Array) -> Slots:
        slots, is_finite = self._allocate(len(values)), np.abs(values) < HUGE
        self.centre[slots] = np.where(is_finite, values, 0.0)[:, None]
        self.slope[slots] = self.remainder[slots] = self.radius[slots] = 0.0
        self.is_undefined[slots] = ~is_finite[:, None]
        self._has_undefined |= not is_finite.all()
        return np.arange(slots.start, slots.stop)

    def around(self, v: Slots) -> tuple[Array, Array]:
        """Return the centre, and the radius about it."""
        return self.centre[_view(v)], self.radius[_view(v)]

    def range(self, v: Slots) -> tuple[Array, Array]:
        """Return a lower and an upper bound, which are infinite for an undefined quantity."""
        centre, radius = self.around(v)
        radius = np.where(
            self.is_undefined[v], np.inf, radius + ROUNDING * np.abs(centre) * (radius > 0)
        )
        return centre - radius, centre + radius

    def linear(
        self, v: Slots, matrix: Array, bias: Array | None = None, spread: Array | None = None
    ) -> Slots:
        matrix, source, slots = np.asarray(matrix, float), _view(v), self._allocate(len(matrix))
        bias = np.zeros((len(matrix), 1)) if bias is None else np.asarray(bias, float)[:, None]
        sizes, rounding = (
            np.abs(self.centre[source]) + self.radius[source],
            ROUNDING * (1 + len(v) / 256),
        )
        error = rounding * (np.abs(matrix) @ sizes + np.abs(bias)) + UNDERFLOW
        if spread is not None:
            error += spread @ sizes
        self.centre[slots] = matrix @ self.centre[source] + bias
        self.slope[slots] = (matrix @ self.slope[source].reshape(len(v), -1)).reshape(
            self.slope[slots].shape
        )
        self.remainder[slots] = np.abs(matrix) @ self.remainder[source] + error
        undefined = np.asarray(self._has_undefined and self.is_undefined[source].any(axis=0))
        return self._finish(_Entry(slots, error, [Edge(v, 1.0)], (matrix, spread)), undefined)

    def entrywise(
        self, centre: Array, error: Array | float, edges: list[Edge], undefined: Array | None = None
    ) -> Slots:
        """Add v = centre + Σ slopeᵢ·(vᵢ − centreᵢ) ± error.

        By default v is undefined where an argument is. If given, `undefined` replaces that mask.
        """
        slots = self._allocate(len(centre))
        size, remainder = np.abs(centre) + error, np.zeros(1)
        for number, (source, slope, _) in enumerate(edges):
            at, steepness = _view(source), np.abs(slope)
            factor = slope[:, None] if isinstance(slope, np.ndarray) else slope
            if number:
                self.slope[slots] += factor * self.slope[at]
            else:
                np.multiply(factor, self.slope[at], out=self.slope[slots])
            size += steepness * (np.abs(self.centre[at]) + self.radius[at])
            remainder = remainder + steepness * self.remainder[at]
        local_error = error + ROUNDING * size + UNDERFLOW
        self.centre[slots], self.remainder[slots] = centre, remainder + local_error
        if undefined is None and self._has_undefined:
            undefined = np.any([self.is_undefined[edge.source] for edge in edges], axis=0)
        entry = _Entry(slots, local_error, edges, is_curved=isinstance(error, np.ndarray))
        return self._finish(entry, False if undefined is None else undefined)

    def make_exact(self, v: Slots, where: Array, values: Array) -> None:
        """Set the newest quantities to exact constants, in the boxes that `where` marks."""
        slots = _view(v)
        where = where & ~self.is_undefined[slots]
        np.copyto(self.centre[slots], values, where=where)
        np.copyto(self.slope[slots], 0.0, where=where[:, None])
        for part in (self.remainder[slots], self.radius[slots], self._entries[-1].local_error):
            part[where] = 0.0

    def enclose(self, v: Slots) -> Enclosure:
        """Return the range of one quantity, by the backward pass."""
        slot, accumulated = int(v[0]), np.zeros(self.centre.shape[1])
        adjoint, width_by_side = np.zeros((slot + 1, len(accumulated))), np.abs(self.slope[slot])
        adjoint[slot], linear_part = 1.0, width_by_side.sum(axis=0)
        for slots, local_error, edges, matrix, is_curved in reversed(self._entries):
            if slots.start > slot or not adjoint[slots].any():
                continue
            weight = (
                np.pad(adjoint[slots], ((0, max(0, slots.stop - slot - 1)), (0, 0)))
                if slots.stop > slot + 1
                else adjoint[slots]
            )
            error = np.abs(weight) * local_error
            accumulated += error.sum(axis=0)
            for source, slope, _ in edges:
                _add_at(adjoint, source, weight * slope if matrix is None else matrix[0].T @ weight)
                if is_curved:
                    weighted_error = (
                        error / (self.radius[_view(source)] + UNDERFLOW) * (2 / len(edges))
                    )
                    width_by_side += np.einsum(
                        "kb,kib->ib", weighted_error, np.abs(self.slope[_view(source)])
                    )
        centre, remainder = self.centre[slot], self.remainder[slot]
        radius = linear_part + np.fmin(accumulated + _PASS_ROUNDING * remainder, remainder)
        radius = np.where(
            self.is_undefined[slot],
            np.inf,
            radius * (1 + _PASS_ROUNDING) + ROUNDING * np.abs(centre),
        )
        return Enclosure(centre - radius, centre, centre + radius, width_by_side)

    def jacobian(self, v: Slots) -> tuple[Array, Array]:
        """Enclose every difference quotient within the first box.

        Return `middle` and `radius` such that |Δv − middle·Δz| ≤ radius·|Δz| for any two points.
        Both are exactly zero only where v cannot change with that entry of z.
        """
        n = len(self.inputs)
        middle, radius = np.eye(self.size, n), np.zeros((self.size, n))
        for entry in self._entries:
            for edge in entry.edges:
                of_source = middle[edge.source], radius[edge.source]
                if entry.matrix is None:
                    shape = self.centre[entry.slots].shape
                    slope = np.broadcast_to(edge.slope, shape)[:, :1]
                    spread = np.broadcast_to(edge.spread(), shape)[:, :1]
                    term_middle, term_radius = _entrywise_chain_rule(slope, spread, *of_source)
                else:
                    term_middle, term_radius = _linear_chain_rule(*entry.matrix, *of_source)
                middle[entry.slots] += term_middle
                radius[entry.slots] += term_radius
            radius[entry.slots][self.is_undefined[entry.slots, 0]] = np.inf
        return middle[v], radius[v] * (1 + _PASS_ROUNDING)

    def _allocate(self, count: int) -> slice:
        self.size += count
        if self.size > len(self.centre):
            for name in _ARRAYS:
                old = getattr(self, name)
                setattr(
                    self,
                    name,
                    np.concatenate([old, np.zeros((self.size + 512, *old.shape[1:]), old.dtype)]),
                )
        return slice(self.size - count, self.size)

    def _finish(self, entry: _Entry, undefined: Array | bool) -> Slots:
        slots = entry.slots
        self.radius[slots] = (np.abs(self.slope[slots]).sum(axis=1) + self.remainder[slots]) * (
            1 + _PASS_ROUNDING
        )
        undefined = undefined | ~(np.abs(self.centre[slots]) + self.radius[slots] < HUGE)
        if undefined.any():
            self._has_undefined, self.is_undefined[slots] = True, undefined
            for part in (
                self.centre[slots],
                self.remainder[slots],
                self.radius[slots],
                entry.local_error,
            ):
                part[undefined] = 0.0
            np.copyto(self.slope[slots], 0.0, where=undefined[:, None])
            if entry.matrix is None:
                edges = [
                    edge._replace(slope=np.where(undefined, 0.0, edge.slope))
                    for edge in entry.edges
                ]
                entry = entry._replace(edges=edges)
        self._entries.append(entry)
        return np.arange(slots.start, slots.stop)


def _entrywise_chain_rule(
    slope: Array, spread: Array, middle: Array, radius: Array
) -> tuple[Array, Array]:
    """Enclose (slope ± spread)·(middle ± radius), row by row."""
    size = np.abs(middle) + radius
    spread = np.nan_to_num(spread, nan=np.inf, posinf=np.inf) + ROUNDING * np.abs(slope)
    # An argument that is not used, or that does not change, adds nothing, even across a jump.
    counts = ((slope != 0) | (spread != 0)) & (size != 0)
    product_radius = np.abs(slope) * radius + spread * size + UNDERFLOW
    return np.where(counts, slope * middle, 0.0), np.where(counts, product_radius, 0.0)


def _linear_chain_rule(
    matrix: Array, spread: Array | None, middle: Array, radius: Array
) -> tuple[Array, Array]:
    """Enclose (matrix ± spread) @ (middle ± radius)."""
    size, rounding = np.abs(middle) + radius, ROUNDING * (1 + len(middle) / 256)
    product_radius = np.abs(matrix) @ (radius + rounding * size)
    if spread is not None:
        product_radius += spread @ size
    can_change = (matrix != 0) @ (size != 0)
    return matrix @ middle, product_radius + UNDERFLOW * can_change


def _view(v: Slots) -> Slots | slice:
    """Return a slice if the slots are consecutive, so that indexing makes no copy."""
    first, count = int(v[0]), len(v)
    is_run = v[-1] - first == count - 1 and (count < 3 or (v[1:] > v[:-1]).all())
    return slice(first, first + count) if is_run else v


def _add_at(target: Array, v: Slots, rows: Array) -> None:
    if isinstance(at := _view(v), slice) or len(set(v.tolist())) == len(v):
        target[at] += rows
    else:
        for slot, row in zip(v, rows):
            target[slot] += row
