"""SymPy's expressions as a rate."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._system import Box
from .boxes import read_parameters
from .setting import split_equilibrium


def as_list(value: Any) -> list[Any]:
    """Return the entries of a matrix or a sequence, or a lone expression."""
    import sympy

    return [sympy.sympify(item, strict=True) for item in sympy.flatten([value])]


def as_function(name: str, expressions: list[Any], *groups: list[Any]) -> Callable[..., Any]:
    """Return a NumPy function with one argument for each group of symbols."""
    import sympy

    symbols = [symbol for group in groups for symbol in group]
    if len(set(symbols)) < len(symbols) or not all(
        symbol.is_Symbol or symbol.is_Function or symbol.is_Derivative for symbol in symbols
    ):
        raise ValueError(f"states and inputs must be distinct SymPy symbols; got {symbols}.")
    # Our own names, since lambdify writes them into code.
    renamed = {symbol: sympy.Symbol(f"v{i}_", real=True) for i, symbol in enumerate(symbols)}
    expressions = [expression.xreplace(renamed) for expression in expressions]
    unknown = {name for item in expressions for name in item.free_symbols} - set(renamed.values())
    undefined = sympy.core.function.AppliedUndef
    unknown |= {call for item in expressions for call in item.atoms(undefined)}
    if unknown:
        raise ValueError(
            f"{name} holds {', '.join(sorted(map(str, unknown)))}, which it gets no values for. "
            "Put numbers in with .subs, or list them among the states, inputs or parameters."
        )
    arguments = [[renamed[symbol] for symbol in group] for group in groups]
    return sympy.lambdify(arguments, expressions, modules=["scipy", "numpy"], cse=True)


def read_symbols(
    parameters: Any, rates: list[Any], known: list[Any], equilibrium: Any
) -> tuple[list[Any], Box | None]:
    """Return the symbols of p, in order, and their box."""
    if isinstance(parameters, dict):
        sides = np.array(list(parameters.values()), float).reshape(len(parameters), 2).T
        return list(parameters), read_parameters(tuple(sides))
    box = read_parameters(parameters)
    if box is None:
        return [], None
    taken = set().union(*(symbol.free_symbols for symbol in known))
    free = set().union(*(item.free_symbols for item in [*rates, *_expressions(equilibrium)]))
    symbols = sorted(free - taken, key=str)
    if len(symbols) != len(box.low):
        raise ValueError(
            f"parameters has {len(box.low)} entries, and the symbols without a value are "
            f"{symbols}. Name them, as parameters={{symbol: (min, max), ...}}."
        )
    return symbols, box


def as_equilibrium(equilibrium: Any, symbols: list[Any], n: int) -> Any:
    """Turn expressions of the parameters into a function of p."""
    if not _expressions(equilibrium):
        return equilibrium
    state, control = (
        part if part is None else as_function("equilibrium", as_list(part), symbols)
        for part in split_equilibrium(equilibrium, n)
    )

    def function(p: Any) -> tuple[Any, Any]:
        return state and state(p), control and control(p)

    return function if symbols else function([])


def _expressions(equilibrium: Any) -> list[Any]:
    import sympy

    return [item for item in sympy.flatten([equilibrium]) if isinstance(item, sympy.Expr)]
