"""Rows X = (x, p) of a family of problems, and the member for one p.

The parameters are extra columns that stay constant, so every layer treats a family like a single
problem. The set-point and LQR depend on p alone, and are looked up row by row.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from operator import itemgetter

import numpy as np

from .._graph.arrays import promote
from .._graph.program import Program
from .._utils.validation import Array, brief
from .coefficient import Coefficient, Derived
from .dynamics import Dynamics
from .region import Box, SetPoint

# The number of values of p that a table caches. Simulations and solves repeat the same values.
_MAX_CACHED = 20_000


class Table:
    """A cache around a slow function of parameter rows p."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function
        self._known: dict[bytes, Array] = {}

    def __call__(self, rows: Array) -> Array:
        if rows.dtype == object or not len(rows):
            return self._function(rows)
        # Another thread may replace the cache during this call, so keep a local reference to it.
        known = self._known = self._known if len(self._known) < _MAX_CACHED else {}
        # The rows of a trajectory follow each other, and share their p.
        is_first = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))
        rows, runs = rows[is_first], np.cumsum(is_first) - 1
        keys = [row.tobytes() for row in rows]
        missing = {key: i for i, key in enumerate(keys) if key not in known}
        if missing:
            known.update(zip(missing, self._function(rows[list(missing.values())])))
        return np.array([known[key] for key in keys])[runs]

    def __reduce__(self) -> tuple[type, tuple[Callable[[Array], Array]]]:
        return Table, (self._function,)


@dataclass(frozen=True, eq=False)
class MovingSetPoint(SetPoint):
    """A set-point xₑ(p), uₑ(p). The inherited fields hold it at the centre of the parameter box."""

    #: xₑ and uₑ as functions of rows p.
    states: Coefficient = field(kw_only=True)
    controls: Coefficient = field(kw_only=True)
    n_parameters: int = field(kw_only=True)

    def state_at(self, X: Array) -> Array:
        return self._look_up(self.states, X)

    def control_at(self, X: Array) -> Array:
        return self._look_up(self.controls, X)

    def equilibria(self, X: Array) -> Array:
        return _side_by_side(self.state_at(X), X[:, len(self.state) :][:, : self.n_parameters])

    def _look_up(self, table: Coefficient, X: Array) -> Array:
        if table.constant is not None and X.dtype != object:
            return np.broadcast_to(table.constant, (*X.shape[:-1], *table.shape))
        p = X[..., len(self.state) :][..., : self.n_parameters]
        return table(p.reshape(-1, p.shape[-1])).reshape(*p.shape[:-1], *table.shape)


@dataclass(frozen=True, eq=False)
class MemberDynamics(Dynamics):
    """A family's dynamics with `p` fixed, on rows that hold only the state."""

    family: Dynamics
    p: Array

    @property
    def is_affine(self) -> bool:  # type: ignore[override]
        return self.family.is_affine

    @property
    def is_exact(self) -> bool:
        return self.family.is_exact

    @cached_property
    def program(self) -> Program | None:
        whole = self.family.program
        if whole is None:
            return None
        n_inputs = whole.n_inputs - len(self.p)
        return Program.record(lambda row: whole.substitute([*row, *self.p]), n_inputs)

    def rates(self, X: Array, U: Array) -> Array:
        return self.family.rates(with_parameters(X, self.p), U)

    def input_jacobian(self, X: Array, U: Array) -> Array:
        return self.family.input_jacobian(with_parameters(X, self.p), U)

    def state_jacobian(self, X: Array, U: Array) -> Array:
        return self.family.state_jacobian(with_parameters(X, self.p), U)

    def curvature(self, X: Array, U: Array, costate: Array) -> Array:
        return self.family.curvature(with_parameters(X, self.p), U, costate)


def with_parameters(X: Array, p: Array) -> Array:
    """Append one p, or one for each row, to the states X."""
    return _side_by_side(X, np.broadcast_to(p, (len(X), p.shape[-1]))) if p.shape[-1] else X


def holding(term: Coefficient, p: Array) -> Coefficient:
    """Return a family's term as a function of the state alone, with p fixed."""
    return _composed(term, partial(with_parameters, p=p))


def ignoring_parameters(term: Coefficient, n_states: int) -> Coefficient:
    """Extend a function of the state to rows (x, p), so that a family can use it."""
    return _composed(term, itemgetter(np.s_[:, :n_states]))


def check_inside(box: Box, rows: Array, name: str) -> None:
    is_inside = box.holds(rows)
    if not is_inside.all():
        raise ValueError(
            f"{name} has p = {brief(np.atleast_2d(rows)[np.argmin(is_inside)])}, outside the box "
            f"from {brief(box.low)} to {brief(box.high)}, where nothing has been checked. Keep p "
            "inside it, or make the problem with a wider box."
        )


def _composed(term: Coefficient, inner: Callable[[Array], Array]) -> Coefficient:
    both = Derived(term.name, partial(_after, term, inner), term.shape)
    return both if term.constant is None else term


def _after(term: Coefficient, inner: Callable[[Array], Array], X: Array) -> Array:
    return term(inner(X))


def _side_by_side(left: Array, right: Array) -> Array:
    joined = np.concatenate([left, right], axis=1)
    return promote(joined) if joined.dtype == object else joined
