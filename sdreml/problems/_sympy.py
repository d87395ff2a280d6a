"""SymPy's expressions as a rate."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any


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
    unknown = set().union(*(expression.free_symbols for expression in expressions)) - set(
        renamed.values()
    )
    unknown |= set().union(
        *(expression.atoms(sympy.core.function.AppliedUndef) for expression in expressions)
    )
    if unknown:
        raise ValueError(
            f"{name} holds {', '.join(sorted(map(str, unknown)))}, which it gets no values for. "
            "Put numbers in with .subs, or list them among the states, inputs or parameters."
        )
    arguments = [[renamed[symbol] for symbol in group] for group in groups]
    return sympy.lambdify(arguments, expressions, modules=["scipy", "numpy"], cse=True)
