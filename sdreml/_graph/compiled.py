"""Programs and their derivatives on the compiled interpreter.

Here a sample is a column, so that each operation runs along contiguous memory.
"""

from dataclasses import replace

import numpy as np

from .._utils import Array
from .._utils.kernels import aligned
from . import interpreter
from .interpreter import NAMES, Instructions
from .limits import Derivative
from .program import Program

# The samples in a register. With more, the registers of a large graph would leave the cache.
_WIDTH = 128


class CompiledProgram:
    def __init__(self, program: Program) -> None:
        self._graph, self._n_registers = _allocate_registers(program)

    def __call__(self, columns: Array) -> Array:
        """Map columns (n_inputs, N) to (outputs, N)."""
        count = columns.shape[1]
        outputs = np.empty((len(self._graph.outputs), count))
        registers = (
            aligned(self._n_registers, _WIDTH)
            if count > _WIDTH
            else np.empty((self._n_registers, max(1, count)))
        )
        interpreter.evaluate(self._graph, as_kernel_array(columns), registers, outputs)
        return outputs

    def iterate(self, first_state: Array, settings: Array, schedule: Array) -> Array:
        """Return the outputs (N, steps, outputs) of a recurrence; see `interpreter.iterate`."""
        outputs = np.empty((*schedule.shape, len(self._graph.outputs)))
        registers = np.empty((self._n_registers, len(schedule)))
        arrays = as_kernel_array(first_state), as_kernel_array(settings), schedule
        interpreter.iterate(self._graph, *arrays, registers, outputs)
        return outputs


class CompiledDerivative:
    """The entries of a derivative that are not always zero."""

    def __init__(self, derivative: Derivative) -> None:
        program, self._derivative = derivative.chain_rule, derivative
        #: Their positions among all of its entries.
        self.entries = np.flatnonzero(~program.is_zero[:-1])
        kept = replace(program, outputs=program.outputs[[*self.entries, -1]])
        self._chain_rule = CompiledProgram(kept)

    def __call__(self, columns: Array) -> Array:
        results = self._chain_rule(columns)
        needs_limit = self._derivative.needs_limit(columns.T, results.T)
        if needs_limit.any():
            limits = self._derivative(columns.T[needs_limit])
            results[:-1, needs_limit] = limits[:, self.entries].T
        return results[:-1]


def as_kernel_array(array: Array) -> Array:
    """Return the one type of array that kernels are compiled for, by a copy if necessary."""
    flags = array.flags
    is_right = flags.c_contiguous and flags.writeable and array.dtype == np.float64
    return array if is_right else np.array(array, np.float64, order="C")


def _allocate_registers(program: Program) -> tuple[Instructions, int]:
    """Give each result a register, which is used again once that result is no longer needed."""
    n_fixed = program.n_inputs + len(program.constants)
    arguments = list(zip(program.left.tolist(), program.right.tolist()))
    last_use = {slot: i for i, pair in enumerate(arguments) for slot in pair}
    last_use |= dict.fromkeys(program.outputs.tolist(), len(arguments))
    register_of, free, n_registers = list(range(n_fixed)), list[int](), n_fixed
    code = np.empty((len(arguments), 4), np.int64)
    for i, (op, (left, right)) in enumerate(zip(program.ops.tolist(), arguments)):
        if not free:
            free.append(n_registers)
            n_registers += 1
        # The target differs from the arguments, or the loop would not be vectorised.
        register_of.append(free.pop())
        code[i] = NAMES.index(op), register_of[-1], register_of[left], register_of[right]
        free += [register_of[s] for s in {left, right} if s >= n_fixed and last_use[s] == i]
    outputs = np.array(register_of, np.int64)[program.outputs]
    return Instructions(code, np.array(program.constants, np.float64), outputs), n_registers
