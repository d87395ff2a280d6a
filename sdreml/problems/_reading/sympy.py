"""Convert SymPy expressions to functions: the model, constraints, cost and equilibrium."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._system import Box
from .boxes import read_parameters
from .constraints import is_from_python_control
from .setting import split_equilibrium
from .soft import SoftConstraint


def as_list(value: Any) -> list[Any]:
    """Return the entries of a matrix, a sequence or a single expression, as a list."""
    import sympy

    return [sympy.sympify(item, strict=True) for item in sympy.flatten([value])]


def right_sides(rates: list[Any], states: list[Any]) -> list[Any]:
    """Take ẋᵢ from each equation Eq(xᵢ.diff(t), ẋᵢ); an expression stays as it is."""
    for rate, state in zip(rates, states):
        if rate.is_Relational and not (rate.is_Equality and _is_rate_of(rate.lhs, state)):
            raise ValueError(
                f"rates must be expressions, or equations Eq({state}.diff(t), …) in the order of "
                f"states; got {rate} for {state}. Solve for the derivatives, and pass the results."
            )
    return [rate.rhs if rate.is_Relational else rate for rate in rates]


def _is_rate_of(side: Any, state: Any) -> bool:
    return bool(side.is_Derivative) and any(side == state.diff(t) for t in state.free_symbols)


def as_function(name: str, expressions: list[Any], *groups: list[Any]) -> Callable[..., Any]:
    """Return a NumPy function with one argument for each group of symbols."""
    import sympy

    symbols = [symbol for group in groups for symbol in group]
    if len(set(symbols)) < len(symbols) or not all(
        symbol.is_Symbol or symbol.is_Function or symbol.is_Derivative for symbol in symbols
    ):
        raise ValueError(f"states and inputs must be distinct SymPy symbols; got {symbols}.")
    # Rename the symbols, since lambdify writes their names into code.
    renamed = {symbol: sympy.Symbol(f"v{i}_", real=True) for i, symbol in enumerate(symbols)}
    expressions = [_evaluate_derivatives(expression) for expression in expressions]
    derivatives = {
        item for expression in expressions for item in expression.atoms(sympy.Derivative)
    }
    if leftover := derivatives - set(symbols):
        raise ValueError(
            f"{name} contains {', '.join(sorted(map(str, leftover)))}, "
            "a derivative that is no state variable. Solve for the derivatives first, or list it "
            "among the states."
        )
    expressions = [expression.xreplace(renamed) for expression in expressions]
    unknown = {name for item in expressions for name in item.free_symbols} - set(renamed.values())
    undefined = sympy.core.function.AppliedUndef
    unknown |= {call for item in expressions for call in item.atoms(undefined)}
    if unknown:
        raise ValueError(
            f"{name} contains {', '.join(sorted(map(str, unknown)))}, for which no value is given. "
            "Substitute numbers with .subs, or list them among the states, inputs or parameters."
        )
    arguments = [[renamed[symbol] for symbol in group] for group in groups]
    return sympy.lambdify(arguments, expressions, modules=["scipy", "numpy"], cse=True)


def _evaluate_derivatives(expression: Any) -> Any:
    return expression.replace(lambda item: item.is_Derivative, lambda item: item.doit())


def read_symbols(
    parameters: Any, expressions: list[Any], known: list[Any]
) -> tuple[list[Any], Box | None]:
    """Return the symbols of p, in order, and their box."""
    if isinstance(parameters, dict):
        sides = np.array(list(parameters.values()), float).reshape(len(parameters), 2).T
        return list(parameters), read_parameters(tuple(sides))
    box = read_parameters(parameters)
    if box is None:
        return [], None
    taken = set().union(*(symbol.free_symbols for symbol in known))
    free = set().union(*(item.free_symbols for item in _expressions(expressions)))
    symbols = sorted(free - taken, key=str)
    if len(symbols) != len(box.low):
        raise ValueError(
            f"parameters has {len(box.low)} entries, and the symbols without a value are "
            f"{symbols}. Name them, as parameters={{symbol: (min, max), ...}}."
        )
    return symbols, box


def as_constraints(constraints: Any, groups: tuple[list[Any], ...]) -> Any:
    """Turn each inequality, or expression that must stay ≤ 0, into a function."""
    import sympy
    from scipy.optimize import NonlinearConstraint

    def read(item: Any) -> Any:
        if isinstance(item, SoftConstraint):
            return replace(item, constraint=as_constraints(item.constraint, groups))
        if not isinstance(item, sympy.Basic):
            return item
        sides = item.args if isinstance(item, sympy.And) else [item]
        # SymPy simplifies x <= oo to True if it knows that x is real.
        sides = [side for side in sides if side is not sympy.true]
        if not all(isinstance(side, sympy.Expr) or hasattr(side, "lts") for side in sides):
            raise ValueError(f"constraints must be inequalities, such as x <= 1; got {item}.")
        excesses = [side.lts - side.gts if side.is_Relational else side for side in sides]
        excesses = [excess for excess in excesses if excess.as_coeff_Add()[0] != -sympy.oo]
        if not excesses:
            # Keep a placeholder for this trivial constraint, so that the others keep their indices.
            return NonlinearConstraint(lambda z: 0.0, -np.inf, np.inf)
        return as_function("constraints", excesses, *groups)

    is_many = isinstance(constraints, list | tuple | sympy.MatrixBase)
    if is_many and not is_from_python_control(constraints):
        return [read(item) for item in constraints]
    return read(constraints)


def as_cost(cost: Any, groups: tuple[list[Any], ...]) -> Any:
    return as_function("cost", as_list(cost), *groups) if _expressions(cost) else cost


def as_equilibrium(equilibrium: Any, symbols: list[Any], n: int) -> Any:
    """Turn expressions of the parameters into a function of p."""
    if isinstance(equilibrium, str) or not _expressions(equilibrium):
        return equilibrium

    def of_part(part: Any) -> Callable[[Any], Any]:
        entries = list(np.ravel(np.array(part, object)))
        known = as_list([0 if entry is None else entry for entry in entries])
        values = as_function("equilibrium", known, symbols)
        return lambda p: [entry if entry is None else v for entry, v in zip(entries, values(p))]

    state, control = split_equilibrium(equilibrium, n)
    states, controls = of_part(state), of_part(control)

    def function(p: Any) -> tuple[Any, Any]:
        x = states(p)
        return x if np.ndim(state) else x[0], None if control is None else controls(p)

    return function if symbols else function([])


def _expressions(nested: Any) -> list[Any]:
    import sympy

    return [item for item in sympy.flatten([nested]) if isinstance(item, sympy.Basic)]
