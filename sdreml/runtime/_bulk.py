"""Run a law on many states at once, for simulations.

The hidden layers of the network run in float32, as they do in training and in exported code. Their
values are of order one, so that costs about seven digits of u, and halves the time. Everything that
is in the user's units stays in float64.
"""

from collections.abc import Callable

import numpy as np

from .._graph.compiled import CompiledProgram
from .._graph.program import Program
from .._utils import Array
from .._utils.kernels import inlined, kernel
from ._law import Law
from ._numpy import NumPyLaw

# A Python float would turn the arithmetic into float64.
_HALF, _QUARTER, _15, _105, _420, _945 = map(np.float32, (0.5, 0.25, 15, 105, 420, 945))
# Beyond this, tanh is ±1 in float32.
_SATURATED = np.float32(9)


class BulkLaw(NumPyLaw):
    """The calls of NumPyLaw, with compiled activations and graphs. It takes only stacks.

    Its stacks are in Fortran order, so that every operation runs along the states.
    """

    def __init__(self, law: Law) -> None:
        activations = [i for i, step in enumerate(law.steps) if step.op == "activation"]
        activated = {law.steps[i].sources[0] for i in activations}
        #: The linear steps between two activations.
        self._hidden = {
            i
            for i in activated
            if law.steps[i].op == "linear" and law.steps[i].sources[0] in activations
        }
        super().__init__(law)

    def linear(self, v: int, *, weight: Array, bias: Array) -> int:
        is_single = len(self._calls) in self._hidden
        dtype = np.float32 if is_single else np.float64
        weight, bias = np.ascontiguousarray(weight, dtype), bias.astype(dtype)[:, None]

        def apply(values: Array) -> Array:
            columns = weight.dot(values.T.astype(dtype, copy=False))
            columns += bias
            return columns.T

        return self._then(apply, v)

    def activation(self, v: int, *, kind: str) -> int:
        if kind not in ("tanh", "silu"):
            return super().activation(v, kind=kind)
        function = _tanh_of_each if kind == "tanh" else _silu_of_each

        def apply(values: Array) -> Array:
            columns = np.empty(values.shape[::-1], np.float32)
            function(np.ascontiguousarray(values.T, np.float32).ravel(), columns.ravel())
            return columns.T

        return self._then(apply, v)

    def matvec(self, M: int, v: int) -> int:
        def apply(M: Array, v: Array) -> Array:
            return np.einsum("ijk,jk->ik", M.T.reshape(-1, *v.T.shape), v.T).T

        return self._then(apply, M, v)

    def _on_rows(self, program: Program) -> Callable[[Array], Array]:
        compiled = CompiledProgram(program)
        return lambda rows: compiled(rows.T).T


@kernel
def _tanh_of_each(values: Array, results: Array) -> None:
    for i in range(len(values)):
        results[i] = _tanh(values[i])


@kernel
def _silu_of_each(values: Array, results: Array) -> None:
    for i in range(len(values)):
        half = _HALF * values[i]
        results[i] = half + half * _tanh(half)


@inlined
def _tanh(v: np.float32) -> np.float32:
    """Return tanh v by operations that can be vectorised, which the C library's tanh cannot.

    Padé's approximant gives tanh(v/4) = p/q, and tanh 2a = 2pq/(p² + q²) doubles that twice.
    """
    a = _QUARTER * (_SATURATED if v > _SATURATED else -_SATURATED if v < -_SATURATED else v)
    square = a * a
    p, q = a * (_945 + square * (_105 + square)), _945 + square * (_420 + square * _15)
    p, q = (p + p) * q, p * p + q * q
    return (p + p) * q / (p * p + q * q)
