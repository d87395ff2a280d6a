"""Read the sizes and the set-point from the forms that users write."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._system.coefficient import Term, at_equilibrium
from ..._utils.validation import Array, as_real
from .boxes import readings


def count_states(A: Term | None, B: Term, Q: Term, domain: Any, equilibrium: Any) -> int:
    """Take n from the first argument that fixes it."""
    if A is not None and not callable(A):
        shape = as_real(A, "A").shape
        if np.prod(shape) != 1 and (len(shape) != 2 or shape[0] != shape[1]):
            raise ValueError(f"A must be square, of shape (n, n); got {shape}.")
        return shape[0] if shape else 1
    state = split_equilibrium(equilibrium, None)[0]
    low, high = readings(domain, "domain")[0]
    for name, value in (
        ("domain", low),
        ("domain", high),
        ("Q", Q),
        ("B", B),
        ("equilibrium", state),
    ):
        if value is not None and not callable(value) and as_real(value, name).ndim:
            return len(as_real(value, name))
    if not callable(B):
        return 1
    return _count_by_calling(B)


def _count_by_calling(B: Any) -> int:
    """B(x) has one row a state, so an ample x reveals n if B only picks entries from it."""
    for x in (np.zeros(64), np.zeros((1, 64))):
        try:
            with np.errstate(all="ignore"):
                shape = np.shape(B(x))[x.ndim - 1 :]
        except Exception:  # the guess was wrong; the error below says what to give instead
            continue
        if 64 not in shape:
            return shape[0] if shape else 1
    raise ValueError(
        "The number of states cannot be told from these arguments. Give domain as two arrays "
        "of shape (n,), such as domain=(-np.ones(n), np.ones(n))."
    )


def count_controls(B: Term, state: Array, vectorized: bool) -> int:
    if not callable(B):
        shape = as_real(B, "B").shape
    elif vectorized:
        value = at_equilibrium("B", B, state[None])
        shape = value.shape[1:] if len(value.shape) and len(value) == 1 else value.shape
    else:
        shape = at_equilibrium("B", B, state).shape
    if len(shape) == 1 and len(state) == 1:
        return shape[0]
    return max(1, shape[-1]) if len(shape) > 1 else 1


def split_equilibrium(equilibrium: Any, n: int | None) -> tuple[Any, Any]:
    """Return (xₑ, uₑ), with None for a uₑ that is to be found."""
    if equilibrium is None:
        return 0.0, 0.0
    if hasattr(equilibrium, "states") and hasattr(equilibrium, "inputs"):
        return equilibrium.states, equilibrium.inputs  # python-control's OperatingPoint
    if isinstance(equilibrium, tuple | list) and len(equilibrium) == 2:
        state, control = equilibrium
        # Two bare numbers are a state where there are two states.
        if control is None or np.ndim(state) or np.ndim(control) or n != 2:
            return state, control
    return equilibrium, None


def read_periodic(periodic: Any, n: int) -> tuple[int, ...]:
    indices = np.atleast_1d([] if periodic is None else periodic)
    if indices.size and (
        indices.dtype.kind not in "iu"
        or indices.ndim > 1
        or not (-n <= indices.min() <= indices.max() < n)
    ):
        raise ValueError(
            f"periodic must list the indices of the angles among the {n} states; got {periodic!r}."
        )
    return tuple(sorted({int(index) % n for index in indices}))
