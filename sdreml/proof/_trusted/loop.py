"""The closed loop that a proof is about: a traced model, its constraints and a stored law."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._graph.program import Program
from ..._system import Box, SetPoint
from ..._utils import Array
from ...runtime._law import Law, LawArithmetic
from ...runtime._numpy import NumPyLaw
from .time_domain import TimeDomain


@dataclass(frozen=True, eq=False)
class TracedModel:
    """The model as graphs of rows (u, x). In discrete time, x may end with the previous input."""

    #: ẋ, or x⁺ − x in discrete time.
    rate: Program
    #: The constraints g ≤ 0.
    constraints: Program | None
    time_domain: TimeDomain
    #: Its angles are those that the certificate wraps, which may be fewer than the problem has.
    set_point: SetPoint
    domain: Box
    #: The output stage, which applies the input limits to the output of any law.
    limits: Program

    def has_graphs_of(self, other: "TracedModel") -> bool:
        if self.constraints is None or other.constraints is None:
            has_same_constraints = self.constraints is other.constraints
        else:
            has_same_constraints = self.constraints.is_like(other.constraints)
        has_same_dynamics = self.time_domain == other.time_domain and self.rate.is_like(other.rate)
        return has_same_dynamics and has_same_constraints and self.limits.is_like(other.limits)


class Motion(NamedTuple):
    rate: Array
    constraints: Array


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    model: TracedModel
    law: Law

    def at(self, X: Array) -> Motion:
        """Evaluate the closed loop in floating point. The result is never used to accept a box."""
        with np.errstate(all="ignore"):
            U = self.model.limits(np.hstack([self._in_numpy(self.law.given_inputs(X)), X]))
        rows, constraints = np.hstack([U, X]), self.model.constraints
        return Motion(
            self.model.rate(rows),
            np.empty((len(X), 0)) if constraints is None else constraints(rows),
        )

    def run(self, make_arithmetic: Callable[[dict[str, Array]], LawArithmetic], x: Array) -> Motion:
        """Evaluate the closed loop in the arithmetic that is made from the law's inputs."""
        arithmetic, model = make_arithmetic(self.law.given_inputs(x)), self.model
        requested = self.law.run(arithmetic)
        u = arithmetic.graph(arithmetic.concat(requested, x), program=model.limits)
        row = arithmetic.concat(u, x)
        rate = arithmetic.graph(row, program=model.rate)
        if model.constraints is None:
            return Motion(rate, constraints=x[:0])
        return Motion(rate, constraints=arithmetic.graph(row, program=model.constraints))

    @cached_property
    def _in_numpy(self) -> NumPyLaw:
        return NumPyLaw(self.law, single_from=np.inf)

    def __reduce__(self) -> tuple[type, tuple[TracedModel, Law]]:
        return ClosedLoop, (self.model, self.law)
