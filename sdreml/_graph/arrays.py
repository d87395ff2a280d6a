"""Arrays of symbols, on which NumPy's operators and elementwise functions work."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .operations import OPERATIONS
from .symbols import (
    Scalar,
    Symbol,
    Untraceable,
    apply,
    as_number,
    closed,
    compare,
    floor_divide,
    is_always_finite,
    nearest_integer,
    negation,
    remainder,
    truth,
    where,
)


def _clip(x: Any, low: Any, high: Any) -> Scalar:
    return apply("minimum", apply("maximum", x, low), high)


def ignoring_nan(op: str, kept: Any, other: Any) -> Scalar:
    """Return the minimum or the maximum, or `kept` where `other` is NaN."""
    if not is_always_finite(as_number(other)):
        other = where(
            apply("equal", other, other), other, math.inf if op == "minimum" else -math.inf
        )
    return closed(op, kept, other)


def _nan_ignoring_extreme(op: str, a: Any, b: Any) -> Scalar:
    """NumPy's fmin and fmax."""
    either = ignoring_nan(op, a, b)
    return either if is_always_finite(as_number(a)) else where(apply("equal", a, a), either, b)


def _copysign(x: Any, y: Any) -> Scalar:
    # The reciprocal shows the sign of a zero.
    is_negative = apply("less", y, 0) + apply("equal", y, 0) * apply(
        "less", apply("divide", 1, y), 0
    )
    return apply("absolute", x) * (1 - 2 * is_negative)


def ieee_remainder(a: Any, b: Any) -> Scalar:
    """Return the remainder nearest to zero, as `math.remainder` and CasADi define it."""
    reduced = apply("fmod", a, 2 * b)
    return reduced - b * nearest_integer(apply("divide", reduced, b))


#: The symbolic version of each elementwise function, by the name of NumPy's or SciPy's ufunc.
ELEMENTWISE: dict[str, Callable[..., Any]] = {name: partial(apply, name) for name in OPERATIONS}
ELEMENTWISE |= {name: partial(closed, name) for name in ("add", "multiply", "minimum", "maximum")}
ELEMENTWISE |= {name: partial(compare, name) for name in ("less", "less_equal", "equal")}
ELEMENTWISE |= {
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "fabs": partial(apply, "absolute"),
    "float_power": partial(apply, "power"),
    "fmin": partial(_nan_ignoring_extreme, "minimum"),
    "fmax": partial(_nan_ignoring_extreme, "maximum"),
    "clip": _clip,
    "remainder": remainder,
    "floor_divide": floor_divide,
    "square": lambda x: x * x,
    "reciprocal": lambda x: apply("divide", 1, x),
    "cbrt": lambda x: apply("sign", x) * abs(x) ** (1 / 3),
    "hypot": lambda *sides: apply("sqrt", sum(side * side for side in sides)),
    "copysign": _copysign,
    "heaviside": lambda x, at_zero: apply("less", 0, x) + at_zero * apply("equal", x, 0),
    "ceil": lambda x: -apply("floor", -x),
    "trunc": lambda x: apply("sign", x) * apply("floor", abs(x)),
    "rint": nearest_integer,
    "exp2": lambda x: apply("power", 2, x),
    "log2": lambda x: apply("log", x) / math.log(2),
    "log10": lambda x: apply("log", x) / math.log(10),
    "logaddexp": lambda x, y: apply("maximum", x, y) + apply("log1p", apply("exp", -abs(x - y))),
    "expit": lambda x: apply("divide", 1, 1 + apply("exp", -x)),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    "greater": lambda x, y: compare("less", y, x),
    "greater_equal": lambda x, y: compare("less_equal", y, x),
    "isnan": lambda x: negation(apply("equal", x, x)),
    "isfinite": lambda x: compare("less", abs(x), math.inf),
    **dict.fromkeys(("not_equal", "bitwise_xor"), lambda x, y: negation(apply("equal", x, y))),
    **dict.fromkeys(("logical_not", "invert"), negation),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda x, y: truth(truth(x) * truth(y))),
    **dict.fromkeys(
        ("logical_or", "bitwise_or"), lambda x, y: truth(closed("maximum", truth(x), truth(y)))
    ),
    "where": where,
}


class SymbolArray(np.ndarray):
    """An object array of symbols and floats. Unlike a float array, it can be filled with either."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _run_ufunc(self, ufunc, method, *inputs, **options)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        if not has_symbols(self):
            return promote(demote(self).astype(dtype))
        if np.dtype(demote(dtype)) == bool:
            return each("not_equal", self, 0)
        check_dtype(dtype)
        return as_numbers(self)

    def round(self, decimals: int = 0, out: None = None) -> Any:  # type: ignore[override]
        return each("rint", self * 10.0**decimals) / 10.0**decimals

    def tolist(self) -> Any:
        for item in self.flat:
            if isinstance(item, Symbol):
                item.item()
        return plain(self).tolist()

    def __setitem__(self, key: Any, value: Any) -> None:
        """Assign entries, and convert booleans to numbers as a float array would."""
        super().__setitem__(key, as_numbers(value) if has_symbols(value) else value)


def as_numbers(value: Any) -> Any:
    return promote(np.frompyfunc(as_number, 1, 1)(plain(value)))


def check_dtype(dtype: Any) -> None:
    if dtype is not None and np.dtype(demote(dtype)) not in (np.float64, object):
        raise Untraceable(f"it converts the state to {np.dtype(demote(dtype))}. Stay in float64")


def has_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(has_symbols(item) for item in value.flat)
    if isinstance(value, list | tuple):
        return any(has_symbols(item) for item in value)
    return isinstance(value, Symbol)


def promote(value: Any) -> Any:
    """Turn float and object arrays into arrays that can take symbols."""
    if type(value) in (tuple, list):
        return type(value)(promote(item) for item in value)
    if type(value) is np.ndarray and value.dtype in (np.float64, object):
        return value.astype(object, copy=False).view(SymbolArray)
    return value


def demote(value: Any) -> Any:
    """Undo `promote`, and the wrapping of functions, for code that is to work on plain numbers."""
    if type(value) in (tuple, list):
        return type(value)(demote(item) for item in value)
    if isinstance(value, SymbolArray):
        return np.array(value.view(np.ndarray), float)
    return value.unwrapped if isinstance(value, StandIn) else value


class StandIn:
    """A proxy that replaces the object `unwrapped` in a traced function."""

    unwrapped: Any


def plain(value: Any) -> np.ndarray:
    """Return an ordinary object array, on which NumPy calls the entries' own operators."""
    return np.asarray(value, object).view(np.ndarray)


def each(name: str, *inputs: Any) -> Any:
    """Apply an elementwise function, with broadcasting."""
    if name not in ELEMENTWISE:
        raise Untraceable(f"it applies {name} to the state. Write that with other NumPy functions")
    return promote(np.frompyfunc(ELEMENTWISE[name], len(inputs), 1)(*map(plain, inputs)))


def _run_ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    (out,) = options.pop("out", (None,))
    if not has_symbols(inputs) and method != "at":
        options = {key: value for key, value in options.items() if value is not np.dtype(object)}
        result = promote(getattr(ufunc, method)(*demote(inputs), **options))
    elif options.get("where", True) is not True:
        raise Untraceable("it passes where= to a NumPy function. Use np.where")
    elif method == "at":
        raise Untraceable(f"it uses np.{ufunc.__name__}.at. Write that with indices or a matrix")
    elif ufunc is np.matmul:
        result = _matmul(*map(plain, inputs))
    elif method == "__call__":
        result = each(ufunc.__name__, *inputs)
    elif method == "reduce":
        result = _reduce(ufunc.__name__, plain(inputs[0]), **options)
    else:
        rule = np.frompyfunc(ELEMENTWISE[ufunc.__name__], 2, 1)
        numbers = (plain(as_numbers(item)) for item in inputs)
        result = promote(getattr(rule, method)(*numbers, **options))
    if out is None:
        return result
    out[...] = result
    return out


def _reduce(name: str, array: np.ndarray, axis: Any = 0, keepdims: bool = False, **_: Any) -> Any:
    axes = np.arange(array.ndim) if axis is None else np.atleast_1d(axis) % array.ndim
    kept = [size for i, size in enumerate(array.shape) if i not in axes]
    rows = np.moveaxis(array, axes.tolist(), list(range(len(axes)))).reshape(-1, *kept)
    rows = plain(as_numbers(rows)) if name == "add" else rows
    # Reduce pairwise, which keeps the graph shallow.
    while (half := len(rows) // 2) > 0:
        sums = plain(each(name, rows[:half], rows[half : 2 * half]))
        rows = np.concatenate([sums, rows[2 * half :]])
    if keepdims:
        shape = [1 if i in axes else size for i, size in enumerate(array.shape)]
        return promote(rows.reshape(shape))
    return promote(rows[0])


def _matmul(left: np.ndarray, right: np.ndarray) -> Any:
    rows = left[None] if left.ndim == 1 else left
    columns = right[:, None] if right.ndim == 1 else right
    if rows.shape[-1] != columns.shape[-2]:
        raise ValueError(f"matmul of the shapes {left.shape} and {right.shape}")
    product = plain(_reduce("add", rows[..., None] * columns[..., None, :, :], axis=-2))
    product = product[..., 0, :] if left.ndim == 1 else product
    return promote(product[..., 0][()] if right.ndim == 1 else product)


Symbol.as_array = staticmethod(promote)
Symbol.__array_ufunc__ = _run_ufunc
