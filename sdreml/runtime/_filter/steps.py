"""The filter as steps of a law. Each correction is a loop, which runs only if a row is violated.

A loop's vector begins with its condition, and ends with the row z = (x, previous, p).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import numpy as np

from ..._graph.arrays import each, plain, promote
from ..._graph.derivatives import jacobian
from ..._graph.program import Program
from ..._system import System
from ..._system.sampled.delay import LongDelay
from ..._utils import Array, warn
from .._delay import predictor_graph, write_prediction
from .._law import Law
from .least_change import HARD, SOFT, clipped, is_infinite, least_change
from .rows import BACK_OFF, FilterRows, filter_rows
from .zeros import USUAL_ALLOWANCE

# Far from a disc, each projection only halves the distance. Near it, they converge quadratically.
_MAX_PROJECTIONS, _PROJECTIONS_IN_A_CORRECTION = 40, 4
_MAX_CORRECTIONS = 4
# As fractions of a range: how far inside a projection aims, and what float32 leaves of a row.
_INSIDE, _ROUNDING = 1e-9, 1e-6
# A loop ends after a step shorter than this, in typical sizes of the input.
_NEGLIGIBLE_STEP = 1e-6
# A correction goes at most so many typical sizes, and after a rejected one this fraction as far.
_REACH, _SHRINKING = 2.0, 0.25
_FILTERS = WeakKeyDictionary[System, "_Graphs"]()


@dataclass(frozen=True, eq=False)
class _Loop:
    """Graphs that make a loop's vector from (u, z), and that update its leading entries."""

    first: Program
    update: Program
    max_count: int
    #: The entries of the vector that hold the best u so far, and the values of its rows.
    best: Array
    values: Array

    def write(self, law: Law, u: int, z: int) -> tuple[int, int]:
        """Return the steps of the corrected u, and of its rows."""
        vector = law.iterate(
            law.graph(law.add("concat", u, z), self.first), self.update, self.max_count
        )
        return law.add("take", vector, index=self.best), law.add("take", vector, index=self.values)


@dataclass(frozen=True, eq=False)
class _Graphs:
    projection: _Loop | None
    correction: _Loop | None
    #: Maps (the requested u, the applied u, z, the rows of each loop) to the two flags.
    flags: Program
    left_out: dict[str, str]


def with_safety_filter(law: Law, system: System | None) -> Law:
    """Return the law followed by the filter, or the law itself if there is nothing to filter."""
    if system is None or system.constraints is None:
        return law
    graphs = _graphs_of(system)
    loops = [loop for loop in (graphs.projection, graphs.correction) if loop is not None]
    if not loops:
        return law
    # A correction satisfies the rows of the input only to float32's rounding, so project again.
    loops += loops[:1] * (len(loops) == 2)

    law = law.pruned()
    u = requested = len(law.steps) - 1
    z = law.all_arguments() if _filtered(system) is system else write_prediction(law, system)
    remaining = {}
    for loop in loops:
        u, remaining[loop] = loop.write(law, u, z)
    results = law.add("concat", requested, u, z, *remaining.values())
    law.filter_flags = law.graph(results, graphs.flags)
    law.add("concat", u)
    return law


def enforced_by_filter(system: System) -> Array:
    """Mark the constraints that the filter enforces."""
    left_out = _graphs_of(system).left_out if system.constraints else {}
    return np.array([name not in left_out for name in system.constraint_names], bool)


def input_units(system: System) -> Array:
    """Return changes of the inputs that count as equally large, by the diagonal of R."""
    return 1 / np.sqrt(np.diag(system.unsampled.lqr.nominal.R))


def left_out_of_filter(system: System) -> str | None:
    """Return a sentence on the constraints that the filter cannot enforce, if there are any."""
    if system.constraints is None or not (left_out := _graphs_of(system).left_out):
        return None
    by_reason = {
        reason: [name for name in left_out if left_out[name] == reason]
        for reason in left_out.values()
    }
    return " ".join(
        f"The safety filter does not enforce {', '.join(names)}, since {reason}"
        for reason, names in by_reason.items()
    )


def warn_if_left_out(system: System | None) -> None:
    if system is None:
        raise ValueError(
            "safety_filter=True needs the problem's constraints, and this model has problem=None. "
            "Use to_controller(problem, safety_filter=True)."
        )
    if sentence := left_out_of_filter(system):
        warn(sentence)


def _filtered(system: System) -> System:
    """Under a long delay, the filter is that of the reduced problem, on the predicted row."""
    delay = LongDelay.of(system)
    return system if delay is None or predictor_graph(system) is None else delay.reduced


def _graphs_of(system: System) -> _Graphs:
    system = _filtered(system)
    if system not in _FILTERS:
        with np.errstate(all="ignore"):
            rows = filter_rows(system)
            builder = _LoopBuilder(system, rows)
            _FILTERS[system] = _Graphs(
                projection=None if rows.of_input is None else builder.projection(rows.of_input),
                correction=None if rows.of_state is None else builder.correction(rows.of_state),
                flags=builder.flags(),
                left_out=rows.left_out,
            )
    return _FILTERS[system]


@dataclass(frozen=True, eq=False)
class _LoopBuilder:
    """Its methods take one sample, as arrays of symbols."""

    system: System
    rows: FilterRows

    def projection(self, rows: Program) -> _Loop:
        """Project u on the linearised rows of the input, again and again, and keep the best u.

        The vector is (condition, the best u, its largest row, the latest u, z).
        """
        m = self.system.n_controls

        def first(u: Array, z: Array) -> list[Array]:
            highest = _values(rows, u, z).max(keepdims=True)
            return [highest, u, highest, u, z]

        def update(_: Array, best: Array, least: Array, u: Array, z: Array) -> list[Array]:
            projected = self._projected(u, z)
            highest = _values(rows, projected, z).max(keepdims=True)
            is_better, has_moved = highest < least, self._length(projected - u) > _NEGLIGIBLE_STEP
            best, least = (
                each("where", is_better, projected, best),
                each("where", is_better, highest, least),
            )
            return [each("where", has_moved, highest, 0.0), best, least, projected]

        return self._loop(first, update, sizes=[1, m, 1, m], max_count=_MAX_PROJECTIONS)

    def correction(self, rows: Program) -> _Loop:
        """Take steps of sequential quadratic programming, each only if it helps.

        The vector is (condition, u, its rows, the radius of the trust region, z).
        """

        def first(u: Array, z: Array) -> list[Array]:
            values = _values(rows, u, z)
            return [values.max(keepdims=True), u, values, np.array([_REACH]), z]

        def update(_: Array, u: Array, values: Array, radius: Array, z: Array) -> list[Array]:
            trial = self._corrected(rows, u, z, radius)
            trial_values, length = _values(rows, trial, z), self._length(trial - u)
            helps = _helps(values, trial_values)
            if (of_input := self.rows.of_input) is not None:
                before, after = (_values(of_input, own, z).max() for own in (u, trial))
                helps = helps & (after <= np.maximum(before, _ROUNDING))
            u, values = each("where", helps, trial, u), each("where", helps, trial_values, values)
            highest = values.max(keepdims=True) - _ROUNDING / 10
            condition = each("where", length > _NEGLIGIBLE_STEP, highest, 0.0)
            return [condition, u, values, each("where", helps, radius, _SHRINKING * length)]

        sizes = [1, self.system.n_controls, len(rows.outputs), 1]
        return self._loop(first, update, sizes=sizes, max_count=_MAX_CORRECTIONS)

    def flags(self) -> Program:
        """Return the graph that says whether u was changed, and whether a row is still violated."""
        rows, m = self.rows, self.system.n_controls
        allowed = [_ROUNDING] * (rows.of_input is not None)
        if rows.of_state is not None:
            allowed += [BACK_OFF] * len(rows.of_state.outputs)
        edges = np.cumsum([m, m, self.system.layout.n_features])

        def both(results: Array) -> list[Array]:
            requested, applied, z, values = np.split(results, edges)
            excess = (values - allowed).max() if allowed else 0.0
            if rows.allowances is not None:
                excess = np.maximum(
                    excess, _values(rows.allowances, applied, z).max() - USUAL_ALLOWANCE
                )
            return [np.abs(applied - requested).max() > 0, np.logical_not(excess <= 0)]

        return Program.record(both, int(edges[-1]) + len(allowed))

    def _projected(self, u: Array, z: Array) -> Array:
        assert self.rows.of_input is not None
        (values, slopes), (low, high) = self._linearized(self.rows.of_input, u, z), self._limits(z)
        change = least_change(
            values + _INSIDE,
            slopes,
            weights=np.full(len(values), HARD),
            low=self._in_metric(low, u),
            high=self._in_metric(high, u),
            reach=None,
        )
        return clipped(u + self._unit * change, low, high)

    def _corrected(self, rows: Program, u: Array, z: Array, radius: Array) -> Array:
        (values, slopes), (low, high) = self._linearized(rows, u, z), self._limits(z)
        all_values, all_slopes, weights = values, slopes, each("where", values > 0, SOFT, HARD)
        if self.rows.of_input is not None:
            further_values, further_slopes = self._linearized(self.rows.of_input, u, z)
            all_values = promote(np.concatenate([values, further_values]))
            all_slopes = promote(np.vstack([slopes, further_slopes]))
            weights = np.concatenate([weights, np.full(len(further_values), HARD)])
        reach = self.system.scales.input_scale / self._unit
        room = self._in_metric(low, u), self._in_metric(high, u)
        nearest, furthest = (clipped(sign * radius * reach, *room) for sign in (-1, 1))
        longest = _REACH * float(np.linalg.norm(reach))
        change = least_change(all_values, all_slopes, weights, nearest, furthest, reach=longest)

        # Where rows contradict each other, stop before the compromise makes one of them worse.
        slack = np.maximum(-values, 0.0) + _ROUNDING / 2
        fraction = (slack / np.maximum(slopes @ change, slack)).min()
        trial = clipped(u + self._unit * change * fraction, low, high)
        for _ in range(_PROJECTIONS_IN_A_CORRECTION * (self.rows.of_input is not None)):
            trial = self._projected(trial, z)
        return trial

    def _linearized(self, rows: Program, u: Array, z: Array) -> tuple[Array, Array]:
        """Return the rows and their slopes in the metric's units."""
        values, slopes = np.hsplit(
            self._with_slopes[rows](np.concatenate([u, z])[None]).reshape(-1, 1 + len(u)), [1]
        )
        return values[:, 0], slopes * self._unit

    @cached_property
    def _with_slopes(self) -> dict[Program, Program]:
        def with_slopes(rows: Program, w: Array) -> Array:
            values = rows.substitute(w)
            return np.column_stack(
                [plain(values), jacobian(values, list(w[: self.system.n_controls]))]
            )

        graphs = [rows for rows in self.rows[:2] if rows is not None]
        return {rows: Program.record(partial(with_slopes, rows), rows.n_inputs) for rows in graphs}

    @cached_property
    def _unit(self) -> Array:
        """The changes of the inputs that count as equally large: those that R prices alike."""
        unit = input_units(self.system)
        return unit * (self.system.scales.input_scale / unit).max()

    def _length(self, change: Array) -> Array:
        return np.abs(change / self.system.scales.input_scale).max(keepdims=True)

    def _limits(self, z: Array) -> tuple[Array, Array]:
        """Return the input limits, within any rate limits. An infinite one is a float."""
        actuator, unbounded = self.system.actuator, np.full(self.system.n_controls, np.inf)
        low, high = promote(list(actuator.sides or (-unbounded, unbounded)))
        if actuator.rate_limits is None:
            return low, high
        last = z[self.system.layout.past_input(age=1)]
        return tuple(
            each("where", np.isfinite(change), clipped(last + change, low, high), side)
            for change, side in zip(actuator.rate_limits.sides, (low, high))
        )

    def _in_metric(self, side: Array, u: Array) -> Array:
        """Return the change from u to some limits, of which an infinite one stays a float."""
        return each("where", [is_infinite(limit) for limit in side], side, (side - u) / self._unit)

    def _loop(
        self,
        first: Callable[..., list[Array]],
        update: Callable[..., list[Array]],
        *,
        sizes: list[int],
        max_count: int,
    ) -> _Loop:
        m, width, edges = self.system.n_controls, self.system.layout.n_features, np.cumsum(sizes)
        return _Loop(
            first=Program.record(lambda w: np.concatenate(first(w[:m], w[m:])), m + width),
            update=Program.record(
                lambda vector: np.concatenate(update(*np.split(vector, edges))),
                int(edges[-1]) + width,
            ),
            max_count=max_count,
            best=np.arange(edges[0], edges[1]),
            values=np.arange(edges[1], edges[2]),
        )


def _values(rows: Program, u: Array, z: Array) -> Array:
    return rows(np.concatenate([u, z])[None])[0]


def _helps(before: Array, after: Array) -> Array:
    """Whether the sum of the violations has fallen, and none has grown by more than rounding."""
    before, after = np.maximum(before, 0.0), np.maximum(after, 0.0)
    return (after.sum() < before.sum()) & ((after - before).max() <= _ROUNDING)
