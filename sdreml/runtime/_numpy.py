"""Run a law in NumPy, on one state or a stack."""

from collections.abc import Callable
from operator import itemgetter

import numpy as np

from .._graph.program import Program
from .._utils import Array
from ._law import Law

# A larger weight matrix is read from main memory on every call, so float32 nearly halves its time.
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


def _solve(M: Array, v: Array) -> Array:
    return np.linalg.solve(_as_rows_of(M, v.shape[-1]), v[..., None])[..., 0]


class NumPyLaw:
    """Maps the flattened inputs, by name, to u.

    The list of NumPy calls is built once, to keep the overhead of each evaluation low. As an
    arithmetic, its vectors are indices into the results of those calls.
    Weight matrices with `single_from` entries or more are applied in float32.
    """

    def __init__(self, law: Law, single_from: float = _SINGLE_FROM) -> None:
        self._single_from = single_from
        self._calls: list[tuple[Callable[..., Array], tuple[int, ...]]] = []
        law.run(self)

    def __call__(self, inputs: dict[str, Array]) -> Array:
        values: list = [inputs]
        for function, sources in self._calls:
            if len(sources) == 1:
                values.append(function(values[sources[0]]))
            else:
                values.append(function(*[values[i] for i in sources]))
        return values[-1]

    def _then(self, function: Callable[..., Array], *sources: int) -> int:
        self._calls.append((function, sources))
        return len(self._calls)

    def input(self, *, name: str) -> int:
        return self._then(itemgetter(name), 0)

    def linear(self, v: int, *, weight: Array, bias: Array) -> int:
        if weight.size < self._single_from:
            double = np.ascontiguousarray(weight, np.float64).T
            return self._then(lambda v: v.dot(double) + bias, v)
        single = np.ascontiguousarray(weight, np.float32).T
        return self._then(lambda v: v.astype(np.float32).dot(single) + bias, v)

    def scale(self, v: int, *, factor: Array, offset: Array) -> int:
        if (factor == 1).all():
            return self._then(lambda v: v + offset, v)
        return self._then(lambda v: v * factor + offset, v)

    def take(self, v: int, *, index: Array) -> int:
        return self._then(lambda v: v.take(index, -1), v)

    def clip(self, v: int, *, low: Array, high: Array) -> int:
        return self._then(lambda v: np.minimum(np.maximum(v, low), high), v)

    def activation(self, v: int, *, kind: str) -> int:
        return self._then(_ELEMENTWISE["activation", kind], v)

    def slope(self, v: int, *, kind: str) -> int:
        return self._then(_ELEMENTWISE["slope", kind], v)

    def graph(self, v: int, *, program: Program) -> int:
        function = self._on_rows(program)
        return self._then(lambda v: function(v) if v.ndim == 2 else function(v[None])[0], v)

    def iterate(self, v: int, *, program: Program, max_count: int) -> int:
        update, width = self._on_rows(program), len(program.outputs)

        def apply(vectors: Array) -> Array:
            rows = np.array(vectors, ndmin=2)
            for _ in range(max_count):
                if not (going_on := np.flatnonzero(rows[:, 0] > 0)).size:
                    break
                rows[going_on, :width] = update(rows[going_on])
            return rows.reshape(vectors.shape)

        return self._then(apply, v)

    def _on_rows(self, program: Program) -> Callable[[Array], Array]:
        return program

    def add(self, a: int, b: int) -> int:
        return self._then(np.add, a, b)

    def multiply(self, a: int, b: int) -> int:
        return self._then(np.multiply, a, b)

    def concat(self, *parts: int) -> int:
        return self._then(lambda *parts: np.concatenate(parts, -1), *parts)

    def matvec(self, M: int, v: int) -> int:
        return self._then(_matvec, M, v)

    def vecmat(self, M: int, v: int) -> int:
        return self._then(lambda M, v: (v[..., None, :] @ M.reshape(*v.shape, -1))[..., 0, :], M, v)

    def solve(self, M: int, v: int) -> int:
        return self._then(_solve, M, v)
