"""Symbolic versions of library functions that would branch on a symbol or need a float."""

import builtins
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from .arrays import (
    ELEMENTWISE,
    as_numbers,
    check_dtype,
    demote,
    each,
    has_symbols,
    ieee_remainder,
    ignoring_nan,
    plain,
    promote,
)
from .symbols import Symbol, Truth, Untraceable, apply, as_number

# A constant of at least this size is accepted as a pivot. Any other pivot is exchanged for an entry
# that is larger by this ratio.
_SAFE_PIVOT, _PIVOT_RATIO = 1e-3, 10.0
_MAX_EXPANDED = 4


def _new_array(value: Any, dtype: Any = None, *, ndmin: int = 0, copy: Any = True, **_: Any) -> Any:
    check_dtype(dtype)
    array = np.array(value, object, ndmin=ndmin) if copy else np.asarray(value, object)
    is_truth = [isinstance(item, Truth | bool | np.bool_) for item in array.flat]
    stays = not any(is_truth) or (all(is_truth) and dtype is None)
    return array if stays else as_numbers(array)


def _as_float(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return value
    return as_number(plain(value).reshape(())[()])


def _as_python_float(value: Any) -> Any:
    value = _as_float(value)
    return value.item() if isinstance(value, Symbol) else value


def _clip(value: Any, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Any:
    low, high = bounds.pop("min", a_min), bounds.pop("max", a_max)
    out = bounds.pop("out", None)
    value = value if low is None else each("maximum", value, low)
    value = value if high is None else each("minimum", value, high)
    if out is not None:
        out[...] = value
    return value if out is None else out


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in zip(conditions[::-1], choices[::-1]):
        default = each("where", condition, choice, default)
    return default


def _sinc(x: Any) -> Any:
    y = math.pi * promote(plain(x))
    # The quotient's derivatives cancel badly near zero, where the series is exact to rounding.
    return each("where", abs(y) < 0.01, 1 - y * y * (1 / 6 - y * y / 120), np.sin(y) / y)


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    if has_symbols(xp):
        raise Untraceable("its lookup table has knots that depend on the state. Keep them fixed")
    x, knots, values = promote(plain(x)), np.asarray(demote(xp), float), promote(plain(fp))
    if period is not None:
        x, order = each("remainder", x, abs(period)), np.argsort(knots % abs(period))
        order = np.r_[order[-1], order, order[0]]
        knots, values, left, right = knots[order] % abs(period), values[order], None, None
        knots[[0, -1]] += [-abs(period), abs(period)]
    covered = each("clip", plain(x)[..., None], knots[:-1], knots[1:]) - knots[:-1]
    y = values[0] + (covered * ((values[1:] - values[:-1]) / np.diff(knots))).sum(axis=-1)
    y = y if left is None else each("where", each("less", x, knots[0]), left, y)
    return y if right is None else each("where", each("greater", x, knots[-1]), right, y)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x, over = promote(plain(x)), {"axis": axis, "keepdims": keepdims}
    if (np.size(axis) == 2 or (axis is None and x.ndim == 2)) and ord not in (None, "fro"):
        raise Untraceable(f"it takes the matrix norm ord={ord!r} of the state. Write that norm out")
    if ord in (None, 2, "fro"):
        return np.sqrt((x * x).sum(**over))
    if ord in (np.inf, -np.inf):
        return abs(x).max(**over) if ord > 0 else abs(x).min(**over)
    return (x != 0).sum(**over) if ord == 0 else (abs(x) ** ord).sum(**over) ** (1 / ord)


def _eliminate(matrix: Any, right: np.ndarray) -> tuple[np.ndarray, Any]:
    """Return matrix⁻¹·right and the determinant, by Gauss–Jordan elimination with pivoting."""
    table, n = np.hstack([plain(matrix), right]), len(right)
    determinant: Any = 1.0
    for k in range(n):
        determinant = determinant * _bring_up_pivot(table[k:, k:])
        pivot = table[k, k]
        # After a pivot of zero, the later ones are NaN.
        determinant = (
            pivot * determinant if k == 0 else apply("gate", determinant, pivot * determinant)
        )
        table[k, k:] = [1.0, *(apply("divide", entry, pivot) for entry in table[k, k + 1 :])]
        for i in set(range(n)) - {k}:
            table[i, k:] = [a - table[i, k] * b for a, b in zip(table[i, k:], table[k, k:])]
    return table[:, n:], determinant


def _bring_up_pivot(rows: np.ndarray) -> Any:
    """Exchange rows in place to avoid a small pivot, and return the sign of the permutation."""
    sizes = [0.0 if isinstance(entry, Symbol) else abs(entry) for entry in rows[:, 0]]
    unknown = [i for i, entry in enumerate(rows[:, 0]) if isinstance(entry, Symbol)]
    # Prefer a constant pivot that is not tiny, since it keeps the graph small.
    is_settled = not unknown or max(sizes) >= _SAFE_PIVOT
    first = int(np.argmax(sizes)) if is_settled else unknown[0]
    rows[[0, first]] = rows[[first, 0]]
    sign: Any = 1.0 if first == 0 else -1.0
    for i in range(1, 0 if is_settled else len(rows)):
        if isinstance(rows[i, 0], Symbol) or rows[i, 0]:
            is_larger = apply("less", (_PIVOT_RATIO * rows[0, 0]) ** 2, rows[i, 0] ** 2)
            upper, lower = rows[0].copy(), rows[i].copy()
            rows[0], rows[i] = (
                each("where", is_larger, lower, upper),
                each("where", is_larger, upper, lower),
            )
            sign = sign * (1 - 2 * is_larger)
    return sign


def _determinant(matrix: Any, **_: Any) -> Any:
    """Return the determinant.

    A small matrix is expanded in cofactors, so that it has derivatives even where it is singular.
    """
    matrix = plain(matrix)
    if matrix.ndim > 2:
        return np.array([_determinant(member) for member in matrix], object)
    if len(matrix) > _MAX_EXPANDED:
        return _eliminate(matrix, np.empty((len(matrix), 0)))[1]
    minors = (_determinant(np.delete(matrix[1:], j, axis=1)) for j in range(len(matrix)))
    return (
        sum((-1) ** j * matrix[0, j] * minor for j, minor in enumerate(minors))
        if len(matrix)
        else 1.0
    )


def _solve(matrix: Any, right: Any, *, transposed: bool = False, **_: Any) -> np.ndarray:
    matrix = plain(matrix).swapaxes(-1, -2) if transposed else matrix
    matrix, right = plain(matrix), plain(right)
    if matrix.ndim > 2:
        return np.array([_solve(*pair) for pair in zip(matrix, right, strict=True)], object)
    return _eliminate(matrix, right.reshape(len(right), -1))[0].reshape(right.shape)


def _inverse(matrix: Any, **_: Any) -> np.ndarray:
    return _solve(matrix, np.broadcast_to(np.eye(np.shape(matrix)[-1]), np.shape(matrix)))


def _extreme(name: str) -> Callable[..., Any]:
    """Return a symbolic min or max that, like Python's, ignores a NaN after the first item."""

    def builtin(*items: Any) -> Any:
        pair = np.frompyfunc(functools.partial(ignoring_nan, name), 2, 1)
        return functools.reduce(
            lambda a, b: pair(plain(a), plain(b)), items if items[1:] else items[0]
        )

    return builtin


def _from_math(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: function(*map(_as_python_float, arguments))


_MATH_NAMES = {name: name for name in ELEMENTWISE if hasattr(math, name) and name != "remainder"}
_MATH_NAMES |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2")}
_MATH_NAMES |= {f"a{name}": f"arc{name}" for name in ("sinh", "cosh", "tanh")} | {"pow": "power"}

#: The replacement for each function, used when an argument holds a symbol.
REPLACEMENTS: dict[Any, Callable[..., Any]] = {
    **{getattr(math, name): _from_math(ELEMENTWISE[ufunc]) for name, ufunc in _MATH_NAMES.items()},
    math.log: _from_math(lambda x, base=math.e: apply("log", x) / apply("log", base)),
    math.remainder: _from_math(ieee_remainder),
    math.fsum: sum,
    math.prod: math.prod,
    builtins.min: _extreme("minimum"),
    builtins.max: _extreme("maximum"),
    builtins.float: _as_python_float,
    np.float64: as_numbers,
    np.array: _new_array,
    **dict.fromkeys(
        (np.asarray, np.asanyarray, np.ascontiguousarray), functools.partial(_new_array, copy=False)
    ),
    **dict.fromkeys(
        (np.round, np.around), lambda a, decimals=0: (promote(plain([a])).round(decimals))[0]
    ),
    np.where: functools.partial(each, "where"),
    np.select: _select,
    np.clip: _clip,
    np.sinc: _sinc,
    np.interp: _interp,
    **dict.fromkeys((np.linalg.det, scipy.linalg.det), _determinant),
    **dict.fromkeys((np.linalg.norm, scipy.linalg.norm), _norm),
    **dict.fromkeys((np.linalg.solve, scipy.linalg.solve), _solve),
    **dict.fromkeys((np.linalg.inv, scipy.linalg.inv), _inverse),
    scipy.linalg.block_diag: scipy.linalg.block_diag,
}
