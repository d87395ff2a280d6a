"""Translate a law and its expression graphs into C99 statements."""

import math
from functools import partial

import numpy as np

from .._graph.arithmetic import Scalars
from .._graph.program import Program
from .._utils import Array
from ._law import Law, Sized, as_single

_FUNCTIONS = {
    name: name for name in ("sqrt", "exp", "expm1", "log", "log1p", "floor", "erf", "erfc")
}
_ANGULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_FUNCTIONS |= {name: name for name in _ANGULAR}
_FUNCTIONS |= {f"arc{name}": f"a{name}" for name in _ANGULAR} | {"absolute": "fabs"}
_EXPRESSIONS = {op: f"{function}f({{a}})" for op, function in _FUNCTIONS.items()} | {
    "add": "{a} + {b}",
    "subtract": "{a} - {b}",
    "multiply": "{a} * {b}",
    "divide": "{a} / {b}",
    "power": "powf({a}, {b})",
    "fmod": "fmodf({a}, {b})",
    "arctan2": "atan2f({a}, {b})",
    # A NaN must propagate, and fminf would drop it.
    "minimum": "{a} < {b} || isnan({a}) ? {a} : {b}",
    "maximum": "{a} > {b} || isnan({a}) ? {a} : {b}",
    "less": "{a} < {b} ? 1.0f : 0.0f",
    "less_equal": "{a} <= {b} ? 1.0f : 0.0f",
    "equal": "{a} == {b} ? 1.0f : 0.0f",
    "gate": "{a} != 0.0f ? {b} : 0.0f",
    "negative": "-{a}",
    "sign": "{a} > 0.0f ? 1.0f : {a} < 0.0f ? -1.0f : fabsf({a})",
}
_SIGMOID = "(0.5f + 0.5f * tanhf(0.5f * {v}))"
# Comparisons rather than fmaxf, which would turn a NaN into a plausible number.
_ELEMENTWISE = {
    ("activation", "relu"): "{v} < 0.0f ? 0.0f : {v}",
    ("activation", "tanh"): "tanhf({v})",
    ("activation", "silu"): "{v} / (1.0f + expf({v} < -80.0f ? 80.0f : -{v}))",
    ("activation", "softplus"): "({v} < 0.0f ? 0.0f : {v}) + log1pf(expf(-fabsf({v})))",
    ("slope", "relu"): "{v} > 0.0f ? 1.0f : 0.0f * {v}",
    ("slope", "tanh"): "1.0f - tanhf({v}) * tanhf({v})",
    ("slope", "silu"): f"{_SIGMOID} * (1.0f + {{v}} * (1.0f - {_SIGMOID}))",
    ("slope", "softplus"): _SIGMOID,
}


class CStatements:
    """The tables and the body of a function, for a law `with_status`. Vectors are float arrays."""

    def __init__(self, law: Law, name: str) -> None:
        self.name, self._shapes, self._n_vectors = name, law.input_shapes, 0
        self.tables: list[str] = []
        self.body: list[str] = []
        self.table_bytes = self.stack_bytes = 0
        results, m = law.run(self).name, law.n_controls
        self.body += [*_loop("i", m, f"u[i] = {results}[i];"), f"return (int){results}[{m}];"]

    def input(self, *, name: str) -> Sized:
        self._n_vectors += 1
        return Sized(name, math.prod(self._shapes[name]))

    def linear(self, v: Sized, *, weight: Array, bias: Array) -> Sized:
        out = self._filled(len(weight), f"{self._table(bias)}[i]" if bias.any() else "0.0f")
        return self._accumulate(out, f"{self._table(weight.T)}[j * {out.size} + i]", v)

    def matvec(self, M: Sized, v: Sized) -> Sized:
        out = self._filled(M.size // v.size, "0.0f")
        return self._accumulate(out, f"{M.name}[i * {v.size} + j]", v)

    def vecmat(self, M: Sized, v: Sized) -> Sized:
        out = self._filled(M.size // v.size, "0.0f")
        return self._accumulate(out, f"{M.name}[j * {out.size} + i]", v)

    def scale(self, v: Sized, *, factor: Array, offset: Array) -> Sized:
        times = "" if (factor == 1).all() else f" * {self._table(factor)}[i]"
        return self._filled(v.size, f"{v.name}[i]{times} + {self._table(offset)}[i]")

    def take(self, v: Sized, *, index: Array) -> Sized:
        return self._filled(len(index), f"{v.name}[{self._table(index)}[i]]")

    def clip(self, v: Sized, *, low: Array, high: Array) -> Sized:
        a, lower, upper = (f"{name}[i]" for name in (v.name, self._table(low), self._table(high)))
        return self._filled(v.size, f"{a} < {lower} ? {lower} : {a} > {upper} ? {upper} : {a}")

    def activation(self, v: Sized, *, kind: str) -> Sized:
        return self._filled(v.size, _ELEMENTWISE["activation", kind].format(v=f"{v.name}[i]"))

    def slope(self, v: Sized, *, kind: str) -> Sized:
        return self._filled(v.size, _ELEMENTWISE["slope", kind].format(v=f"{v.name}[i]"))

    def add(self, a: Sized, b: Sized) -> Sized:
        return self._filled(a.size, f"{a.name}[i] + {b.name}[i]")

    def multiply(self, a: Sized, b: Sized) -> Sized:
        return self._filled(a.size, f"{a.name}[i] * {b.name}[i]")

    def concat(self, *parts: Sized) -> Sized:
        out, at = self._new(sum(part.size for part in parts)), 0
        for name, size in parts:
            self.body += _loop("i", size, f"{out.name}[{at} + i] = {name}[i];")
            at += size
        return out

    def solve(self, M: Sized, v: Sized) -> Sized:
        out = self._new(v.size)
        work = self._declare(f"{out.name}_matrix", M.size).name
        self.body += _loop("i", M.size, f"{work}[i] = {M.name}[i];")
        self.body += _loop("i", v.size, f"{out.name}[i] = {v.name}[i];")
        self.body += _eliminate(work, out.name, v.size)
        return out

    def graph(self, v: Sized, *, program: Program) -> Sized:
        lines: list[str] = []

        def define(expression: str, a: str, b: str = "") -> str:
            lines.append(f"const float t{len(lines)} = {expression.format(a=a, b=b)};")
            return f"t{len(lines) - 1}"

        def as_literals(constants: Array) -> list[str]:
            return ["NAN" if np.isnan(c) else f"({_literal(as_single(c))})" for c in constants]

        functions = {op: partial(define, text) for op, text in _EXPRESSIONS.items()}
        straight_line = Scalars(functions, as_literals)
        inputs = [f"{v.name}[{i}]" for i in range(v.size)]
        results = program.run(straight_line, inputs, program.outputs)
        out = self._new(len(results))
        self.stack_bytes += 4 * len(lines)
        lines += [f"{out.name}[{i}] = {result};" for i, result in enumerate(results)]
        self.body += ["{", *(f"    {line}" for line in lines), "}"]
        return out

    def iterate(self, v: Sized, *, program: Program, max_count: int) -> Sized:
        out = self._filled(v.size, f"{v.name}[i]")
        before, self.body = self.body, []
        update = self.graph(out, program=program)
        self.body += _loop("i", update.size, f"{out.name}[i] = {update.name}[i];")
        leave = f"if (!({out.name}[0] > 0.0f)) break;"
        self.body = before + _loop("k", max_count, leave, *self.body)
        return out

    def _new(self, size: int) -> Sized:
        self._n_vectors += 1
        return self._declare(f"v{self._n_vectors - 1}", size)

    def _declare(self, name: str, size: int) -> Sized:
        self.stack_bytes += 4 * size
        self.body.append(f"float {name}[{size}];")
        return Sized(name, size)

    def _filled(self, size: int, entry: str) -> Sized:
        out = self._new(size)
        self.body += _loop("i", size, f"{out.name}[i] = {entry};")
        return out

    def _accumulate(self, out: Sized, entry: str, v: Sized) -> Sized:
        # With the sum in the outer loop, a compiler may vectorise without reordering it.
        term = f"{out.name}[i] += {entry} * {v.name}[j];"
        self.body += _loop("j", v.size, *_loop("i", out.size, term))
        return out

    def _table(self, values: Array) -> str:
        name = f"{self.name}_table{len(self.tables)}"
        if values.dtype.kind == "i":
            kind, items = "int", [str(value) for value in values]
        else:
            kind, items = "float", [_literal(value) for value in as_single(values).ravel()]
        rows = ",\n".join("    " + ", ".join(items[i : i + 6]) for i in range(0, len(items), 6))
        self.tables.append(f"static const {kind} {name}[{len(items)}] = {{\n{rows}\n}};")
        self.table_bytes += 4 * len(items)
        return name


def _eliminate(M: str, v: str, size: int) -> list[str]:
    """Gauss–Jordan elimination in place; a positive definite matrix needs no pivoting."""
    row = [
        f"const float ratio = i == k ? 0.0f : {M}[i * {size} + k] / {M}[k * {size + 1}];",
        *_loop("j", size, f"{M}[i * {size} + j] -= ratio * {M}[k * {size} + j];"),
        f"{v}[i] -= ratio * {v}[k];",
    ]
    divide = _loop("i", size, f"{v}[i] /= {M}[i * {size + 1}];")
    return _loop("k", size, *_loop("i", size, *row)) + divide


def _loop(index: str, count: int, *body: str) -> list[str]:
    opening = f"for (int {index} = 0; {index} < {count}; ++{index}) {{"
    return [opening, *(f"    {line}" for line in body), "}"]


def _literal(value: np.floating | np.ndarray) -> str:
    if np.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    return f"{float(value):.8e}f"
