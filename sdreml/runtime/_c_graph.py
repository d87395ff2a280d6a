"""Write an expression graph as straight-line C."""

from __future__ import annotations

import numpy as np

from .._graph.program import Program
from ._law import as_single

_FUNCTIONS = {name: name for name in ("sqrt", "exp", "expm1", "log", "log1p", "floor", "erf")}
_FUNCTIONS |= {name + h: name + h for name in ("sin", "cos", "tan") for h in ("", "h")}
_FUNCTIONS |= {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan")} | {"absolute": "fabs"}
_EXPRESSIONS = {op: f"{function}f({{a}})" for op, function in _FUNCTIONS.items()} | {
    "add": "{a} + {b}",
    "subtract": "{a} - {b}",
    "multiply": "{a} * {b}",
    "divide": "{a} / {b}",
    "power": "powf({a}, {b})",
    "arctan2": "atan2f({a}, {b})",
    # A NaN must come through, as it does not with fminf.
    "minimum": "{a} < {b} || isnan({a}) ? {a} : {b}",
    "maximum": "{a} > {b} || isnan({a}) ? {a} : {b}",
    "less": "{a} < {b} ? 1.0f : 0.0f",
    "less_equal": "{a} <= {b} ? 1.0f : 0.0f",
    "equal": "{a} == {b} ? 1.0f : 0.0f",
    "gate": "{a} != 0.0f ? {b} : 0.0f",
    "negative": "-{a}",
    "sign": "{a} > 0.0f ? 1.0f : {a} < 0.0f ? -1.0f : {a}",
}


def graph_statements(program: Program, source: str, out: str) -> list[str]:
    """Return a block that fills the array `out` from the array `source`."""
    slots = [f"{source}[{i}]" for i in range(program.n_inputs)]
    slots += [
        "NAN" if np.isnan(value) else f"({literal(as_single(value))})"
        for value in program.constants
    ]
    lines: list[str] = []
    for op, left, right in zip(program.ops, program.left, program.right):
        expression = _EXPRESSIONS[op].format(a=slots[left], b=slots[right])
        slots.append(f"t{len(lines)}")
        lines.append(f"const float {slots[-1]} = {expression};")
    lines += [f"{out}[{i}] = {slots[slot]};" for i, slot in enumerate(program.outputs)]
    return ["{", *(f"    {line}" for line in lines), "}"]


def literal(value: np.floating | np.ndarray) -> str:
    if np.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    return f"{float(value):.8e}f"
