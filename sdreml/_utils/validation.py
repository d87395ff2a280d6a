"""Checks on user input, with errors that name the argument."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = "int | np.random.Generator | np.random.RandomState | None"


def as_real(value: Any, name: str) -> Array:
    """Convert to float64 without dropping an imaginary part or parsing text."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asarray(value)
        if value is not None and array.dtype.kind in "biufO":
            return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    came = "None" if value is None else f"dtype {array.dtype}"
    raise ValueError(f"{name} must hold real numbers, got {came}. Pass floats or integers.")


def as_finite(value: Any, name: str) -> Array:
    """Convert to float64, and refuse NaN and infinity."""
    array = as_real(value, name)
    finite = np.isfinite(array)
    if not finite.all():
        where = f", first at index {np.argwhere(~finite)[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} contains NaN or infinity{where}. Remove or correct them.")
    return array


def as_rows(value: Any, width: int, name: str) -> tuple[Array, bool]:
    """Return finite rows of shape (N, width), and whether a single row was given."""
    array = as_finite(value, name)
    # A column is one sample, as python-control and MATLAB write a state.
    single = array.ndim < 2 or (width > 1 and array.shape == (width, 1))
    rows = array.reshape(1, -1) if single else array
    if rows.ndim != 2 or rows.shape[1] != width:
        raise ValueError(
            f"{name} must have shape ({width},) or (N, {width}), one sample per row; "
            f"got {array.shape}."
        )
    return rows, single


def as_vector(value: Any, size: int, name: str, *, finite: bool = True) -> Array:
    """Return a new array of shape (size,); a scalar stands for every entry."""
    array = as_finite(value, name) if finite else as_real(value, name)
    if array.ndim == 0:
        return np.full(size, array)
    if array.shape not in ((size,), (size, 1)):
        raise ValueError(f"{name} must be a scalar or have shape ({size},); got {array.shape}.")
    return array.flatten()


def mask_rows(array: Array, is_masked: Array) -> Array:
    """Return a masked array, or the array itself if no row is masked."""
    if not is_masked.any():
        return array
    return np.ma.masked_array(array, np.broadcast_to(is_masked, array.T.shape).T.copy())


def check_choice(value: object, name: str, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def check_flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_integer(value: object, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")
    return int(value)


def check_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be a finite number; got {value!r}.")
    return float(value)


def check_positive(value: object, name: str, *, or_zero: bool = False) -> float:
    number = check_number(value, name)
    if number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be positive{' or zero' * or_zero}; got {value!r}.")
    return number


def as_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator that never touches NumPy's global state."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    return np.random.default_rng(check_integer(random_state, "random_state", 0))


def brief(array: ArrayLike, digits: int = 6) -> str:
    """Show an array on one short line, for messages."""
    return np.array2string(
        np.asarray(array), precision=digits, threshold=12, max_line_width=10**6, separator=", "
    )
