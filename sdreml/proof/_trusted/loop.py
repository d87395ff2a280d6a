"""The closed loop that a proof is about: a traced model, its constraints and a stored law."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._graph.program import Program
from ..._system import Box, SetPoint
from ..._utils import Array
from ...runtime._law import Law, LawArithmetic
from ...runtime._numpy import NumPyLaw
from .faces import Faces
from .flow import SampledFlow
from .laws import LawBounds
from .tape import Slots, Tape
from .time_domain import TimeDomain


@dataclass(frozen=True, eq=False)
class TracedModel:
    """The model as graphs of rows (u, x). In discrete time, x may end with the previous input."""

    #: ẋ, or x⁺ − x for a discrete-time model.
    rate: Program
    #: The constraints g ≤ 0.
    constraints: Program | None
    time_domain: TimeDomain
    #: Its angles are those that the certificate wraps, which may be fewer than the problem has.
    set_point: SetPoint
    domain: Box
    #: The output stage, which applies the input limits to the output of any law.
    limits: Program
    #: For a sampled ODE, the steps through a sample. The graphs are then those of the plant.
    flow: SampledFlow | None = None
    #: The limits on which the set-point lies. They are not among `constraints`.
    faces: Faces | None = None

    def has_graphs_of(self, other: "TracedModel") -> bool:
        if self.constraints is None or other.constraints is None:
            has_same_constraints = self.constraints is other.constraints
        else:
            has_same_constraints = self.constraints.is_like(other.constraints)
        has_same_dynamics = self.time_domain == other.time_domain and self.rate.is_like(other.rate)
        has_same_dynamics &= (self.flow and self.flow.steps) == (other.flow and other.flow.steps)
        has_same_constraints &= Faces.are_same(self.faces, other.faces)
        return has_same_dynamics and has_same_constraints and self.limits.is_like(other.limits)


class Motion(NamedTuple):
    rate: Array
    #: The model's constraints, and then the condition of each loop of the law.
    constraints: Array
    #: For a sampled ODE on a tape, states whose convex hull contains the sample's trajectory.
    hull: Array | None = None


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """A law's loop, as in a safety filter, changes nothing while its condition is at most zero.

    So the loops are skipped, and their conditions are proved like constraints.
    """

    model: TracedModel
    law: Law

    @property
    def n_conditions(self) -> int:
        return self._plain_law.steps[-1].size - self.law.n_controls

    @cached_property
    def idle(self) -> "ClosedLoop":
        """The same closed loop wherever the conditions hold. It is much cheaper to enclose."""
        return ClosedLoop(self.model, self.law.with_idle_loops()) if self.n_conditions else self

    def at(self, X: Array) -> Motion:
        """Evaluate the closed loop in floating point. The result is never used to accept a box."""
        with np.errstate(all="ignore"):
            results = self._in_numpy(self.law.given_inputs(X))
            requested, conditions = np.hsplit(results, [self.law.n_controls])
            U = self.model.limits(np.hstack([requested, X]))
            if self.model.flow is not None:
                change, peaks = self.model.flow.at(U, X)
                return Motion(change, np.hstack([peaks, conditions]))
        rows, constraints = np.hstack([U, X]), self.model.constraints
        if constraints is not None:
            conditions = np.hstack([constraints(rows), conditions])
        return Motion(self.model.rate(rows), conditions)

    def run(self, make_arithmetic: Callable[[dict[str, Array]], LawArithmetic], x: Array) -> Motion:
        """Evaluate the model's graphs in the arithmetic that is made from the law's inputs."""
        arithmetic, model = make_arithmetic(self.law.given_inputs(x)), self.model
        u, conditions = self._control(arithmetic, x)
        row = arithmetic.concat(u, x)
        if model.constraints is not None:
            constraints = arithmetic.graph(row, program=model.constraints)
            conditions = arithmetic.concat(constraints, conditions)
        return Motion(arithmetic.graph(row, program=model.rate), conditions)

    def enclose(self, tape: Tape, x: Slots) -> Motion:
        if (flow := self.model.flow) is None:
            return self.run(partial(LawBounds, tape), x)
        bounds = LawBounds(tape, self.law.given_inputs(x))
        u, conditions = self._control(bounds, x)
        change, constraints, hull = flow.enclose(bounds, u, x)
        return Motion(change, np.concatenate([constraints, conditions]), hull)

    def _control(self, arithmetic: LawArithmetic, x: Array) -> tuple[Array, Array]:
        """Return the input that is applied, and the conditions of the law's loops."""
        requested, conditions = np.split(self._plain_law.run(arithmetic), [self.law.n_controls])
        u = arithmetic.graph(arithmetic.concat(requested, x), program=self.model.limits)
        return u, conditions

    @cached_property
    def _plain_law(self) -> Law:
        return self.law.without_loops()

    @cached_property
    def _in_numpy(self) -> NumPyLaw:
        return NumPyLaw(self._plain_law, single_from=np.inf)

    def __reduce__(self) -> tuple[type, tuple[TracedModel, Law]]:
        return ClosedLoop, (self.model, self.law)
