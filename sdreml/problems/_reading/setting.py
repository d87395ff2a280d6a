"""The arguments common to all constructors, and the dimensions and set-point that they imply."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ..._system import Box
from ..._system.coefficient import Term
from ..._utils.validation import Array, as_real, as_vector
from .box_forms import BOX_ARGUMENTS, BoxLike, plain_box, readings


@dataclass(frozen=True, kw_only=True)
class Setting:
    """The arguments as the user gave them, except that `parameters` is already a Box."""

    Q: Term | None
    R: Term | None
    N: Term | None
    domain: Any
    equilibrium: Any
    control_bounds: BoxLike | None
    periodic: Sequence[int] | None
    name: str | None
    state_bounds: BoxLike | None = None
    constraints: Any = None
    cost: Any = None
    vectorized: bool = False
    parameters: Box | None = None
    #: The name of each function whose graph was found to be wrong, with the reason.
    untraced: Mapping[str, str] = field(default_factory=dict)

    def copied(self) -> Setting:
        """Return a copy that shares no container with the user, since a problem may be rebuilt."""
        given = {item.name: getattr(self, item.name) for item in fields(self)}
        return Setting(**{name: _copied(name, value) for name, value in given.items()})

    def __post_init__(self) -> None:
        if self.domain is None:
            raise ValueError(
                "domain is missing. Pass the box of initial states, as domain=(low, high)."
            )
        weights = [name for name in "QRN" if getattr(self, name) is not None]
        if (self.cost is None and weights[:2] != ["Q", "R"]) or (self.cost is not None and weights):
            received = ", ".join(weights + ["cost"] * (self.cost is not None)) or "none of them"
            raise ValueError(f"Pass either Q and R (and optionally N), or cost; got {received}.")
        if self.name is not None and not isinstance(self.name, str):
            raise ValueError(f"name must be a string or None; got {self.name!r}.")
        if callable(self.equilibrium) and self.parameters is None:
            raise ValueError("equilibrium is a function, which needs parameters=(low, high).")
        if self.wants_best_steady_state and self.equilibrium != "optimal":
            raise ValueError(
                f'equilibrium must be a set-point or "optimal"; got {self.equilibrium!r}.'
            )

    @property
    def wants_best_steady_state(self) -> bool:
        return isinstance(self.equilibrium, str)

    @property
    def center(self) -> Array:
        """The p at the centre of the parameter box; empty if there are no parameters."""
        return np.empty(0) if self.parameters is None else self.parameters.center

    def given_set_point(self, n: int | None) -> tuple[Any, Any]:
        """Return (xₑ, uₑ) at the central p, with None for a uₑ that is to be solved for."""
        if self.wants_best_steady_state:
            return None, None
        if callable(self.equilibrium):
            return split_equilibrium(self.equilibrium(self.center), n)
        # In a family, even the origin may need a non-zero steady-state input.
        if self.parameters and self.equilibrium is None:
            return 0.0, None
        return split_equilibrium(self.equilibrium, n)

    def with_second_state_unknown(self) -> Setting:
        """Read an `equilibrium` of [a, None] as two states, and not as (xₑ, uₑ)."""
        given = self.equilibrium

        def with_unknown(*p: Array) -> tuple[Any, None]:
            return [(given(*p) if p else given)[0], None], None

        return replace(self, equilibrium=with_unknown if callable(given) else with_unknown())

    @property
    def has_bare_state(self) -> bool:
        """Whether `equilibrium` is a number followed by None."""
        given = self.equilibrium(self.center) if callable(self.equilibrium) else self.equilibrium
        is_pair = isinstance(given, tuple | list) and len(given) == 2
        return is_pair and given[1] is None and given[0] is not None and not np.ndim(given[0])

    def infer_n_states(self, **terms: Term) -> int | None:
        """Return n, if it can be inferred from these arguments or from the model's `terms`."""
        sides = _named_sides(self.domain, "domain")
        state = self.given_set_point(None)[0]
        return _first_length([*sides, ("Q", self.Q), *terms.items(), ("equilibrium", state)])

    def infer_n_controls(self) -> int | None:
        """Return m, if it can be inferred from these arguments."""
        bounds, cross = self.control_bounds, self.N
        sides = [] if bounds is None else _named_sides(bounds, "control_bounds")
        columns = np.asarray(cross)[0] if np.ndim(cross) == 2 else None  # type: ignore[arg-type]
        shown = [("R", self.R), *sides]
        control = self.given_set_point(None)[1]
        return _first_length([*shown, ("equilibrium", control), ("N", columns)])


def _copied(name: str, value: Any) -> Any:
    if name in BOX_ARGUMENTS and value is not None:
        return plain_box(value, name)
    return value if callable(value) or name == "constraints" else copy.deepcopy(value)


def _named_sides(box: BoxLike, name: str) -> list[tuple[str, Any]]:
    reading = readings(box, name)[0]
    return [(name, reading.low), (name, reading.high)]


def _first_length(arguments: Iterable[tuple[str, Any]]) -> int | None:
    for name, value in arguments:
        if value is not None and not callable(value) and as_real(value, name).ndim:
            return len(as_real(value, name))
    return None


def split_equilibrium(equilibrium: Any, n: int | None) -> tuple[Any, Any]:
    """Return (xₑ, uₑ), with None for each entry or vector that is to be solved for."""
    if equilibrium is None:
        return 0.0, 0.0
    if hasattr(equilibrium, "states") and hasattr(equilibrium, "inputs"):
        return equilibrium.states, equilibrium.inputs  # python-control's OperatingPoint
    if isinstance(equilibrium, tuple | list) and len(equilibrium) == 2:
        state, control = equilibrium
        # If there are two states, two scalars are xₑ and not (xₑ, uₑ).
        if control is None or np.ndim(state) or np.ndim(control) or n != 2:
            return state, control
    return equilibrium, None


def read_entries(value: Any, size: int, name: str) -> Array:
    """Return a vector with NaN for each None. A NaN in `value` itself is an error."""
    entries = np.array(value, object)
    is_unknown = np.equal(entries, None)  # type: ignore[call-overload]
    known = as_vector(np.where(is_unknown, 0.0, entries) if is_unknown.any() else value, size, name)
    return np.where(np.ravel(is_unknown), np.nan, known)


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
