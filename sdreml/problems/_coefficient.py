"""One term of a problem, constant or a function of the state, evaluated on stacks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from .._utils.linalg import small_matvec
from .._utils.validation import Array, as_finite, as_real, brief

Term: TypeAlias = ArrayLike | Callable[[Array], Any]


class Coefficient:
    """Map states (N, n) to values (N, *shape), whatever form the user's term has."""

    def __init__(self, name: str, term: Term, shape: tuple[int, ...], vectorized: bool) -> None:
        self.name, self.shape, self.vectorized = name, shape, vectorized
        self._function: Any = term if callable(term) else None
        self.constant: Array | None = None
        self._is_diagonal = False
        if not callable(term):
            self.constant = self._conform(as_finite(term, name), ()).copy()
            self.constant.flags.writeable = False

    def __call__(self, X: Array) -> Array:
        if self.constant is not None:
            return np.broadcast_to(self.constant, (len(X), *self.shape))
        # The function gets a copy, since it may write to its argument.
        if self.vectorized and len(X):
            return self._conform(self._call(X.copy()), (len(X),))
        values = np.empty((len(X), *self.shape))
        for i, x in enumerate(X.copy()):
            values[i] = self._conform(self._call(x), ())
        return values

    @property
    def can_change(self) -> bool:
        """Whether it calls the user's code, which may read a variable."""
        return self.constant is None

    def times(self, X: Array, vectors: Array) -> Array:
        """Multiply each row of `vectors` by the matrix at its state."""
        if self.constant is not None:
            return vectors @ self.constant.T
        return small_matvec(self(X), vectors)

    def _call(self, x: Array) -> Any:
        try:
            return self._function(x)
        except ValueError as error:
            where = (
                f"at x = {brief(x)}"
                if x.ndim == 1
                else f"on {len(x)} states from x = {brief(x[0])} on"
            )
            raise ValueError(
                f"{self.name}(x) raised {error!r} {where}. It must be defined wherever the loop "
                "goes: guard it there, or shrink the domain."
            ) from error

    def _conform(self, value: Any, lead: tuple[int, ...]) -> Array:
        wanted = lead + self.shape
        if type(value) is np.ndarray and value.shape == wanted and value.dtype == np.float64:
            return value
        array = as_real(value, self.name)
        is_weight, size = self.name in ("Q", "R"), self.shape[0]
        # A stack of n diagonals looks like one matrix, so the first call, on one state, decides.
        if is_weight and size > 1 and array.shape == (*lead, size) and lead in ((), (1,)):
            self._is_diagonal = True
        if self._is_diagonal and array.shape == (*lead, size):
            array = array[..., None] * np.eye(size)
        elif is_weight and array.shape in (lead, (), (*lead, 1)):
            array = array.reshape(*array.shape[: len(lead)], 1, 1) * np.eye(size)
        elif array.ndim != len(wanted) and _without_ones(array.shape) == _without_ones(wanted):
            # A column may come flat, but a row in place of a column is a mistake.
            array = array.reshape(wanted)
        if array.shape in (wanted, self.shape):
            return np.broadcast_to(array, wanted)
        label = f"{self.name}(x)" if self._function else self.name
        hint = " With vectorized=True it takes (N, n) and puts N first." if lead else ""
        raise ValueError(
            f"{label} must have shape {wanted}{' or be a scalar' * is_weight}; "
            f"got {array.shape}.{' A vector is taken as the diagonal.' * is_weight}{hint}"
        )

    def __getstate__(self) -> dict[str, Any]:
        # Plain pickle cannot carry lambdas, and problems are full of them.
        return {**vars(self), "_function": cloudpickle.dumps(self._function)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _function=cloudpickle.loads(state["_function"]))


def _without_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def at_equilibrium(name: str, function: Callable[[Array], Any], x: Array) -> Array:
    """Evaluate a term at the equilibrium x, given as one row or one state, and say what broke."""
    where = f"at the equilibrium x = {brief(x.ravel())}"
    remedy = "Write out its limit there: for sin(x)/x, use np.sinc(x / np.pi)."
    try:
        with np.errstate(all="ignore"):
            value = as_real(function(x.copy()), f"{name}(x)")
    except ArithmeticError as error:
        raise ValueError(f"{name}(x) raised {error!r} {where}. {remedy}") from error
    except (IndexError, TypeError) as error:
        raise ValueError(
            f"{name}(x) raised {error!r} {where}. It must take the state alone, with no t or u: "
            f"an array of shape ({x.size},), or (N, {x.size}) if vectorized=True."
        ) from error
    if not np.isfinite(value).all():
        entry = np.argwhere(~np.isfinite(value))[0].tolist()[x.ndim - 1 :]
        raise ValueError(f"{name}(x) is NaN or infinite {where}, in entry {entry}. {remedy}")
    return value
