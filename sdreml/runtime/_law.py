"""The intermediate representation of a feedback law, shared by NumPy, C, ONNX and the proof.

A law is a list of steps. Each computes one vector from earlier ones, and the last is u. Matrices
are flattened in row-major order. docs/file-format.md defines the operations.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._graph.arithmetic import Vector
from .._graph.program import Program
from .._system import Box
from .._system.layout import RowLayout
from .._system.timing import Hold
from .._utils import Array

ACTIVATIONS = ("relu", "tanh", "silu", "softplus")
GRAPH_FIELDS = ("constants", "left", "ops", "outputs", "right")
_MAX_ITERATIONS = 100


class Step(NamedTuple):
    op: str
    sources: tuple[int, ...]
    data: dict[str, Any]
    size: int


class Domain(NamedTuple):
    """The box of x that a law was made for, and the states that are angles."""

    box: Box
    angles: tuple[int, ...]


class LawArithmetic(Protocol[Vector]):
    """A back end for laws: it implements each operation on its type of vector.

    One that runs laws with loops also has ``iterate(v, *, program, max_count)``.
    """

    def input(self, *, name: str) -> Vector: ...
    def linear(self, v: Vector, *, weight: Array, bias: Array) -> Vector: ...
    def scale(self, v: Vector, *, factor: Array, offset: Array) -> Vector: ...
    def take(self, v: Vector, *, index: Array) -> Vector: ...
    def clip(self, v: Vector, *, low: Array, high: Array) -> Vector: ...
    def activation(self, v: Vector, *, kind: str) -> Vector: ...
    def slope(self, v: Vector, *, kind: str) -> Vector: ...
    def graph(self, v: Vector, *, program: Program) -> Vector: ...
    def add(self, a: Vector, b: Vector) -> Vector: ...
    def multiply(self, a: Vector, b: Vector) -> Vector: ...
    def concat(self, *parts: Vector) -> Vector: ...
    def matvec(self, M: Vector, v: Vector) -> Vector: ...
    def vecmat(self, M: Vector, v: Vector) -> Vector: ...
    def solve(self, M: Vector, v: Vector) -> Vector: ...


class Sized(NamedTuple):
    """A vector in generated code."""

    name: str
    size: int


class Law:
    """A law under construction. Steps are checked as they are added, and named by position."""

    def __init__(
        self,
        n_states: int,
        n_controls: int,
        parameters: Box | None = None,
        hold: Hold | None = None,
        domain: Domain | None = None,
    ) -> None:
        self.n_states, self.n_controls = n_states, n_controls
        self.parameters, self.hold, self.domain = parameters, hold, domain
        #: With a safety filter, the step that says whether it acted, and whether it failed.
        self.filter_flags: int | None = None
        self.layout = RowLayout(
            n_states,
            n_controls,
            n_past_inputs=hold.n_past_inputs if hold else 0,
            n_parameters=0 if parameters is None else len(parameters.low),
            n_preview=hold.preview if hold else 0,
        )
        self.steps: list[Step] = []
        self._inputs: dict[str, int] = {}
        #: The steps that hold (x, previous), and the row (x, previous, p) with its angles wrapped.
        self.state = self.row = self.input("x")
        #: In a family, the steps that hold the present p, and p with the rest of its window.
        self.p = self.window = -1 if parameters is None else self.input("p")
        if self.layout.n_previous:
            self.input("previous")

    @property
    def input_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the law's inputs, in the order x, p, previous, A, B, Q, R, N, xe, ue."""
        return {name: shape for name, shape in self._shapes().items() if name in self._inputs}

    @property
    def computed_inputs(self) -> list[str]:
        """The names of the inputs that the problem supplies, rather than the caller."""
        return [name for name in self.input_shapes if name not in ("x", "p", "previous")]

    def given_inputs(self, rows: Array) -> dict[str, Array]:
        """Split rows (x, previous, p) into the caller's inputs, in the order of the arguments."""
        x, previous, _ = self.layout.split(rows)
        p = self.layout.with_window(rows)[..., self.layout.n_states :]
        parts = {"x": x, "p": p, "previous": previous}
        return {name: part for name, part in parts.items() if part.shape[-1]}

    def input(self, name: str) -> int:
        if name not in self._inputs:
            self._inputs[name] = len(self.steps)
            self.steps.append(Step("input", (), {"name": name}, math.prod(self._shapes()[name])))
        return self._inputs[name]

    def all_arguments(self) -> int:
        """Add the row (x, previous, p) as the caller gave it, with any window."""
        names = [name for name in ("x", "previous", "p") if name in self._inputs]
        return self.add("concat", *map(self.input, names))

    def add(self, op: str, *sources: int, **data: Any) -> int:
        if not all(type(source) is int and 0 <= source < len(self.steps) for source in sources):
            raise ValueError(f"step {len(self.steps)} reads a step that does not precede it")
        size = _output_size(op, [self.steps[source].size for source in sources], data)
        self.steps.append(Step(op, sources, data, size))
        return len(self.steps) - 1

    def linear(self, source: int, weight: Array, bias: Array | None = None) -> int:
        bias = np.zeros(len(weight)) if bias is None else bias
        return self.add("linear", source, weight=weight, bias=bias)

    def shift(self, source: int, offset: Array) -> int:
        if not offset.any():
            return source
        return self.add("scale", source, factor=np.ones(len(offset)), offset=offset)

    def graph(self, source: int, program: Program) -> int:
        return self.add("graph", source, **{name: getattr(program, name) for name in GRAPH_FIELDS})

    def iterate(self, source: int, program: Program, max_count: int) -> int:
        """Add a loop. While the vector's first entry is positive, the graph replaces its start."""
        graph = {name: getattr(program, name) for name in GRAPH_FIELDS}
        return self.add("iterate", source, max_count=max_count, **graph)

    def run(self, arithmetic: LawArithmetic[Vector]) -> Vector:
        """Evaluate the steps in an arithmetic, and return u."""
        vectors: list[Vector] = []
        for op, sources, data, _ in self.steps:
            if op in ("graph", "iterate"):
                graph = {name: data[name] for name in GRAPH_FIELDS}
                data = {name: value for name, value in data.items() if name not in graph}
                data["program"] = Program(n_inputs=self.steps[sources[0]].size, **graph)
            vectors.append(getattr(arithmetic, op)(*(vectors[i] for i in sources), **data))
        return vectors[-1]

    def empty_like(self) -> Law:
        """Return a law with the same arguments and no steps of its own."""
        return Law(self.n_states, self.n_controls, self.parameters, self.hold, self.domain)

    def pruned(self) -> Law:
        """Return a copy without the unused steps, about which a C compiler would warn."""
        needed = {len(self.steps) - 1} | ({self.filter_flags} if self.filter_flags else set())
        for position in reversed(range(len(self.steps))):
            needed.update(self.steps[position].sources if position in needed else ())
        law = self.empty_like()
        places: dict[int, int] = {}
        for position in sorted(needed):
            op, sources, data, _ = self.steps[position]
            moved = [places[source] for source in sources]
            is_input = op == "input"
            places[position] = law.input(data["name"]) if is_input else law.add(op, *moved, **data)
        law.filter_flags = self.filter_flags and places[self.filter_flags]
        return law

    def without_loops(self) -> Law:
        """Return the law that skips every loop, and gives the condition of each after u.

        Wherever no condition is positive, its u is that of this law.
        """
        law, conditions = self.pruned(), []
        law.filter_flags, u = None, len(law.steps) - 1
        for position, step in enumerate(list(law.steps)):
            if step.op == "iterate":
                law.steps[position] = Step("concat", step.sources, {}, step.size)
                conditions.append(law.add("take", position, index=np.array([0])))
        if conditions:
            law.add("concat", u, *conditions)
        return law.pruned()

    def with_idle_loops(self) -> Law:
        """Return the law that skips every loop, and computes as little of their vectors as it can.

        Wherever no loop's condition is positive, its u is that of this law.
        """
        law = self.pruned()
        law.filter_flags = None
        for position, step in enumerate(list(law.steps)):
            if step.op == "iterate":
                law.steps[position] = Step("concat", step.sources, {}, step.size)
            elif step.op == "take":
                law.steps[position] = _past_graph(step, law.steps)
        return law.pruned()

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        n, m = self.n_states, self.n_controls
        given = {"x": (n,)} | ({"p": self.layout.p_shape} if self.parameters else {})
        matrices = {"A": (n, n), "B": (n, m), "Q": (n, n), "R": (m, m), "N": (n, m)}
        given |= {"previous": self.layout.previous_shape} if self.layout.n_previous else {}
        return {**given, **matrices, "xe": (self.layout.n_states,), "ue": (m,)}


def _past_graph(take: Step, steps: list[Step]) -> Step:
    """Take from a graph's source instead, if the graph only passes those entries on."""
    source = steps[take.sources[0]]
    if source.op == "concat" and len(source.sources) == 1:
        source = steps[source.sources[0]]
    if source.op != "graph":
        return take
    slots = source.data["outputs"][take.data["index"]]
    if (slots >= steps[source.sources[0]].size).any():
        return take
    return Step("take", source.sources, {"index": slots}, take.size)


def _output_size(op: str, sizes: list[int], data: dict[str, Any]) -> int:
    def fits(shape: tuple[int, ...], *names: str, kind: str = "f") -> bool:
        return all(data[name].shape == shape and data[name].dtype.kind == kind for name in names)

    match op, sizes, sorted(data):
        case "linear", [size], ["bias", "weight"]:
            rows = len(data["weight"])
            if rows and fits((rows, size), "weight") and fits((rows,), "bias"):
                return rows
        case ("scale", [size], ["factor", "offset"]) | ("clip", [size], ["high", "low"]):
            if fits((size,), *data):
                return size
        case "take", [size], ["index"]:
            index = data["index"]
            if fits((index.size,), "index", kind="i") and 0 <= index.min() <= index.max() < size:
                return index.size
        case "activation" | "slope", [size], ["kind"] if isinstance(data["kind"], str):
            if data["kind"] in ACTIVATIONS:
                return size
        case "add" | "multiply", [size, other], [] if size == other:
            return size
        case "concat", [_, *_], [] if sum(sizes) < 2**26:
            return sum(sizes)
        case "matvec" | "vecmat", [entries, size], [] if entries % size == 0:
            return entries // size
        case "graph", [size], names if names == list(GRAPH_FIELDS):
            Program(n_inputs=size, **data).check()
            return len(data["outputs"])
        case "iterate", [size], names if names == sorted([*GRAPH_FIELDS, "max_count"]):
            Program(n_inputs=size, **{name: data[name] for name in GRAPH_FIELDS}).check()
            count = data["max_count"]
            if type(count) is int and 0 < count <= _MAX_ITERATIONS and len(data["outputs"]) <= size:
                return size
        case "solve", [entries, size], [] if entries == size * size:
            return size
    raise ValueError(f"{op!r} is not valid for vectors of sizes {sizes} with {sorted(data)}")


def as_single(values: Array) -> Array:
    """Round constants to float32 for an export, and raise if one overflows or is NaN."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    is_invalid = np.isnan(values) | (np.isinf(single) & np.isfinite(values))
    if is_invalid.any():
        raise ValueError(
            f"The law contains the constant {values[is_invalid][0]:g}, which float32 cannot "
            "represent. Restate the problem in units that bring its numbers nearer to 1."
        )
    return single
