"""The operations that a graph is made of. Each takes one or two numbers.

Model files refer to them by name, so entries may be added but never changed.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._utils import Array


class Operation(NamedTuple):
    arity: int
    #: On arrays, with ``out=``.
    stacked: Callable[..., Any]
    #: On Python floats. It may raise where `stacked` gives NaN.
    scalar: Callable[..., float]


def _gate(condition: Array, value: Array, out: Array) -> None:
    out[...] = np.where(condition != 0, value, 0.0)


def _special(name: str, value: Array, out: Array) -> None:
    import scipy.special

    getattr(scipy.special, name)(value, out=out)


OPERATIONS = {
    "add": Operation(2, np.add, operator.add),
    "subtract": Operation(2, np.subtract, operator.sub),
    "multiply": Operation(2, np.multiply, operator.mul),
    "divide": Operation(2, np.divide, operator.truediv),
    "power": Operation(2, np.power, math.pow),
    "arctan2": Operation(2, np.arctan2, math.atan2),
    "minimum": Operation(2, np.minimum, lambda a, b: a if a < b or a != a else b),
    "maximum": Operation(2, np.maximum, lambda a, b: a if a > b or a != a else b),
    # Comparisons give 1 for true and 0 for false.
    "less": Operation(2, np.less, lambda a, b: float(a < b)),
    "less_equal": Operation(2, np.less_equal, lambda a, b: float(a <= b)),
    "equal": Operation(2, np.equal, lambda a, b: float(a == b)),
    # b where a is not zero, and otherwise zero even if b is NaN.
    "gate": Operation(2, _gate, lambda a, b: b if a else 0.0),
    "negative": Operation(1, np.negative, operator.neg),
    "absolute": Operation(1, np.absolute, abs),
    "sign": Operation(1, np.sign, lambda a: 1.0 if a > 0 else -1.0 if a < 0 else abs(a)),
    "floor": Operation(1, np.floor, lambda a: math.copysign(math.floor(a), a)),
    "sqrt": Operation(1, np.sqrt, math.sqrt),
    "exp": Operation(1, np.exp, math.exp),
    "expm1": Operation(1, np.expm1, math.expm1),
    "log": Operation(1, np.log, math.log),
    "log1p": Operation(1, np.log1p, math.log1p),
    "sin": Operation(1, np.sin, math.sin),
    "cos": Operation(1, np.cos, math.cos),
    "tan": Operation(1, np.tan, math.tan),
    "arcsin": Operation(1, np.arcsin, math.asin),
    "arccos": Operation(1, np.arccos, math.acos),
    "arctan": Operation(1, np.arctan, math.atan),
    "sinh": Operation(1, np.sinh, math.sinh),
    "cosh": Operation(1, np.cosh, math.cosh),
    "tanh": Operation(1, np.tanh, math.tanh),
    "erf": Operation(1, partial(_special, "erf"), math.erf),
    "erfc": Operation(1, partial(_special, "erfc"), math.erfc),
    "arcsinh": Operation(1, np.arcsinh, math.asinh),
    "arccosh": Operation(1, np.arccosh, math.acosh),
    "arctanh": Operation(1, np.arctanh, math.atanh),
    "fmod": Operation(2, np.fmod, math.fmod),
}


#: The operations that can be NaN or infinite for moderate arguments, where `math` raises.
PARTIAL = {"divide", "power", "fmod", "sqrt", "exp", "expm1", "log", "log1p", "sinh", "cosh"}
PARTIAL |= {"arcsin", "arccos", "arccosh", "arctanh"}
