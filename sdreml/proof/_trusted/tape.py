"""First-order Taylor models on N boxes. With ξ in [−1, 1]ⁿ across its box, a quantity is

    v(ξ) = centre + slope·ξ + e(ξ),    |e| ≤ remainder.

Each operation is linearised, so that e = Σ aᵢeᵢ + δ over its arguments. The local error δ covers
its curvature and all of its rounding. `enclose` accumulates the δ in one backward (adjoint) pass,
in which they can cancel. The error decreases with the square of a box's width. That pass also
gathers the leading terms of the δ as one quadratic form in ξ, which leaves an error of third order.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._graph.compiled import as_kernel_array
from ..._utils import Array
from . import passes
from .passes import HUGE, PASS_ROUNDING, ROUNDING, UNDERFLOW, Curvature, Models, Sums

#: Indices of quantities on a tape.
Slots: TypeAlias = Array
#: Gives the middle and the radius of a matrix.
IntervalMatrix: TypeAlias = Callable[[], tuple[Array, Array]]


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
    #: The edges' slots, (edges, k), and for an entrywise operation their slopes, (edges, k, N).
    sources: Array
    slopes: Array
    #: For a linear map: the matrix, and a bound on the error of each entry.
    matrix: tuple[Array, Array | None] | None = None
    is_curved: bool = False
    curvature: Curvature | None = None
    #: Slots, and the result's difference quotients by them. `jacobian` takes these for the edges.
    quotients: tuple[Slots, IntervalMatrix] | None = None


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

    slope: Array

    def __init__(self, low: Array, high: Array, spent: "Tape | None" = None) -> None:
        """`low` and `high` have shape (N, n). The memory of a `spent` tape is reused."""
        count, n = low.shape
        self.size: int = 0
        self._memory = Models._make(np.empty(0, kind) for kind in [float] * 4 + [bool])
        if spent is not None:
            self._memory = spent.release()
        n_slots = min(len(self._memory.centre) // count, len(self._memory.slope) // (n * count))
        shapes = [
            (n_slots, n, count) if name == "slope" else (n_slots, count) for name in Models._fields
        ]
        self._models = Models._make(
            flat[: np.prod(shape)].reshape(shape) for flat, shape in zip(self._memory, shapes)
        )
        self.centre, self.slope, self.remainder, self.radius, self.is_undefined = self._models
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

    def release(self) -> Models:
        """Give up the memory, as flat arrays in which nothing is marked as undefined."""
        self.is_undefined[: self.size] = False
        return self._memory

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
        flat = self.slope[slots].reshape(len(matrix), -1)
        np.matmul(matrix, self.slope[source].reshape(len(v), -1), out=flat)
        self.remainder[slots] = np.abs(matrix) @ self.remainder[source] + error
        if self._has_undefined:
            self.is_undefined[slots] = self.is_undefined[source].any(axis=0)
        edges = [Edge(v, 1.0)]
        return self._finish(_Entry(slots, error, edges, v[None], np.empty(0), (matrix, spread)))

    def entrywise(
        self,
        centre: Array,
        error: Array | float,
        edges: list[Edge],
        undefined: Array | None = None,
        curvature: Curvature | None = None,
    ) -> Slots:
        """Add v = centre + Σ slopeᵢ·(vᵢ − centreᵢ) ± error.

        By default v is undefined where an argument is. If given, `undefined` replaces that mask.
        `curvature` describes the same error more closely.
        """
        slots = self._allocate(len(centre))
        self.centre[slots] = centre
        sources = np.array([edge.source for edge in edges], np.int64)
        slopes, local_error = np.empty((len(edges), *centre.shape)), np.empty(centre.shape)
        for own, edge in zip(slopes, edges):
            own[:] = edge.slope
        local_error[:] = error
        passes.combine(self._models, slots.start, sources, slopes, local_error)
        if undefined is None and self._has_undefined:
            undefined = np.asarray(self.is_undefined[sources].any(axis=0))
        if undefined is not None:
            self.is_undefined[slots] = undefined
        if curvature is not None:
            # The rounding that `combine` has added stays in the residual.
            residual = curvature.residual + (local_error - error)
            a, b = (np.array(own, np.int64) for own in curvature[:2])
            curvature = Curvature(a, b, *map(as_kernel_array, (*curvature[2:4], residual)))
        is_curved = isinstance(error, np.ndarray)
        return self._finish(
            _Entry(slots, local_error, edges, sources, slopes, None, is_curved, curvature)
        )

    def with_quotients(self, v: Slots, source: Slots, quotients: IntervalMatrix) -> Slots:
        """Return a copy of v, whose difference quotients by `source` are known in the first box."""
        copy = self.entrywise(self.around(v)[0], 0.0, [Edge(v, 1.0)])
        self._entries[-1] = self._entries[-1]._replace(quotients=(source, quotients))
        return copy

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
        slot, (_, n, count) = int(v[0]), self.slope.shape
        slope, centre, remainder = self.slope[slot], self.centre[slot], self.remainder[slot]
        error, residual, constant = np.zeros((3, count))
        sums = Sums(error, residual, constant, form=np.zeros((n, n, count)), blame=np.abs(slope))
        linear_part = sums.blame.sum(axis=0)
        self._gather(slot, sums)
        # The forward remainder bounds every term of the sums, and so scales their rounding. The
        # terms of the form and of its bound come to less than 8n times that.
        rounding = PASS_ROUNDING * (linear_part + 8 * n * remainder) + ROUNDING * np.abs(centre)
        radius, ends = linear_part + np.fmin(sums.error, remainder), []
        for sign in (-1.0, 1.0):
            highest = np.empty(count)
            passes.bound_quadratics(slope, sums.form, sign, np.zeros((2 * n + 2, n)), highest)
            reach = np.fmin(radius, highest + sign * sums.constant + sums.residual) + rounding
            ends.append(centre + sign * np.where(self.is_undefined[slot], np.inf, reach))
        return Enclosure(ends[0], centre, ends[1], sums.blame)

    def _gather(self, slot: int, sums: Sums) -> None:
        adjoint, scratch = np.zeros((slot + 1, len(sums.error))), np.empty(len(sums.error))
        adjoint[slot] = 1.0
        is_reached = np.arange(slot + 1) == slot
        for entry in reversed(self._entries):
            if not is_reached[entry.slots].any():
                continue
            weights, sources = adjoint[entry.slots], entry.sources
            is_reached[sources] = True
            curved = sources if entry.is_curved else np.empty((0, 0), np.int64)
            passes.gather_errors(self._models, weights, entry.local_error, curved, scratch, sums)
            if entry.curvature is not None:
                passes.gather_curvature(
                    self._models, weights, entry.local_error, entry.curvature, scratch, sums
                )
            if entry.matrix is None:
                passes.pull_back(adjoint, entry.slots.start, sources, entry.slopes)
            else:
                _add_at(adjoint, sources[0], entry.matrix[0][: len(weights)].T @ weights)

    def jacobian(self, v: Slots) -> tuple[Array, Array]:
        """Enclose every difference quotient within the first box.

        Return `middle` and `radius` such that |Δv − middle·Δz| ≤ radius·|Δz| for any two points.
        Both are exactly zero only where v cannot change with that entry of z.
        """
        n = len(self.inputs)
        middle, radius = np.eye(self.size, n), np.zeros((self.size, n))
        for entry in self._entries:
            terms = []
            if entry.quotients is not None:
                source, quotients = entry.quotients
                terms.append(linear_chain_rule(*quotients(), middle[source], radius[source]))
            elif entry.matrix is not None:
                source = entry.sources[0]
                terms.append(linear_chain_rule(*entry.matrix, middle[source], radius[source]))
            else:
                for (source, _, spread), slope in zip(entry.edges, entry.slopes):
                    widest = np.broadcast_to(spread(), slope.shape)[:, :1]
                    terms.append(
                        _entrywise_chain_rule(slope[:, :1], widest, middle[source], radius[source])
                    )
            for term_middle, term_radius in terms:
                middle[entry.slots] += term_middle
                radius[entry.slots] += term_radius
            radius[entry.slots][self.is_undefined[entry.slots, 0]] = np.inf
        return middle[v], radius[v] * (1 + PASS_ROUNDING)

    def _allocate(self, count: int) -> slice:
        self.size += count
        if self.size > len(self.centre):
            self._models = Models._make(
                np.concatenate([old, np.zeros((self.size + 512, *old.shape[1:]), old.dtype)])
                for old in self._models
            )
            self._memory = Models._make(part.ravel() for part in self._models)
            self.centre, self.slope, self.remainder, self.radius, self.is_undefined = self._models
        return slice(self.size - count, self.size)

    def _finish(self, entry: _Entry) -> Slots:
        slots = entry.slots
        if passes.finish(self._models, slots.start, entry.local_error):
            self._has_undefined = True
            if entry.matrix is None:
                np.copyto(entry.slopes, 0.0, where=self.is_undefined[slots])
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


def linear_chain_rule(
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
