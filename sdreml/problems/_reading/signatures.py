"""Decide which arguments are passed to a user's function, by the rule in docs/problems.md.

`read_signature` lists the calls that a signature allows. There is nearly always just one. If there
are more, `choose_call` tries them, and rejects the function if two of them give different values.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from inspect import Parameter, Signature
from typing import Any, NamedTuple

import numpy as np

from ..._system import Box
from ..._utils import Array, as_real

_STATE_NAMES = ("x", "X", "state", "states")
_INPUT_NAMES = ("u", "U", "input", "inputs", "control", "controls", "action")
_PARAMETER_NAMES = ("p", "param", "params", "parameter", "parameters")
_TIME_NAMES = ("t", "time")
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_ANYTHING = Signature(
    [Parameter("args", Parameter.VAR_POSITIONAL), Parameter("kwargs", Parameter.VAR_KEYWORD)]
)


class Role(NamedTuple):
    """The arguments that one kind of function, such as a model or a cost, must be passed."""

    #: Its name in messages.
    name: str
    #: Its arguments before p.
    leading: tuple[str, ...] = ("x", "u")
    #: Whether it must take p in a family.
    needs_p: bool = False
    #: Whether no other function uses p, so that this one must.
    is_only_user_of_p: bool = False
    #: What is concatenated if it takes one argument: "xu" or "xup"; "" if that is not allowed.
    joined: str = ""


class Call(NamedTuple):
    """One way to call a function. Each value is "x", "u", "p", or a concatenation such as "xu"."""

    positional: tuple[str, ...]
    keywords: dict[str, str]
    #: Whether it is used only if no other call works.
    is_fallback: bool = False

    def apply(
        self,
        function: Callable[..., Any],
        given: Sequence[Any],
        join: Callable[[list[Any]], Any] = np.hstack,
    ) -> Any:
        """Call `function` with the parts that it takes of `given`, which is (x, u) or (x, u, p)."""

        def value(letters: str) -> Any:
            parts = [given["xup".index(letter)] for letter in letters]
            return join(parts) if len(parts) > 1 else parts[0]

        keywords = {name: value(letters) for name, letters in self.keywords.items()}
        return function(*map(value, self.positional), **keywords)

    def adapt(self, function: Callable[..., Any], n_arguments: int) -> Callable[..., Any]:
        """Return `function` as a function of (x, u) or (x, u, p)."""
        if self.positional == ("x", "u", "p")[:n_arguments] and not self.keywords:
            return function
        return lambda *given: self.apply(function, given)

    @property
    def takes_p(self) -> bool:
        return any("p" in letters for letters in (*self.positional, *self.keywords.values()))

    def __str__(self) -> str:
        def shown(letters: str) -> str:
            return f"[{', '.join(letters)}]" if len(letters) > 1 else letters

        keywords = [f"{name}={shown(letters)}" for name, letters in self.keywords.items()]
        return f"({', '.join([*map(shown, self.positional), *keywords])})"


def signature_of(function: Callable[..., Any], without: Sequence[str] = ()) -> Signature:
    """Return the signature, omitting the arguments in `without` and those that a partial binds."""
    signature = _ANYTHING
    # A wrapper's signature takes precedence over the wrapped function's, unless it has *args.
    for follow_wrapped in (False, True):
        if _takes_any_number(signature):
            with suppress(TypeError, ValueError):
                signature = inspect.signature(function, follow_wrapped=follow_wrapped)
    bound = function.keywords if isinstance(function, functools.partial) else {}
    arguments, is_after_gap = [], False
    for argument in signature.parameters.values():
        if argument.name in bound or argument.name in without:
            is_after_gap = True
        elif is_after_gap and argument.kind in _POSITIONAL:
            arguments.append(argument.replace(kind=Parameter.KEYWORD_ONLY))
        elif not (is_after_gap and argument.kind is Parameter.VAR_POSITIONAL):
            arguments.append(argument)
    return Signature(arguments)


def read_signature(signature: Signature, role: Role, parameters: Box | None) -> list[Call]:
    """Return the calls that the rule allows, or raise ValueError if there is none."""
    wanted = ", ".join(role.leading if parameters is None else (*role.leading, "p"))
    mismatch = (
        f"{role.name} must take ({wanted}); got {role.name}({', '.join(signature.parameters)})"
    )
    required = [item.name for item in _positional(signature) if item.default is item.empty]
    in_family = parameters is not None
    if _is_joined(signature, role, in_family):
        calls = _joined_calls(signature, role, parameters)
        if _takes_any_number(signature):
            # After a named argument, *args is first assumed to take extra arguments, as in SciPy.
            separate = _calls(signature, role.leading, role, parameters)
            calls += [call._replace(is_fallback=bool(required)) for call in separate]
    else:
        _check_order(signature, role, mismatch, in_family)
        calls = _calls(signature, role.leading, role, parameters)
    if calls:
        return calls
    if len(required) > len(wanted.split()):
        raise ValueError(
            f"{mismatch}. Remove any time argument, such as t in f(t, x, u), and bind constants "
            "with a lambda. For parameters p that change at run time, pass "
            "parameters=(low, high)."
        )
    reason = "The problem has parameters. " if in_family and role.needs_p else ""
    raise ValueError(
        f"{mismatch}. {reason}Write it as {role.name}({wanted}), even if one of these is unused, "
        "and give any other argument a default."
    )


def choose_call(
    name: str,
    calls: list[Call],
    evaluate: Callable[[Call, Array], Any],
    rows: Array,
    size: int | None = None,
) -> Call:
    """Return the call that succeeds on at least one of `rows`, with a result of `size` if given.

    If none works, return the first, whose error the caller then reports.
    """
    if len(calls) == 1:
        return calls[0]
    tried = [(call, [_value_or_none(evaluate, call, row, size) for row in rows]) for call in calls]
    working = [(call, values) for call, values in tried if any(v is not None for v in values)]
    working = [pair for pair in working if not pair[0].is_fallback] or working
    if not working:
        return calls[0]
    (first, expected), *others = working
    for other, values in others:
        if not all(map(_is_same_value, expected, values)):
            raise _two_readings(name, first, other)
    return first


def _value_or_none(
    evaluate: Callable[[Call, Array], Any], call: Call, row: Array, size: int | None
) -> Array | None:
    try:
        value = as_real(evaluate(call, row.copy()), "value").flatten()
    except Exception:  # a wrong call may fail in any way
        return None
    return value if np.isfinite(value).all() and size in (None, value.size) else None


def _is_same_value(first: Array | None, second: Array | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-12, atol=0)


def _two_readings(name: str, first: Call, second: Call) -> ValueError:
    return ValueError(
        f"{name} has two readings: {name}{first} and {name}{second}. To choose one, wrap it in a "
        "lambda without defaults or *args, or name the argument p if it takes the parameters."
    )


def _positional(signature: Signature) -> list[Parameter]:
    return [item for item in signature.parameters.values() if item.kind in _POSITIONAL]


def _takes_any_number(signature: Signature) -> bool:
    return any(item.kind is Parameter.VAR_POSITIONAL for item in signature.parameters.values())


def _is_among(name: str, names: tuple[str, ...]) -> bool:
    return name.strip("_") in names


def _is_joined(signature: Signature, role: Role, in_family: bool) -> bool:
    """Return whether it takes the state and the input as one vector."""
    later = _positional(signature)[1:]
    later += [item for item in signature.parameters.values() if item.kind is item.KEYWORD_ONLY]
    return bool(role.joined) and not any(
        _is_among(item.name, _INPUT_NAMES)
        or (
            item.default is item.empty
            and not (in_family and _is_among(item.name, _PARAMETER_NAMES))
        )
        for item in later
    )


def _joined_calls(signature: Signature, role: Role, parameters: Box | None) -> list[Call]:
    if parameters is None:
        return _calls(signature, ("xu",), role, None)
    if any(_is_among(name, _PARAMETER_NAMES) for name in list(signature.parameters)[1:]):
        return _calls(signature, ("xu",), role, parameters)
    # A plant's module may have been built for the family (with p), or for one member (without).
    layouts = [role.joined] if role.needs_p or role.joined == "xu" else ["xup", "xu"]
    return [call for layout in layouts for call in _calls(signature, (layout,), role, None)]


def _check_order(signature: Signature, role: Role, mismatch: str, in_family: bool) -> None:
    """Raise ValueError if the argument names suggest an order other than (x, u, p)."""
    places: dict[str, Parameter] = {}
    for letters in (*role.leading, "p"):
        if place := _place_for(signature, letters, places):
            places[letters] = place
    first, second, third = [*(place.name for place in places.values()), "", "", ""][:3]
    if "u" in role.leading:
        # A state may be called t, for a temperature, and torch calls any first argument `input`.
        may_be_state = _is_among(second, _INPUT_NAMES) or (
            bool(role.joined) and first.startswith("input") and not _is_among(second, _STATE_NAMES)
        )
        is_swapped = _is_among(first, _INPUT_NAMES) and not may_be_state
    else:
        may_be_state = not _is_among(second, _STATE_NAMES)
        is_swapped = _is_among(first, _PARAMETER_NAMES) and not may_be_state
    if _is_among(first, _TIME_NAMES) and not may_be_state:
        arguments = ", ".join(role.leading)
        raise ValueError(
            f"{mismatch}, which takes the time t first. Pass lambda {arguments}: f(0, {arguments})."
        )
    if is_swapped:
        raise ValueError(
            f"{mismatch}, with its arguments the other way round. Put the state first."
        )
    if "u" not in role.leading:
        return
    if _is_among(second, _TIME_NAMES):
        raise ValueError(f"{mismatch}, which takes the time t in place of the input. Leave t out.")
    # If the third argument has another name, p may be the input, such as a pressure or a power.
    has_no_other_p = not third or _is_among(third, _INPUT_NAMES)
    if in_family and _is_among(second, _PARAMETER_NAMES) and has_no_other_p:
        raise ValueError(
            f"{mismatch}, where {second} would get the input. If it is the input, name it u; if "
            "it is the parameters, put the input before it."
        )


def _calls(
    signature: Signature, leading: tuple[str, ...], role: Role, parameters: Box | None
) -> list[Call]:
    """Return the calls that pass the `leading` arguments, and also p if the rule requires it."""
    places: dict[str, Parameter] = {}
    for letters in leading:
        place = _place_for(signature, letters, places)
        if place is None:
            return []
        places[letters] = place
    without_p = _call_at(signature, places)
    place = None if parameters is None else _place_for(signature, "p", places)
    if parameters is None or place is None:
        return [] if parameters is not None and role.needs_p else without_p
    with_p = _call_at(signature, places | {"p": place})

    is_named = _is_among(place.name, _PARAMETER_NAMES)
    if place.kind is Parameter.VAR_POSITIONAL and not role.needs_p:
        is_explicit = place not in places.values()
        return with_p + [call._replace(is_fallback=is_explicit) for call in without_p]
    if place.default is place.empty or (is_named and role.needs_p):
        return with_p
    if is_named:
        return with_p if _fits_parameters(place.default, parameters) else with_p + without_p
    could_be_p = _looks_like_parameters(place.default, parameters)
    if not role.needs_p:
        return without_p + with_p if could_be_p else without_p
    if with_p and not (role.is_only_user_of_p or could_be_p):
        arguments = ", ".join(role.leading)
        raise ValueError(
            f"{role.name} has two readings: {place.name} is the parameters p, or it keeps its "
            f"default. Pass lambda {arguments}, p: f({arguments}, p) for the first, or "
            f"lambda {arguments}, p: f({arguments}) for the second."
        )
    return with_p


def _place_for(signature: Signature, letters: str, taken: dict[str, Parameter]) -> Parameter | None:
    """Return the argument that receives `letters`.

    In order of preference: the next required argument, one with a matching name, the next optional
    one, or *args.
    """
    arguments = list(signature.parameters.values())
    used = {item.name for item in taken.values()}
    free = [
        item for item in arguments if item.name not in used and item.kind is not item.VAR_KEYWORD
    ]
    positional = [item for item in free if item.kind in _POSITIONAL]
    names = {"u": _INPUT_NAMES, "p": _PARAMETER_NAMES}.get(letters, ())
    candidates = [
        *(item for item in positional if item.default is item.empty),
        *(item for item in free if _is_among(item.name, names)),
        *positional,
        *(item for item in arguments if item.kind is item.VAR_POSITIONAL),
    ]
    return candidates[0] if candidates else None


def _call_at(signature: Signature, places: dict[str, Parameter]) -> list[Call]:
    """Return a list with the call that fills these arguments, or [] if it cannot be bound."""
    in_order = [item.name for item in _positional(signature)]
    positional: list[str] = []
    keywords = {}
    for letters, place in places.items():
        is_next = in_order[len(positional) : len(positional) + 1] == [place.name]
        if is_next or place.kind is Parameter.VAR_POSITIONAL:
            positional.append(letters)
        else:
            keywords[place.name] = letters
    try:
        signature.bind(*positional, **keywords)
    except TypeError:
        return []
    return [Call(tuple(positional), keywords)]


def _as_numbers(default: Any) -> Array | None:
    try:
        return as_real(default, "default")
    except ValueError:
        return None


def _fits_parameters(default: Any, parameters: Box) -> bool:
    """Return whether p can replace this default. It cannot replace a dict of constants."""
    numbers = _as_numbers(default)
    return default is None or (numbers is not None and numbers.shape in ((), parameters.low.shape))


def _looks_like_parameters(default: Any, parameters: Box) -> bool:
    """Return whether this default is None, or a p within the box."""
    numbers = _as_numbers(default)
    if numbers is None or numbers.shape != parameters.low.shape:
        return default is None
    return bool(parameters.holds(numbers))
