"""Repeat a public call without a traced graph, if the graph is wrong on a trajectory."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar, cast

from .._system.audit import GraphMismatch
from .._utils import warn
from ._problem import ControlProblem, definition_of

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def audited(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate `function`, whose first argument is `problem`, to retry after a GraphMismatch."""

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
