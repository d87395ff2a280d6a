"""The closed loop that a proof is about: a traced model, its constraints and a stored law."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._graph.program import Program
from .._system import Box, SetPoint
from .._utils import Array
from ..runtime._law import Law
from ..runtime._numpy import NumPyLaw
from ._laws import LawBounds
from ._tape import Slots


@dataclass(frozen=True, eq=False)
class Model:
    """Its graphs map rows (u, x). A map's state may end in the previous input."""

    #: ẋ; for a map, x⁺ − x.
    rate: Program
    #: Each must stay ≤ 0.
    constraints: Program | None
    is_map: bool
    set_point: SetPoint
    domain: Box
    #: The limits that any law's output is clipped to.
    limits: Program


class Motion(NamedTuple):
    rate: Array
    constraints: Array


@dataclass(frozen=True, eq=False)
class Loop:
    model: Model
    law: Law

    def at(self, X: Array) -> Motion:
        """Evaluate it in floating point, which may propose and never accepts."""
        with np.errstate(all="ignore"):
            U = self.model.limits(np.hstack([self._in_numpy(self.law.given_inputs(X)), X]))
        rows, constraints = np.hstack([U, X]), self.model.constraints
        return Motion(
            self.model.rate(rows),
            np.empty((len(X), 0)) if constraints is None else constraints(rows),
        )

    def enclosed(self, bounds: LawBounds, x: Slots) -> Motion:
        u = self.law.run(LawBounds(bounds.tape, self.law.given_inputs(x)))
        row = np.concatenate([bounds.graph(np.concatenate([u, x]), program=self.model.limits), x])
        constraints = self.model.constraints
        return Motion(
            rate=bounds.graph(row, program=self.model.rate),
            constraints=x[:0] if constraints is None else bounds.graph(row, program=constraints),
        )

    @cached_property
    def _in_numpy(self) -> NumPyLaw:
        return NumPyLaw(self.law, single_from=np.inf)

    def __reduce__(self) -> tuple[type, tuple[Model, Law]]:
        return Loop, (self.model, self.law)
