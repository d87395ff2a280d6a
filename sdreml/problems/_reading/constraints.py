"""Read the forms that constraints and a cost come in, as functions that are called as a rate is."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._utils.validation import Array, as_finite, as_real
from .casadi import CasadiFunction, is_casadi


class Limited(NamedTuple):
    """low ≤ function(x, u, …) ≤ high."""

    name: str
    function: Callable[..., Any]
    low: Array
    high: Array
    vectorized: bool


def read_constraints(
    given: Any, n: int, m: int, n_arguments: int, vectorized: bool
) -> list[Limited]:
    if given is None:
        return []
    if not isinstance(given, list | tuple) or _is_from_python_control(given):
        return [_read_one("constraints", given, n, m, n_arguments, vectorized)]
    return [
        _read_one(f"constraints[{i}]", item, n, m, n_arguments, vectorized)
        for i, item in enumerate(given)
    ]


def called_as_rate(name: str, function: Any, n_arguments: int) -> Callable[..., Any]:
    """In a family, a function may leave p out."""
    if is_casadi(function):
        counts, function = [function.n_in()], CasadiFunction(function)
    elif callable(function):
        counts = [count for count in (n_arguments, 2) if _takes(function, count)]
    else:
        raise TypeError(f"{name} must be a function of (x, u); got {function!r}.")
    if not set(counts) & {2, n_arguments}:
        wanted = "(x, u, p)" if n_arguments == 3 else "(x, u)"
        raise ValueError(
            f"{name} must take {wanted}, as the rate does, even if it leaves u unused."
        )
    return function if counts[0] == n_arguments else lambda x, u, p: function(x, u)


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        pass  # it has no signature to read
    return True


def _is_from_python_control(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 4 and isinstance(item[0], type)


def _read_one(name: str, item: Any, n: int, m: int, n_arguments: int, vectorized: bool) -> Limited:
    if _is_from_python_control(item):
        item = item[0](*item[1:])
    if not (hasattr(item, "lb") and (hasattr(item, "A") or hasattr(item, "fun"))):
        function = called_as_rate(name, item, n_arguments)
        return Limited(
            name, function, np.array(-np.inf), np.array(0.0), vectorized and not is_casadi(item)
        )
    if hasattr(item, "A"):
        function = _linear(name, item.A, n, m)
    elif _takes(item.fun, 2) or _takes(item.fun, n_arguments):
        function = called_as_rate(name, item.fun, n_arguments)
    else:
        function = _of_joined(item.fun)
    return Limited(name, function, as_real(item.lb, name), as_real(item.ub, name), vectorized=False)


def _of_joined(function: Callable[[Array], Any]) -> Callable[..., Any]:
    return lambda x, u, *p: function(np.concatenate([x, u]))


def _linear(name: str, matrix: Any, n: int, m: int) -> Callable[..., Array]:
    A = np.atleast_2d(
        as_finite(matrix.toarray() if hasattr(matrix, "toarray") else matrix, name)
    ).copy()
    if A.ndim != 2 or A.shape[1] != n + m:
        raise ValueError(
            f"{name} must have {n + m} columns, for the {n} states and then the {m} inputs; got a "
            f"matrix of shape {A.shape}. Add columns of zeros for what it does not use."
        )
    return lambda x, u, *p: A[:, :n] @ x + A[:, n:] @ u
