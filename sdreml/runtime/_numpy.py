"""Run a law in NumPy, on one state or a stack."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._graph.program import Program
from .._utils.validation import Array
from ._law import Law, Step

# A larger weight is read from memory on every call, so float32 nearly halves its time.
_SINGLE_FROM = 2**15
# NumPy converts a Python float anew in every call.
_HALF = np.array(0.5)


def _sigmoid(v: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(0.5 * v)


def _silu(v: Array) -> Array:
    half = v * _HALF
    return half + half * np.tanh(half)


def _silu_slope(v: Array) -> Array:
    s = _sigmoid(v)
    return s * (1 + v * (1 - s))


_ELEMENTWISE: dict[tuple[str, str], Callable[[Array], Array]] = {
    ("activation", "relu"): lambda v: np.maximum(v, 0.0),
    ("activation", "tanh"): np.tanh,
    ("activation", "silu"): _silu,
    ("activation", "softplus"): lambda v: np.logaddexp(v, 0.0),
    ("slope", "relu"): lambda v: np.heaviside(v, 0.0),
    ("slope", "tanh"): lambda v: 1 - np.tanh(v) ** 2,
    ("slope", "silu"): _silu_slope,
    ("slope", "softplus"): _sigmoid,
}


def _as_rows_of(M: Array, length: int) -> Array:
    return M.reshape(*M.shape[:-1], -1, length)


def _matvec(M: Array, v: Array) -> Array:
    if v.ndim == 1:
        return M.reshape(-1, len(v)).dot(v)
    return (_as_rows_of(M, v.shape[-1]) @ v[..., None])[..., 0]


_PLAIN: dict[str, Callable[..., Array]] = {
    "add": np.add,
    "multiply": np.multiply,
    "concat": lambda *parts: np.concatenate(parts, -1),
    "matvec": _matvec,
    "vecmat": lambda M, v: (v[..., None, :] @ M.reshape(*v.shape, -1))[..., 0, :],
    "solve": lambda M, v: np.linalg.solve(_as_rows_of(M, v.shape[-1]), v[..., None])[..., 0],
}


def compile_law(law: Law, single_from: float = _SINGLE_FROM) -> Callable[[dict[str, Array]], Array]:
    """Return a function from the flattened inputs, by name, to u.

    Weights with `single_from` entries or more are applied in float32.
    """
    program = [
        (_compile_step(law, step, single_from), [i + 1 for i in step.sources] or [0])
        for step in law.steps
    ]

    def run(inputs: dict[str, Array]) -> Array:
        values: list = [inputs]
        for function, sources in program:
            if len(sources) == 1:
                values.append(function(values[sources[0]]))
            else:
                values.append(function(*[values[i] for i in sources]))
        return values[-1]

    return run


def _compile_step(law: Law, step: Step, single_from: float) -> Callable[..., Array]:
    match step.op, step.data:
        case "input", {"name": name}:
            return lambda inputs: inputs[name]
        case "linear", {"weight": weight, "bias": bias}:
            if weight.size < single_from:
                weight = np.ascontiguousarray(weight, np.float64).T
                return lambda v: v.dot(weight) + bias
            weight = np.ascontiguousarray(weight, np.float32).T
            return lambda v: v.astype(np.float32).dot(weight) + bias
        case "scale", {"factor": factor, "offset": offset}:
            return (lambda v: v + offset) if (factor == 1).all() else lambda v: v * factor + offset
        case "take", {"index": index}:
            return lambda v: v.take(index, -1)
        case "clip", {"low": low, "high": high}:
            return lambda v: np.minimum(np.maximum(v, low), high)
        case "graph", data:
            program = Program(n_inputs=law.steps[step.sources[0]].size, **data)
            return lambda v: program(v) if v.ndim == 2 else program(v[None])[0]
        case op, {"kind": kind}:
            return _ELEMENTWISE[op, kind]
    return _PLAIN[step.op]
