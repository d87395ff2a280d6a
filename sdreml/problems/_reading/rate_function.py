"""Call the user's ẋ = rate(x, u), and infer its numbers of states and inputs."""

import itertools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._utils import Array, as_real, brief

Rate = Callable[..., Any]
# The largest numbers of states and inputs to try, if no argument determines them.
_MAX_STATES_TO_TRY, _MAX_INPUTS_TO_TRY = 64, 8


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


def count_by_calling(rate: Rate, m: int, vectorized: bool) -> int:
    """Infer the number of states: the first length of x for which `rate` returns that length."""
    sizes = range(1, _MAX_STATES_TO_TRY + 1)
    for n in sizes:
        if _size_of_result(rate, np.full(n, 0.1), np.zeros(m), vectorized) == n:
            return n
    for more, n in itertools.product(range(m + 1, _MAX_INPUTS_TO_TRY + 1), sizes):
        if _size_of_result(rate, np.full(n, 0.1), np.zeros(more), vectorized) == n:
            raise ValueError(
                f"rate(x, u) fails with {m} input, but works with {more} inputs and {n} states. "
                f"Pass n_controls={more}, or an R of that size."
            )
    # Report the most informative call: one that returned, or else the one with the rarest error.
    outcomes = [_outcome(rate, np.full(n, 0.1), np.zeros(m), vectorized) for n in sizes]
    kinds = [re.sub(r"\d+", "", text) for text in outcomes]
    n = min(sizes, key=lambda n: (kinds[n - 1].startswith("raised"), kinds.count(kinds[n - 1])))
    raise ValueError(
        f"rate(x, u) returned no vector as long as x, for any number of states tried. With {n} "
        f"states and {m} inputs it {outcomes[n - 1]}. Correct the function (B * u in place of "
        "B @ u is a common mistake), or give domain as two arrays of shape (n,), and n_controls."
    )


def _outcome(rate: Rate, x: Array, u: Array, vectorized: bool) -> str:
    row = np.concatenate([u, x])
    try:
        return (
            f"returned shape {np.shape(joined(rate, [len(u)])(row[None] if vectorized else row))}"
        )
    except Exception as error:  # the user's code may fail in any way
        return f"raised {error!r}"


def check_first_call(rate: Rate, x: Array, u: Array, vectorized: bool) -> None:
    """Raise a ValueError with a diagnosis, unless `rate` returns a finite ẋ at this x and u."""
    row = np.concatenate([u, x])
    try:
        value = as_real(joined(rate, [len(u)])(row[None] if vectorized else row), "rate(x, u)")
        if value.size == len(x) and np.isfinite(value).all():
            return
        fault, cause = f"returned {brief(value)}, of shape {value.shape},", None
    except Exception as error:  # the user's code may fail in any way
        fault, cause = f"raised {error!r}", error
    if _size_of_result(lambda x, u: rate(u, x), x, u, vectorized) == len(x) != len(u):
        remedy = "It works with its arguments the other way round: put the state first."
    else:
        remedy = (
            f"It must return {len(x)} finite rates, one per state. If the number of inputs is not "
            f"{len(u)}, pass n_controls. Write sin(x)/x as np.sinc(x / np.pi)."
        )
    raise ValueError(f"rate(x, u) {fault} at x = {brief(x)}, u = {brief(u)}. {remedy}") from cause


def _size_of_result(rate: Rate, x: Array, u: Array, vectorized: bool) -> int | None:
    row = np.concatenate([u, x])
    try:
        return as_real(joined(rate, [len(u)])(row[None] if vectorized else row), "rate").size
    except Exception:  # a wrong guess may fail in any way
        return None
