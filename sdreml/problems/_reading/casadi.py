"""Evaluate a casadi.Function on numbers, or on the symbols of sdreml's tracer."""

from functools import partial
from inspect import Parameter, Signature
from typing import Any

from ..._graph.arrays import ELEMENTWISE, ieee_remainder, plain
from ..._graph.symbols import Untraceable, apply
from ..._utils import Array

# The rule for each operation, by CasADi's name in lower case. Most names are the same as NumPy's.
_RULES = ELEMENTWISE | {
    casadi_name: ELEMENTWISE[numpy_name]
    for casadi_name, numpy_name in {
        **{"assign": "positive", "sub": "subtract", "mul": "multiply", "div": "divide"},
        **{"neg": "negative", "pow": "power", "constpow": "power", "sq": "square"},
        **{"inv": "reciprocal", "lt": "less", "le": "less_equal", "eq": "equal", "ne": "not_equal"},
        **{"not": "logical_not", "and": "logical_and", "or": "logical_or", "if_else_zero": "gate"},
        **{
            f"a{name}": f"arc{name}"
            for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
        },
    }.items()
}
_RULES |= {"twice": lambda x: 2 * x, "remainder": ieee_remainder}
# CasADi's truth values are numbers, so their sum is arithmetic and not a logical or.
_RULES["add"] = partial(apply, "add")


def is_casadi(rate: Any) -> bool:
    return type(rate).__module__.startswith("casadi") and hasattr(rate, "n_in")


def _required(names: list[str]) -> Signature:
    return Signature([Parameter(name, Parameter.POSITIONAL_ONLY) for name in names])


class CasadiFunction:
    """Wrap a casadi.Function with one output, to be called on arrays or on symbols."""

    accepts_symbols = True

    def __init__(self, function: Any) -> None:
        self.function = function

    @property
    def __signature__(self) -> Signature:
        """Return a signature with every input required, under CasADi's names if they are valid."""
        try:
            return _required(self.function.name_in())
        except ValueError:
            return _required([f"i{i}" for i in range(self.function.n_in())])

    def check_sizes(self, name: str, sizes: list[int]) -> None:
        """Check the input sizes, since CasADi would silently broadcast arguments of other sizes."""
        function = self.function
        if function.n_out() != 1:
            raise ValueError(
                f"{name} must be a casadi.Function with one output; got {function}. Join "
                "constraints with casadi.vertcat, and leave out any other output."
            )
        if [function.numel_in(i) for i in range(function.n_in())] != sizes:
            raise ValueError(
                f"{name} must be a casadi.Function whose inputs have the sizes {sizes}, with the "
                f"state first; got {function}."
            )

    def __call__(self, *arguments: Array) -> Array:
        if arguments[0].dtype != object:
            return self.function(*arguments).full().ravel()
        import casadi

        symbols = [casadi.SX.sym("v", len(argument)) for argument in arguments]
        try:
            expanded = casadi.Function("rate", symbols, [casadi.densify(self.function(*symbols))])
        except RuntimeError:
            raise Untraceable("CasADi cannot expand it into scalar operations") from None
        names = {getattr(casadi, key): key[3:].lower() for key in dir(casadi) if key[:3] == "OP_"}
        work, result = {}, plain([0.0] * self.function.numel_out(0))
        for k in range(expanded.n_instructions()):
            name = names[expanded.instruction_id(k)]
            sources, targets = expanded.instruction_input(k), expanded.instruction_output(k)
            if name == "input":
                work[targets[0]] = arguments[sources[0]][sources[1]]
            elif name == "output":
                result[targets[1]] = work[sources[0]]
            elif name == "const":
                work[targets[0]] = expanded.instruction_constant(k)
            elif name in _RULES:
                work[targets[0]] = _RULES[name](*(work[source] for source in sources))
            else:
                raise Untraceable(f"it uses CasADi's operation {name!r}. Use other operations")
        return result


class CasadiRate(CasadiFunction):
    def __init__(self, function: Any, n_arguments: int) -> None:
        sizes = [function.numel_in(i) for i in range(function.n_in())]
        if len(sizes) != n_arguments or function.n_out() != 1 or function.numel_out(0) != sizes[0]:
            raise ValueError(
                f"rate must be a casadi.Function from ({', '.join('xup'[:n_arguments])}), in that "
                f"order and without a time t, to the single output ẋ; got {function}."
            )
        super().__init__(function)
        self.n_states, self.n_controls = sizes[0], sizes[1]
