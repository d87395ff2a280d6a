"""Exact derivatives of expressions, as further expressions."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .symbols import Scalar, Symbol, apply

# A rule takes the derivative `d` that reaches one argument, the result y and the arguments.
Rule = Callable[..., Scalar]


def _times(slope: Callable[..., Scalar]) -> Rule:
    return lambda d, y, *arguments: d * slope(y, *arguments)


def _weight_if_less(a: Scalar, b: Scalar) -> Scalar:
    """At a kink, take the mean of the two slopes, as central differences do."""
    return (apply("less", a, b) + apply("less_equal", a, b)) / 2


def _power_slope(y: Scalar, a: Scalar, b: Scalar) -> Scalar:
    slope = b * apply("power", a, b - 1)
    if not isinstance(b, Symbol) and b >= 1:
        return slope
    return apply("gate", apply("absolute", a) + apply("equal", b, 1), slope)


_IF_LESS = _times(lambda y, a, b: _weight_if_less(a, b))
_IF_GREATER = _times(lambda y, a, b: _weight_if_less(b, a))
# The operations with a kink or a jump where their argument is zero, or their two arguments are
# equal.
_KINKED = ("absolute", "sign", "sqrt", "minimum", "maximum", "less", "less_equal", "equal")
# A rule for each argument; None where the result does not change with it.
_RULES: dict[str, tuple[Rule | None, ...]] = {
    "add": (lambda d, *_: d, lambda d, *_: d),
    "subtract": (lambda d, *_: d, lambda d, *_: -d),
    "multiply": (_times(lambda y, a, b: b), _times(lambda y, a, b: a)),
    "divide": (lambda d, y, a, b: apply("divide", d, b), _times(lambda y, a, b: -y / b)),
    "power": (_times(_power_slope), _times(lambda y, a, b: apply("gate", y, y * apply("log", a)))),
    "arctan2": (
        _times(lambda y, a, b: b / (a * a + b * b)),
        _times(lambda y, a, b: -a / (a * a + b * b)),
    ),
    "minimum": (_IF_LESS, _IF_GREATER),
    "maximum": (_IF_GREATER, _IF_LESS),
    "gate": (None, lambda d, y, a, b: apply("gate", a, d)),
    **dict.fromkeys(("less", "less_equal", "equal"), (None, None)),
    **dict.fromkeys(("sign", "floor"), (None,)),
    "negative": (lambda d, *_: -d,),
    "absolute": (_times(lambda y, a: apply("sign", a)),),
    # Defined as zero at zero, so that a speed, as in a drag term, is differentiable at standstill.
    "sqrt": (_times(lambda y, a: apply("gate", y, 0.5 / y)),),
    "exp": (_times(lambda y, a: y),),
    "expm1": (_times(lambda y, a: y + 1),),
    "log": (_times(lambda y, a: 1 / a),),
    "log1p": (_times(lambda y, a: 1 / (1 + a)),),
    "sin": (_times(lambda y, a: apply("cos", a)),),
    "cos": (_times(lambda y, a: -apply("sin", a)),),
    "tan": (_times(lambda y, a: 1 + y * y),),
    "arcsin": (_times(lambda y, a: 1 / apply("sqrt", 1 - a * a)),),
    "arccos": (_times(lambda y, a: -1 / apply("sqrt", 1 - a * a)),),
    "arctan": (_times(lambda y, a: 1 / (1 + a * a)),),
    "sinh": (_times(lambda y, a: apply("cosh", a)),),
    "cosh": (_times(lambda y, a: apply("sinh", a)),),
    "tanh": (_times(lambda y, a: 1 - y * y),),
    "arcsinh": (_times(lambda y, a: 1 / apply("cosh", y)),),
    "arccosh": (_times(lambda y, a: 1 / apply("sinh", y)),),
    "arctanh": (_times(lambda y, a: 1 / (1 - a * a)),),
    "fmod": (lambda d, *_: d, _times(lambda y, a, b: (y - a) / b)),
    "erfc": (_times(lambda y, a: -2 / math.sqrt(math.pi) * apply("exp", -a * a)),),
    "erf": (_times(lambda y, a: 2 / math.sqrt(math.pi) * apply("exp", -a * a)),),
}


def jacobian(results: Sequence[Scalar], variables: Sequence[Symbol]) -> np.ndarray:
    """Return ∂results/∂variables as an object array, in forward mode.

    Each node carries only the derivatives that are not zero, so a sparse model stays cheap.
    """
    slopes = _forward(results, variables)
    matrix = np.full((len(results), len(variables)), 0.0, object)
    for i, result in enumerate(results):
        for j, slope in slopes.get(result.number, {}).items() if isinstance(result, Symbol) else ():
            matrix[i, j] = slope
    return matrix


def on_a_kink(results: Sequence[Scalar], variables: Sequence[Symbol]) -> Scalar:
    """Return an expression that is non-zero on a kink or a jump that depends on the variables."""
    slopes, ties = _forward(results, variables), 0.0
    for node in _ancestors(results):
        is_variable = any(isinstance(a, Symbol) and slopes.get(a.number) for a in node.arguments)
        if node.op in _KINKED and is_variable:
            ties = apply("add", ties, apply("equal", *(*node.arguments, 0.0)[:2]))  # type: ignore[assignment]
    return ties


def _forward(
    results: Sequence[Scalar], variables: Sequence[Symbol]
) -> dict[int, dict[int, Scalar]]:
    """Return the derivatives of each node, by its number and then by that of the variable."""
    slopes: dict[int, dict[int, Scalar]] = {v.number: {j: 1.0} for j, v in enumerate(variables)}
    for node in _ancestors(results):
        if node.op == "input":
            continue
        node_slopes = slopes.setdefault(node.number, {})
        for argument, rule in zip(node.arguments, _RULES[node.op]):
            if rule is not None and isinstance(argument, Symbol):
                for j, slope in slopes.get(argument.number, {}).items():
                    node_slopes[j] = node_slopes.get(j, 0.0) + rule(slope, node, *node.arguments)
    return slopes


def _ancestors(results: Sequence[Scalar]) -> Iterator[Symbol]:
    """Yield the nodes that the results depend on, each after its arguments."""
    found: dict[int, Symbol] = {}
    waiting = list(results)
    while waiting:
        item = waiting.pop()
        if isinstance(item, Symbol) and item.number not in found:
            found[item.number] = item
            waiting += item.arguments
    return (found[number] for number in sorted(found))
