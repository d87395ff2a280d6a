"""Derivatives at the points where the chain rule fails, as limits from nearby points.

At a kink, the chain rule differentiates each factor separately, so sign(u)·min(|u|, 5) would get a
zero derivative at zero. In a saturated branch, or after an overflow, it multiplies zero by
infinity. Both cases are rare, so a second graph is evaluated only for the affected rows.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from .._utils import Array
from .arithmetic import Scalars
from .arrays import plain, promote
from .derivatives import on_a_kink
from .operations import OPERATIONS, PARTIAL
from .program import Program
from .symbols import Scalar, apply, is_always_finite, where

# The two distances from a kink at which derivatives are taken, relative to each variable's size.
_NEAR, _FAR = 1e-14, 8e-14
# The limit exists if the derivatives at the two distances agree to the first tolerance. The chain
# rule's value is kept if it agrees with the limit to the second.
_AGREEMENT, _SAME = 1e-3, 1e-6


class Derivative:
    """Maps rows (N, ·), of floats or symbols, to a derivative of `values`: (N, outputs).

    `rule` takes the expressions of the values and the row of symbols. The row may end with extra
    arguments. `scale` is the size of each variable of differentiation, and zero for the others.
    """

    def __init__(
        self, values: Program, rule: Callable[[list[Scalar], Array], Array], scale: Array
    ) -> None:
        def with_ties(row: Array) -> list[Scalar]:
            results = values.substitute(row[: values.n_inputs])
            return [*plain(rule(results, row)).flat, on_a_kink(results, list(row[scale > 0]))]

        self._scale = scale
        #: The derivative by the chain rule, and one more output, which is not zero on a kink.
        self.chain_rule = Program.record(with_ties, len(scale))
        self._is_always_finite = not PARTIAL & set(self.chain_rule.ops)

    def __call__(self, rows: Array) -> Array:
        if rows.dtype == object:
            return promote(plain([self._limit(row) for row in rows]))
        results = self.chain_rule(rows)
        if (needs_limit := self.needs_limit(rows, results)).any():
            results[needs_limit, :-1] = self._limit_program(rows[needs_limit])
        return results[:, :-1]

    def needs_limit(self, rows: Array, results: Array) -> Array:
        """Mark the rows at which `chain_rule` has failed, given its results."""
        has_failed = results[:, -1] != 0
        with np.errstate(all="ignore"):
            if not self._is_always_finite and not np.isfinite(results.sum()):
                has_failed |= ~np.isfinite(results).all(axis=1)
        if has_failed.any():
            has_failed &= np.isfinite(rows).all(axis=1)
        return np.asarray(has_failed)

    @cached_property
    def _limit_program(self) -> Program:
        return Program.record(self._limit, len(self._scale), max_nodes=10**8)

    def _limit(self, row: Array) -> list[Scalar]:
        *here, ties = self._absorbing(row)
        if isinstance(ties, float) and not ties:
            return here
        # Irrational ratios keep the direction off every kink.
        direction = np.sqrt(1 + np.arange(len(row)) * np.pi % 1) * (self._scale > 0)
        reach = direction * (self._scale + abs(promote(plain(row))))

        def mean_at(fraction: float) -> list[Scalar]:
            sides = (self._absorbing(row + sign * fraction * reach)[:-1] for sign in (1, -1))
            return [(ahead + behind) / 2 for ahead, behind in zip(*sides)]

        return [_chosen(ties, *each) for each in zip(here, mean_at(_NEAR), mean_at(_FAR))]

    def _absorbing(self, row: Sequence[Scalar] | Array) -> list[Scalar]:
        return self.chain_rule.run(_ABSORBING, list(row), self.chain_rule.outputs)


def _chosen(ties: Scalar, here: Scalar, near: Scalar, far: Scalar) -> Scalar:
    if all(isinstance(value, float) and value == here for value in (here, near, far)):
        return here
    has_limit = apply("less_equal", abs(near - far), _AGREEMENT * abs(near))
    is_kept = apply("less_equal", abs(here - near), _SAME * abs(near))
    # A derivative that shrinks with the distance, as that of x·|x| does, has the limit zero.
    otherwise = apply("gate", 1 - apply("less", abs(near), abs(far)), here)
    return where(ties, where(has_limit, where(is_kept, here, near), otherwise), here)


def _multiply(a: Scalar, b: Scalar) -> Scalar:
    product = apply("multiply", a, b)
    product = product if is_always_finite(b) else apply("gate", a, product)
    return product if is_always_finite(a) else apply("gate", b, product)


def _divide(a: Scalar, b: Scalar) -> Scalar:
    quotient = apply("divide", a, b)
    return quotient if isinstance(b, float) else apply("gate", a, quotient)


#: An arithmetic in which zero times anything, even infinity or NaN, is zero.
_ABSORBING = Scalars(
    {op: partial(apply, op) for op in OPERATIONS} | {"multiply": _multiply, "divide": _divide}
)
