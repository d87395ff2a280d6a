"""The compiled interpreter of graphs. One compilation serves every model.

The operations are the outer loop and the samples the inner one, so the processor's vector
instructions apply, and the choice of an operation is paid once for many samples.
"""

import math
from typing import NamedTuple

import numpy as np

from .._utils import Array
from .._utils.kernels import inlined, kernel, subroutine

#: The code of an operation is its position here.
NAMES = [
    "add",
    "subtract",
    "multiply",
    "divide",
    "negative",
    "minimum",
    "maximum",
    "less",
    "less_equal",
    "equal",
    "gate",
    "absolute",
    "sign",
    "floor",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "exp",
    "tanh",
    "power",
    "arctan",
    "arctan2",
    "fmod",
    "expm1",
    "log",
    "log1p",
    "arcsin",
    "arccos",
    "sinh",
    "cosh",
    "erf",
    "erfc",
    "arcsinh",
    "arccosh",
    "arctanh",
]
(ADD, SUBTRACT, MULTIPLY, DIVIDE, NEGATIVE, MINIMUM, MAXIMUM, LESS, LESS_EQUAL, EQUAL) = range(10)
(GATE, ABSOLUTE, SIGN, FLOOR, SQRT, SIN, COS, TAN, EXP, TANH, POWER, ARCTAN, ARCTAN2) = range(
    10, 23
)
(FMOD, EXPM1, LOG, LOG1P, ARCSIN, ARCCOS, SINH, COSH, ERF, ERFC, ARCSINH, ARCCOSH) = range(23, 35)


class Instructions(NamedTuple):
    """A graph on registers: the inputs, then the constants, then intermediate results."""

    #: Rows (operation, target, left, right).
    code: Array
    constants: Array
    outputs: Array


@kernel
def evaluate(graph: Instructions, inputs: Array, registers: Array, outputs: Array) -> None:
    """Map the columns of `inputs` to those of `outputs`, as many at a time as a register holds."""
    n_columns, width = inputs.shape[1], registers.shape[1]
    _load_constants(graph, len(inputs), registers)
    for first in range(0, n_columns, width):
        count = min(width, n_columns - first)
        for i in range(len(inputs)):
            _copy(inputs[i, first:], registers[i], count)
        _execute(graph.code, registers, count)
        for i in range(len(outputs)):
            _copy(registers[graph.outputs[i]], outputs[i, first:], count)


@kernel
def iterate(
    graph: Instructions,
    first_state: Array,
    settings: Array,
    schedule: Array,
    registers: Array,
    outputs: Array,
) -> None:
    """Run a recurrence whose inputs are a state and some settings, and whose outputs begin with
    the next state.

    Step k of sequence j takes row ``schedule[j, k]`` of `settings`, and gives ``outputs[j, k]``.
    `first_state` has a column for each sequence, and so has each register.
    """
    (n_states, count), n_settings = first_state.shape, settings.shape[1]
    _load_constants(graph, n_states + n_settings, registers)
    for i in range(n_states):
        _copy(first_state[i], registers[i], count)
    for k in range(schedule.shape[1]):
        for j in range(count):
            if k == 0 or schedule[j, k] != schedule[j, k - 1]:
                for i in range(n_settings):
                    registers[n_states + i, j] = settings[schedule[j, k], i]
        _execute(graph.code, registers, count)
        for j in range(count):
            for i in range(len(graph.outputs)):
                outputs[j, k, i] = registers[graph.outputs[i], j]
            for i in range(n_states):
                registers[i, j] = outputs[j, k, i]


@subroutine
def _load_constants(graph: Instructions, n_inputs: int, registers: Array) -> None:
    for i in range(len(graph.constants)):
        for j in range(registers.shape[1]):
            registers[n_inputs + i, j] = graph.constants[i]


@inlined
def _copy(source: Array, target: Array, count: int) -> None:
    for j in range(count):
        target[j] = source[j]


@subroutine
def _execute(code: Array, registers: Array, count: int) -> None:
    for i in range(len(code)):
        op, y, a, b = (
            code[i, 0],
            registers[code[i, 1]],
            registers[code[i, 2]],
            registers[code[i, 3]],
        )
        # Each of the quick operations has a loop of its own, so that it is vectorised.
        if op == MULTIPLY:
            for j in range(count):
                y[j] = a[j] * b[j]
        elif op == ADD:
            for j in range(count):
                y[j] = a[j] + b[j]
        elif op == SUBTRACT:
            for j in range(count):
                y[j] = a[j] - b[j]
        elif op == DIVIDE:
            for j in range(count):
                y[j] = a[j] / b[j]
        elif op == NEGATIVE:
            for j in range(count):
                y[j] = -a[j]
        elif op == GATE:
            for j in range(count):
                y[j] = b[j] if a[j] != 0 else 0.0
        elif op == LESS:
            for j in range(count):
                y[j] = 1.0 if a[j] < b[j] else 0.0
        elif op == LESS_EQUAL:
            for j in range(count):
                y[j] = 1.0 if a[j] <= b[j] else 0.0
        elif op == EQUAL:
            for j in range(count):
                y[j] = 1.0 if a[j] == b[j] else 0.0
        elif op == MINIMUM:
            for j in range(count):
                y[j] = a[j] if (a[j] < b[j]) | (a[j] != a[j]) else b[j]
        elif op == MAXIMUM:
            for j in range(count):
                y[j] = a[j] if (a[j] > b[j]) | (a[j] != a[j]) else b[j]
        elif op == ABSOLUTE:
            for j in range(count):
                y[j] = abs(a[j])
        else:
            for j in range(count):
                y[j] = _other_operation(op, a[j], b[j])


@inlined
def _other_operation(op: int, a: float, b: float) -> float:
    """Return what `operations.OPERATIONS` gives, also for infinite and NaN arguments."""
    if op == SIGN:
        return 1.0 if a > 0 else -1.0 if a < 0 else abs(a)
    if op == FLOOR:
        return np.floor(a)
    if op == SQRT:
        return math.sqrt(a)
    if op == SIN:
        return math.sin(a)
    if op == COS:
        return math.cos(a)
    if op == TAN:
        return math.tan(a)
    if op == EXP:
        return math.exp(a)
    if op == TANH:
        return math.tanh(a)
    if op == POWER:
        return math.pow(a, b)
    if op == ARCTAN:
        return math.atan(a)
    if op == ARCTAN2:
        return math.atan2(a, b)
    if op == FMOD:
        return np.fmod(a, b)
    if op == EXPM1:
        return math.expm1(a)
    if op == LOG:
        return math.log(a)
    if op == LOG1P:
        return math.log1p(a)
    if op == ARCSIN:
        return math.asin(a)
    if op == ARCCOS:
        return math.acos(a)
    if op == SINH:
        return math.sinh(a)
    if op == COSH:
        return math.cosh(a)
    if op == ERF:
        return math.erf(a)
    if op == ERFC:
        return math.erfc(a)
    if op == ARCSINH:
        return math.asinh(a)
    if op == ARCCOSH:
        return math.acosh(a)
    return math.atanh(a)
