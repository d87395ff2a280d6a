"""Properties of a graph's values that follow from its structure, and so hold in every box."""

from functools import cache, cached_property
from typing import NamedTuple

from ..._graph.operations import OPERATIONS
from ..._graph.program import Program

# A product is split into at most this number of factors.
_MAX_FACTORS = 16
_NEVER_NEGATIVE = ("absolute", "sqrt", "exp", "cosh", "less", "less_equal", "equal")
_ZERO_AT_ZERO = {"negative", "absolute", "sign", "sqrt", "expm1", "log1p", "erf", "sin", "tan"}
_ZERO_AT_ZERO |= {"sinh", "tanh", "arcsin", "arctan", "arcsinh", "arctanh"}


class Product(NamedTuple):
    """sign·Π factors / Π divisors."""

    sign: float
    factors: tuple[int, ...]
    divisors: tuple[int, ...]

    def without(self, *slots: int) -> "Product":
        """Return the product with one occurrence of each of these factors removed."""
        factors = list(self.factors)
        for slot in slots:
            factors.remove(slot)
        return self._replace(factors=tuple(factors))

    @property
    def unpaired(self) -> list[int]:
        """The factors that are left when all squares are taken out."""
        return [slot for slot in set(self.factors) if self.factors.count(slot) % 2]


class Expressions:
    """The slots of a program as expressions. Each statement holds wherever they are defined."""

    def __init__(self, program: Program) -> None:
        first_result = program.n_inputs + len(program.constants)
        self.constants = dict(enumerate(program.constants.tolist(), start=program.n_inputs))
        both = zip(program.left.tolist(), program.right.tolist())
        #: The name and the arguments of each operation, by its slot and in order.
        self.operations: dict[int, tuple[str, tuple[int, ...]]] = {
            slot: (op, arguments[: OPERATIONS[op].arity])
            for slot, (op, arguments) in enumerate(zip(program.ops, both), start=first_result)
        }
        self.vanishing_with = cache(self._vanishing_with)

    def arguments(self, slot: int, *ops: str) -> tuple[int, ...]:
        """Return the arguments of a slot that holds one of these operations, or else ()."""
        op, arguments = self.operations.get(slot, ("", ()))
        return arguments if op in ops else ()

    def product(self, slot: int) -> Product:
        """Split a slot into its factors. A slot that is not a product gives a single factor."""
        sign, factors, divisors, waiting = 1.0, list[int](), list[int](), [slot]
        while waiting:
            item = waiting.pop()
            op, arguments = self.operations.get(item, ("", ()))
            is_short = len(factors) + len(divisors) + len(waiting) < _MAX_FACTORS
            if op == "multiply" and is_short:
                waiting += arguments
            elif op == "divide" and is_short:
                waiting.append(arguments[0])
                divisors.append(arguments[1])
            elif op == "negative":
                waiting += arguments
                sign = -sign
            else:
                factors.append(item)
        return Product(sign, tuple(factors), tuple(divisors))

    @cached_property
    def non_negative(self) -> set[int]:
        """The slots that are never negative, such as squares and their sums."""
        known = {slot for slot, value in self.constants.items() if value >= 0}
        for slot, (op, arguments) in self.operations.items():
            if op in ("multiply", "divide"):
                product = self.product(slot)
                holds = product.sign > 0 and known >= {*product.unpaired, *product.divisors}
            elif op in ("add", "minimum"):
                holds = known.issuperset(arguments)
            elif op == "maximum":
                holds = not known.isdisjoint(arguments)
            elif op == "power":
                holds = arguments[0] in known
            elif op == "gate":
                holds = arguments[1] in known
            else:
                holds = op in _NEVER_NEGATIVE
            if holds:
                known.add(slot)
        return known

    def _vanishing_with(self, y: int) -> set[int]:
        """Return the slots that are zero wherever the slot y is."""
        known = {y} | {slot for slot, value in self.constants.items() if value == 0}
        for slot, (op, arguments) in self.operations.items():
            first, last = arguments[0], arguments[-1]
            if op in ("add", "subtract", "maximum"):
                holds = first in known and last in known
            elif op == "minimum":
                holds = all(item in known or item in self.non_negative for item in arguments)
                holds = holds and (first in known or last in known)
            elif op in ("multiply", "gate"):
                holds = first in known or last in known
            elif op == "power":
                holds = first in known and self.constants.get(last, 0.0) > 0
            else:
                holds = (op == "divide" or op in _ZERO_AT_ZERO) and first in known
            if holds:
                known.add(slot)
        return known
