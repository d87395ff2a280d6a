"""One term of a problem, constant or a function of the state, evaluated on stacks."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from .._graph.arrays import plain
from .._graph.program import Program
from .._graph.symbols import Untraceable
from .._graph.tracing import check_slopes, differs, mismatch, record, trace
from .._utils import small_matvec
from .._utils.deadline import tick
from .._utils.validation import Array, as_finite, as_real, brief

Term: TypeAlias = ArrayLike | Callable[[Array], Any]
# The number of test points at which derivatives are checked too, and the relative error that a
# graph may have along trajectories.
_N_SLOPES, _AUDIT_TOLERANCE = 8, 1e-6


class Coefficient(ABC):
    """A term that maps rows (N, ·) to values (N, *shape).

    Rows of symbols give symbols, or raise Untraceable.
    """

    constant: Array | None = None

    def __init__(self, name: str, shape: tuple[int, ...]) -> None:
        self.name, self.shape = name, shape

    @abstractmethod
    def __call__(self, X: Array) -> Array: ...

    def times(self, X: Array, vectors: Array) -> Array:
        """Multiply each row of `vectors` by the matrix at its state."""
        if self.constant is not None:
            return vectors @ self.constant.T
        return small_matvec(self(X), vectors)


class Constant(Coefficient):
    constant: Array

    def __init__(self, name: str, value: Array) -> None:
        super().__init__(name, value.shape)
        self.constant = value.copy()
        self.constant.flags.writeable = False

    def __call__(self, X: Array) -> Array:
        return np.broadcast_to(self.constant, (len(X), *self.shape))


class Derived(Coefficient):
    """An internal function on stacks: a traced graph, or a function built from other terms."""

    def __init__(
        self, name: str, function: Callable[[Array], Array], shape: tuple[int, ...]
    ) -> None:
        super().__init__(name, shape)
        self._function = function

    def __call__(self, X: Array) -> Array:
        values = self._function(X) if len(X) else np.empty(0)
        return values.reshape(len(X), *self.shape)


class UserFunction(Coefficient):
    """A user's function of one row or of a stack. Its result is converted to `shape`."""

    def __init__(
        self, name: str, function: Callable[..., Any], shape: tuple[int, ...], vectorized: bool
    ) -> None:
        super().__init__(name, shape)
        self.vectorized, self._function = vectorized, function
        self._is_diagonal = self._is_refused = False
        self._test_points: Array | None = None
        self._traced: Program | str = (
            "it has large rounding errors, so its exact derivatives would mislead. Stay in float64"
        )

    def __call__(self, X: Array) -> Array:
        if X.dtype == object:
            return self.program()(X).reshape(len(X), *self.shape)
        # The function may write to its argument, and may return the same buffer each time.
        if self.vectorized and len(X):
            value = as_real(self._call(X.copy()), self.name).copy()
            return self._read(value, (len(X),))
        values = np.empty((len(X), *self.shape))
        for i, x in enumerate(X.copy()):
            values[i] = self._read(self._call(x), ())
        return values

    def traced(self, test_points: Array) -> Coefficient:
        """Return the graph of this function as a coefficient, or the function if it has no graph.

        A vectorised function is already fast. It is kept, and traced when its graph is needed.
        """
        if self._is_refused:
            return self
        self._test_points = test_points
        if self.vectorized or self.why_untraced():
            return self
        return Derived(self.name, self.program(), self.shape)

    def program(self) -> Program:
        if reason := self.why_untraced():
            raise Untraceable(reason)
        assert isinstance(self._traced, Program)
        return self._traced

    def why_untraced(self) -> str | None:
        if (points := self._test_points) is not None:
            try:
                self._traced = trace(self._function, self._on_symbols, points, self.values(points))
                check_slopes(self._traced, self.values, points[:: -len(points) // _N_SLOPES])
            except Untraceable as reason:
                self._traced = str(reason)
            self._test_points = None
        return (
            f"{self.name} is not traced: {self._traced}." if isinstance(self._traced, str) else None
        )

    def refuse_tracing(self, reason: str) -> None:
        self._traced, self._test_points, self._is_refused = reason, None, True

    def values(self, points: Array) -> Array:
        """Return the values of the user's function as rows, with NaN where it is undefined."""
        return np.array([self._value_or_nan(point).ravel() for point in points])

    def contradiction(self, points: Array) -> str | None:
        """Describe how the graph disagrees with the function at these points, or return None.

        A disagreement is not reported if the function itself has changed since it was traced.
        """
        if not isinstance(program := self._traced, Program) or not len(points):
            return None
        found, expected = program(points), self.values(points)
        for row, entry in np.argwhere(differs(found, expected, _AUDIT_TOLERANCE))[:1]:
            # At a discontinuity, rounding alone can put the graph and the function on different
            # sides.
            beside = points[row] * (1 + _AUDIT_TOLERANCE * np.array([[1], [-1]]))
            if differs(program(beside), self.values(beside), _AUDIT_TOLERANCE)[:, entry].all():
                with suppress(Untraceable):
                    again = record(self._function, self._on_symbols, points.shape[1], points)
                    if again.is_like(program):
                        return mismatch(found[row], expected[row], points[row], entry)
        return None

    def _value_or_nan(self, point: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.array(self(point[None]))
        except Exception:  # outside the box, a model may raise any exception
            return np.full(self.shape, np.nan)

    def _on_symbols(self, function: Callable[..., Any], row: Array) -> Array:
        lead = (1,) if self.vectorized else ()
        value = plain(function(row.reshape(*lead, -1)))
        return conform(self.name, value, lead, self.shape, is_diagonal=self._is_diagonal)

    def _call(self, x: Array) -> Any:
        tick()
        try:
            return self._function(x)
        except (ArithmeticError, LookupError, TypeError):
            raise
        except Exception as error:  # a model may raise any exception, even AssertionError
            where = (
                f"at {brief(x)}" if x.ndim == 1 else f"on {len(x)} rows, the first {brief(x[0])}"
            )
            raise ValueError(
                f"{self.name} raised {error!r} {where}. It must be defined along every closed-loop "
                "trajectory: handle that case in the function, or shrink the domain."
            ) from error

    def _read(self, value: Any, lead: tuple[int, ...]) -> Array:
        if (
            type(value) is np.ndarray
            and value.dtype == np.float64
            and value.shape == lead + self.shape
        ):
            return value
        array = as_real(value, self.name)
        # A stack of n diagonals looks like one matrix, so the first call, on one state, decides.
        if lead in ((), (1,)) and array.shape == (*lead, self.shape[0]):
            self._is_diagonal = True
        label, is_diagonal = f"{self.name}(x)", self._is_diagonal
        return conform(self.name, array, lead, self.shape, is_diagonal=is_diagonal, label=label)

    def __getstate__(self) -> dict[str, Any]:
        # Plain pickle cannot serialise lambdas, which are common in problems.
        return {**vars(self), "_function": cloudpickle.dumps(self._function)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _function=cloudpickle.loads(state["_function"]))


def as_coefficient(name: str, term: Term, shape: tuple[int, ...], vectorized: bool) -> Coefficient:
    if callable(term):
        return UserFunction(name, term, shape, vectorized)
    return Constant(name, conform(name, as_finite(term, name), (), shape, is_diagonal=True))


def as_constant(term: Coefficient, n_columns: int) -> Coefficient:
    """Return the term as a Constant if its graph is constant, so that no law has to evaluate it."""
    if term.constant is not None:
        return term
    try:
        value = Program.record(lambda row: term(row[None]), n_columns).constant
    except Untraceable:
        return term
    return term if value is None else Constant(term.name, value.reshape(term.shape))


def conform(
    name: str,
    array: Array,
    lead: tuple[int, ...],
    shape: tuple[int, ...],
    *,
    is_diagonal: bool,
    label: str = "",
) -> Array:
    """Convert a term to its shape. A weight may be a scalar or, if `is_diagonal`, a vector."""
    wanted, is_weight, size = lead + shape, name in ("Q", "R"), shape[0]
    if is_weight and is_diagonal and array.shape == (*lead, size):
        array = array[..., None] * np.eye(size)
    elif is_weight and array.shape in (lead, (), (*lead, 1)):
        array = array.reshape(*array.shape[: len(lead)], 1, 1) * np.eye(size)
    elif array.ndim != len(wanted) and _without_ones(array.shape) == _without_ones(wanted):
        # A 1-D array is accepted as a column, but a row in place of a column is an error.
        array = array.reshape(wanted)
    if array.shape in (wanted, shape):
        return np.broadcast_to(array, wanted)
    hint = " A vector is taken as the diagonal." * is_weight
    hint += " With vectorized=True, it takes (N, n) and returns N as axis 0." if lead else ""
    raise ValueError(
        f"{label or name} must have shape {wanted}{' or be a scalar' * is_weight}; "
        f"got {array.shape}.{hint}"
    )


def _without_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def at_equilibrium(name: str, function: Callable[[Array], Any], x: Array) -> Array:
    """Evaluate a term at the equilibrium x, given as a row or a state, and explain any failure."""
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
