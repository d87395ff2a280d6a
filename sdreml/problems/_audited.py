"""Run a public call again without a graph, if that proves wrong where the loops go."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar, cast

from .._system.audit import GraphMismatch
from .._utils import warn
from ._problem import ControlProblem, definition_of

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def audited(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` takes the `problem` first."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        while True:
            try:
                return function(*arguments, **options)
            except GraphMismatch as error:
                problem = cast(ControlProblem, arguments[0] if arguments else options["problem"])
                definition_of(problem).drop_graph(*error.args)
                warn(
                    f"{problem.why_untraced} From now on this problem calls the function itself, "
                    "instead of its traced graph."
                )

    return call
