"""Shared code of the built-in problems: a registry for the model file, and grid functions."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec

import numpy as np

from ..._system.audit import Audit
from ..._system.source import Recipe
from ..._utils.validation import Array, as_vector, check_number
from .._problem import ControlProblem, problem_of, system_of
from .._reading.box_forms import BOX_ARGUMENTS

_Arguments = ParamSpec("_Arguments")
BUILT_IN: dict[str, Callable[..., ControlProblem]] = {}


def built_in(factory: Callable[_Arguments, ControlProblem]) -> Callable[_Arguments, ControlProblem]:
    """Register `factory`, validate its physical constants, and record each call in its problem."""
    signature = inspect.signature(factory)

    @wraps(factory)
    def make(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> ControlProblem:
        call = signature.bind(*args, **kwargs)
        call.apply_defaults()
        for name, value in call.arguments.items():
            kind = signature.parameters[name].annotation
            if kind is float or (kind == float | None and value is not None):
                call.arguments[name] = check_number(value, name)
        problem = factory(*call.args, **call.kwargs)
        # Record each box as it was parsed: as plain lists, the argument could be ambiguous.
        arguments = {
            name: _plain(getattr(problem, name) if name in BOX_ARGUMENTS else value)
            for name, value in call.arguments.items()
        }
        recipe = Recipe(name=factory.__name__, arguments=arguments)
        system = system_of(problem)
        source = replace(
            system.source, name=recipe.name, recipe=recipe, witness=None, audit=Audit()
        )
        system = replace(system, source=source)
        return problem_of(system)

    BUILT_IN[factory.__name__] = make
    return make


def _plain(value: Any) -> Any:
    """Copy an argument into numbers and lists, so that the caller cannot change it later."""
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value if value is None else np.asarray(value).tolist()


def second_difference(n: int) -> Array:
    return np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)


def indicator(nodes: Array, interval: Any, name: str) -> Array:
    """Mark the nodes in a closed interval, or the nearest one if the grid is too coarse."""
    start, stop = as_vector(interval, 2, name)
    if not 0 <= start <= stop <= 1:
        raise ValueError(f"{name} must be an interval (start, stop) in [0, 1]; got {interval!r}.")
    distance = np.maximum(0, np.maximum(start - nodes, nodes - stop))
    return (distance <= distance.min() + 1e-12).astype(float)
