"""Lie derivatives of graphs along an ODE, as further graphs."""

from dataclasses import replace

import numpy as np

from ..._graph.derivatives import jacobian
from ..._graph.program import Program
from ..._graph.symbols import Scalar
from ..._utils import Array

# These have all their derivatives wherever the tape finds a bound for those. The derivative of the
# error function has a rounded constant, so it is not among them.
_SMOOTH = {"add", "subtract", "negative", "multiply", "divide", "power", "sqrt"}
_SMOOTH |= {"exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh"}
_SMOOTH |= {"arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"}


def operations_on(graph: Program, states: range) -> set[str]:
    """Return the operations whose arguments depend on those inputs."""
    depends = [slot in states for slot in range(graph.n_inputs + len(graph.constants))]
    found = set()
    for op, left, right in zip(graph.ops, graph.left, graph.right):
        depends.append(depends[left] or depends[right])
        found |= {str(op)} if depends[-1] else set()
    return found


def is_smooth(graph: Program, states: range) -> bool:
    return operations_on(graph, states) <= _SMOOTH


def lie_derivatives(graph: Program, rate: Program, states: range, count: int) -> list[Program]:
    """Return the graph of y and those of its first `count` derivatives along ẋ = rate.

    A product of two constants would be rounded as it is recorded. So while they are differentiated,
    the constants are inputs.
    """
    (of_y, own), (of_rate, rates) = _with_free_constants(graph), _with_free_constants(rate)
    width, constants = graph.n_inputs, np.concatenate([own, rates])

    def derivative(order: int, row: Array) -> list[Scalar]:
        inputs, first, second = np.split(row, [width, width + len(own)])
        values = of_y.substitute([*inputs, *first])
        along = of_rate.substitute([*inputs, *second])
        for _ in range(order):
            slopes = jacobian(values, [row[i] for i in states])
            values = [sum(a * b for a, b in zip(slope, along)) for slope in slopes]
        return values

    results = [graph]
    for order in range(1, count + 1):
        free = Program.record(lambda row, k=order: derivative(k, row), width + len(constants))  # type: ignore[misc]
        # Constants follow the inputs, so every slot keeps its number.
        results.append(
            replace(free, n_inputs=width, constants=np.append(constants, free.constants))
        )
    return results


def _with_free_constants(graph: Program) -> tuple[Program, Array]:
    """Return a graph that takes the constants as further inputs, and their values.

    An exponent stays a constant if subtracting whole numbers from it is exact.
    """
    first, count = graph.n_inputs, len(graph.constants)
    stop, values = first + count, graph.constants
    is_exact = np.append(np.abs(values) < 2**10, False) & np.append(values * 2**10 % 1 == 0, False)
    is_constant = (first <= graph.right) & (graph.right < stop)
    is_exponent = (graph.ops == "power") & is_exact[np.where(is_constant, graph.right - first, -1)]

    def moved(slots: Array) -> Array:
        return np.where(slots >= stop, slots + count, slots)

    right = np.where(is_exponent, graph.right + count, moved(graph.right))
    free = replace(
        graph, n_inputs=stop, left=moved(graph.left), right=right, outputs=moved(graph.outputs)
    )
    return free, values
