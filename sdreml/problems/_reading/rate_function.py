"""The user's ẋ = rate(x, u): how it is called, and what its sizes are."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._utils.validation import Array, as_real, brief
from .._building.parts import Setting
from .arguments import split_equilibrium
from .boxes import readings

Rate = Callable[..., Any]
_TIME_NAMES, _INPUT_NAMES = ("t", "time", "_t"), ("u", "inputs", "input", "control")
# The most states that are tried, where no argument shows their number.
_MOST_STATES_TO_TRY = 64


def joined(rate: Rate, cuts: list[int]) -> Callable[[Array], Any]:
    """Return `rate` as a function of the row (u, x, p), or of a stack of such rows."""

    def call(row: Array) -> Any:
        u, x, *p = np.split(row, cuts, axis=-1)
        value = rate(x, u, *p)
        if (
            row.ndim == 1
            and isinstance(value, list | tuple)
            and any(np.ndim(item) for item in value)
        ):
            return np.concatenate([np.ravel(item) for item in value])  # as in [x[1], u]
        return value

    return call


def check_signature(rate: Rate, n_arguments: int) -> None:
    wanted = "rate(x, u, p)" if n_arguments == 3 else "rate(x, u)"
    if not callable(rate):
        raise TypeError(f"rate must be a function {wanted} that returns ẋ; got {rate!r}.")
    try:
        signature = inspect.signature(rate)
    except (TypeError, ValueError):
        return
    names = list(signature.parameters)
    came = f"rate must be {wanted}; got rate({', '.join(names)})"
    if names and names[0] in _TIME_NAMES:
        raise ValueError(f"{came}, which takes the time t first. Pass lambda x, u: f(0, x, u).")
    if names and names[0] in _INPUT_NAMES:
        raise ValueError(f"{came}, with its arguments the other way round. Put the state first.")
    if names[1:2] and names[1] in _TIME_NAMES:
        raise ValueError(f"{came}, which takes the time t in place of the input. Leave t out.")
    try:
        signature.bind(*range(n_arguments))
    except TypeError:
        raise ValueError(
            f"{came}. Leave out a time t, as in f(t, x, u), and bind constants with a lambda. For "
            "values p that change at run time, pass parameters=(low, high)."
        ) from None


def center_of(setting: Setting) -> Array:
    """Return the p at the center of the box, which is empty without parameters."""
    return np.empty(0) if setting.parameters is None else setting.parameters.center


def at_center(rate: Rate, setting: Setting) -> Rate:
    """Return rate(x, u), with p at the center of its box."""
    p = center_of(setting)
    return (
        rate
        if not p.size
        else lambda x, u: rate(x, u, p[None].copy() if setting.vectorized else p.copy())
    )


def central_equilibrium(setting: Setting) -> Any:
    if not callable(setting.equilibrium):
        # In a family even the origin may need an input.
        return (
            (0.0, None)
            if setting.parameters and setting.equilibrium is None
            else setting.equilibrium
        )
    if setting.parameters is None:
        raise ValueError("equilibrium is a function, which needs parameters=(low, high).")
    return setting.equilibrium(center_of(setting))


def count_controls(setting: Setting, n_controls: int | None) -> int:
    """Take m from the first argument that shows it."""
    if n_controls is not None:
        return n_controls
    sides = (
        ()
        if setting.control_bounds is None
        else readings(setting.control_bounds, "control_bounds")[0]
    )
    control = split_equilibrium(central_equilibrium(setting), None)[1]

    value: Any
    for value in (setting.R, *sides, control):
        if not callable(value) and np.ndim(value):
            return len(value)
    value = setting.N
    return len(value[0]) if np.ndim(value) == 2 else 1


def count_states(setting: Setting, rate: Rate, m: int) -> int:
    """Take n from the first argument that shows it, or else from the length that `rate` keeps."""
    state = split_equilibrium(central_equilibrium(setting), None)[0]
    value: Any
    for value in (*readings(setting.domain, "domain")[0], setting.Q, state):
        if not callable(value) and np.ndim(value):
            return len(value)
    for n in range(1, _MOST_STATES_TO_TRY + 1):
        if (
            _size_of_result(
                at_center(rate, setting), np.full(n, 0.1), np.zeros(m), setting.vectorized
            )
            == n
        ):
            return n
    raise ValueError(
        "The number of states cannot be told from these arguments, or from calling rate(x, u) "
        f"with {m} inputs. Give domain as two arrays of shape (n,), and n_controls."
    )


def check_first_call(rate: Rate, x: Array, u: Array, vectorized: bool) -> None:
    """Say what is wrong if `rate` does not map this x and u to a finite ẋ."""
    row = np.concatenate([u, x])
    try:
        value = as_real(joined(rate, [len(u)])(row[None] if vectorized else row), "rate(x, u)")
        if value.size == len(x) and np.isfinite(value).all():
            return
        fault, cause = f"returned {brief(value)}", None
    except Exception as error:  # the user's code may fail in any way
        fault, cause = f"raised {error!r}", error
    if _size_of_result(lambda x, u: rate(u, x), x, u, vectorized) == len(x) != len(u):
        remedy = "It works with its arguments the other way round: put the state first."
    else:
        remedy = (
            f"It must return {len(x)} finite rates. If there is more than {len(u)} input, pass "
            "n_controls; write sin(x)/x as np.sinc(x / np.pi)."
        )
    raise ValueError(f"rate(x, u) {fault} at x = {brief(x)}, u = {brief(u)}. {remedy}") from cause


def _size_of_result(rate: Rate, x: Array, u: Array, vectorized: bool) -> int | None:
    row = np.concatenate([u, x])
    try:
        return as_real(joined(rate, [len(u)])(row[None] if vectorized else row), "rate").size
    except Exception:  # a wrong guess may fail in any way
        return None
