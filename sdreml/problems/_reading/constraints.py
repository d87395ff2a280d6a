"""Convert each accepted form of constraint or cost to a function of (x, u) or (x, u, p)."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._system import Box
from ..._utils.validation import Array, as_finite, as_real
from .casadi import CasadiFunction, is_casadi
from .signatures import Call, Role, read_signature, signature_of
from .soft import SoftConstraint


class Given(NamedTuple):
    """A user's cost or constraint function, with the arguments that it must be passed."""

    function: Callable[..., Any]
    role: Role

    def calls(self, parameters: Box | None) -> list[Call]:
        return read_signature(signature_of(self.function), self.role, parameters)

    def check_sizes(self, call: Call, sizes: dict[str, int]) -> None:
        """Raise ValueError if the function declares other `sizes` of x, u and p."""
        if isinstance(self.function, CasadiFunction):
            given = [sum(sizes[letter] for letter in letters) for letters in call.positional]
            self.function.check_sizes(self.role.name, given)

    @property
    def can_take_stacks(self) -> bool:
        """Whether `vectorized` applies to it. It does not apply to SciPy or CasADi functions."""
        return not self.role.joined and not isinstance(self.function, CasadiFunction)


class BoundedFunction(NamedTuple):
    """The constraint low ≤ function(x, u, …) ≤ high."""

    name: str
    given: Given
    low: Array
    high: Array
    #: Whether it is a plain function g(x, u) ≤ 0, whose sign is easy to get wrong.
    is_bare: bool
    #: What makes it soft, if it is.
    soft: SoftConstraint | None


def read_constraints(given: Any, n: int, m: int) -> list[BoundedFunction]:
    constraints = []
    for name, item, soft in _named_items(given):
        function = _linear(name, item.A, n, m) if _is_linear(item) else _function_of(name, item)
        is_bare = not _is_from_scipy(item)
        low, high = (-np.inf, 0.0) if is_bare else (item.lb, item.ub)
        constraints.append(
            BoundedFunction(name, function, as_real(low, name), as_real(high, name), is_bare, soft)
        )
    return constraints


def constraint_functions(given: Any) -> list[Given]:
    """Return the user's functions among the constraints."""
    items = _named_items(given)
    return [_function_of(name, item) for name, item, _ in items if not _is_linear(item)]


def called_as_rate(name: str, function: Any, n_arguments: int) -> Given:
    """Read a function of (x, u). In a family, where `n_arguments` is 3, it may take p too."""
    if not callable(function):
        wanted = "(x, u, p)" if n_arguments == 3 else "(x, u)"
        raise TypeError(f"{name} must be a function of {wanted}; got {function!r}.")
    return Given(CasadiFunction(function) if is_casadi(function) else function, Role(name))


def is_from_python_control(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 4 and isinstance(item[0], type)


def _named_items(
    given: Any, name: str = "constraints", soft: SoftConstraint | None = None
) -> list[tuple[str, Any, SoftConstraint | None]]:
    if given is None and soft is None:
        return []
    is_list = isinstance(given, list | tuple) and not is_from_python_control(given)
    named = {f"{name}[{i}]": item for i, item in enumerate(given)} if is_list else {name: given}
    items = []
    for own, item in named.items():
        if not isinstance(item, SoftConstraint):
            items.append((own, item[0](*item[1:]) if is_from_python_control(item) else item, soft))
        elif soft is None:
            items += _named_items(item.constraint, own, soft=item)
        else:
            raise TypeError(f"{own} is a SoftConstraint inside another. Pass each on its own.")
    return items


def _is_from_scipy(item: Any) -> bool:
    return hasattr(item, "lb") and (hasattr(item, "A") or hasattr(item, "fun"))


def _is_linear(item: Any) -> bool:
    return _is_from_scipy(item) and hasattr(item, "A")


def _function_of(name: str, item: Any) -> Given:
    if _is_from_scipy(item):
        return called_as_rate(name, item.fun, 2)._replace(role=Role(name, joined="xu"))
    if hasattr(item, "lb") and hasattr(item, "ub"):
        raise TypeError(
            f"{name} is a Bounds, which could limit the state or the input. Pass it as "
            "state_bounds= or as control_bounds=."
        )
    if isinstance(item, Mapping):
        raise TypeError(
            f"{name} is a dict, which is not supported. For SciPy's "
            "{'type': 'ineq', 'fun': f}, which means f ≥ 0, pass NonlinearConstraint(f, 0, np.inf)."
        )
    return called_as_rate(name, item, 2)


def _linear(name: str, matrix: Any, n: int, m: int) -> Given:
    A = np.atleast_2d(
        as_finite(matrix.toarray() if hasattr(matrix, "toarray") else matrix, name)
    ).copy()
    if A.ndim != 2 or A.shape[1] != n + m:
        raise ValueError(
            f"{name} must have {n + m} columns, for the {n} states and then the {m} inputs; got a "
            f"matrix of shape {A.shape}. Add columns of zeros for the variables that it omits."
        )
    return Given(lambda x, u: A[:, :n] @ x + A[:, n:] @ u, Role(name, joined="xu"))
