"""Library functions whose own code would branch on a symbol, or need a float."""

import builtins
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from .arrays import ELEMENTWISE, check_dtype, demote, each, has_symbols, plain, promote
from .symbols import Symbol, Untraceable, apply


def _as_array(value: Any, dtype: Any = None, *, ndmin: int = 0, **_: Any) -> Any:
    check_dtype(dtype)
    return np.array(value, object, ndmin=ndmin)


def _as_float(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else plain(value).reshape(())[()]


def _clip(value: Any, a_min: Any = None, a_max: Any = None) -> Any:
    value = value if a_min is None else each("maximum", value, a_min)
    return value if a_max is None else each("minimum", value, a_max)


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in zip(conditions[::-1], choices[::-1]):
        default = each("where", condition, choice, default)
    return default


def _sinc(x: Any) -> Any:
    y = math.pi * promote(plain(x))
    # The quotient's derivatives cancel badly near zero, where the series is exact to rounding.
    return each("where", abs(y) < 0.01, 1 - y * y * (1 / 6 - y * y / 120), np.sin(y) / y)


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    if has_symbols(xp):
        raise Untraceable("its lookup table has knots that depend on the state. Keep them fixed")
    knots, values = np.asarray(demote(xp), float), promote(plain(fp))
    covered = each("clip", plain(x)[..., None], knots[:-1], knots[1:]) - knots[:-1]
    return values[0] + (covered * ((values[1:] - values[:-1]) / np.diff(knots))).sum(axis=-1)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x, over = promote(plain(x)), {"axis": axis, "keepdims": keepdims}
    if ord in (None, 2, "fro"):
        return np.sqrt((x * x).sum(**over))
    return abs(x).max(**over) if ord == np.inf else (abs(x) ** ord).sum(**over) ** (1 / ord)


def _eliminate(matrix: Any, right: np.ndarray) -> tuple[np.ndarray, Any]:
    """Return matrix⁻¹·right and the determinant, by Gauss–Jordan elimination.

    A graph cannot choose pivots by size, so it takes the diagonal unless that is zero. That suits
    a mass matrix, and the check against the function shows where it does not.
    """
    table, n = np.hstack([plain(matrix), right]), len(right)
    determinant: Any = 1.0
    for k in range(n):
        row = next(i for i in range(k, n) if isinstance(table[i, k], Symbol) or table[i, k])
        table[[k, row]] = table[[row, k]]
        pivot = table[k, k]
        determinant = determinant * pivot * (1 if row == k else -1)
        table[k, k:] = [1.0, *(apply("divide", entry, pivot) for entry in table[k, k + 1 :])]
        for i in set(range(n)) - {k}:
            table[i, k:] = [a - table[i, k] * b for a, b in zip(table[i, k:], table[k, k:])]
    return table[:, n:], determinant


def _solve(matrix: Any, right: Any, **_: Any) -> np.ndarray:
    matrix, right = plain(matrix), plain(right)
    if matrix.ndim > 2:
        return np.array([_solve(*pair) for pair in zip(matrix, right, strict=True)], object)
    return _eliminate(matrix, right.reshape(len(right), -1))[0].reshape(right.shape)


def _inverse(matrix: Any, **_: Any) -> np.ndarray:
    return _solve(matrix, np.broadcast_to(np.eye(np.shape(matrix)[-1]), np.shape(matrix)))


def _extreme(name: str) -> Callable[..., Any]:
    def builtin(*items: Any) -> Any:
        return functools.reduce(functools.partial(each, name), items if items[1:] else items[0])

    return builtin


def _from_math(name: str) -> Callable[..., Any]:
    return lambda *arguments: ELEMENTWISE[name](*map(_as_float, arguments))


_MATH_NAMES = {name: name for name in ELEMENTWISE if hasattr(math, name) and name != "remainder"}
_MATH_NAMES |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2")}
_MATH_NAMES |= {f"a{name}": f"arc{name}" for name in ("sinh", "cosh", "tanh")} | {"pow": "power"}

#: What stands for each function when an argument holds a symbol.
REPLACEMENTS: dict[Any, Callable[..., Any]] = {
    **{getattr(math, name): _from_math(ufunc) for name, ufunc in _MATH_NAMES.items()},
    math.log: lambda x, base=math.e: apply("log", _as_float(x)) / math.log(base),
    math.fsum: sum,
    math.prod: math.prod,
    builtins.min: _extreme("minimum"),
    builtins.max: _extreme("maximum"),
    **dict.fromkeys((builtins.float, np.float64), _as_float),
    **dict.fromkeys((np.array, np.asarray, np.asanyarray, np.ascontiguousarray), _as_array),
    np.where: functools.partial(each, "where"),
    np.select: _select,
    np.clip: _clip,
    np.sinc: _sinc,
    np.interp: _interp,
    np.linalg.det: lambda matrix: _eliminate(matrix, np.empty((len(matrix), 0)))[1],
    **dict.fromkeys((np.linalg.norm, scipy.linalg.norm), _norm),
    **dict.fromkeys((np.linalg.solve, scipy.linalg.solve), _solve),
    **dict.fromkeys((np.linalg.inv, scipy.linalg.inv), _inverse),
    scipy.linalg.block_diag: scipy.linalg.block_diag,
}
