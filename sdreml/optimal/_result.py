"""The result of a solve from one initial state."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from .._loops.outcome import Path
from .._utils import Array

#: A solution may violate a constraint by this fraction of its range.
FEASIBILITY_TOLERANCE = 1e-5


class Status(StrEnum):
    """Why a solve ended. `OptimalSolution` documents these for users."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"
    INACCURATE = "inaccurate"
    INFEASIBLE_START = "infeasible_start"
    LOCALLY_INFEASIBLE = "locally_infeasible"
    NOT_FOUND = "not_found"

    @property
    def is_infeasible(self) -> bool:
        return self in (Status.INFEASIBLE_START, Status.LOCALLY_INFEASIBLE)


def _nothing() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Result:
    """A trajectory of T steps, and what is known along it. A failed search has no `path`."""

    status: Status
    n_iterations: int = 0
    path: Path = field(default_factory=lambda: Path(_nothing(), _nothing(), _nothing()))
    #: The cost-to-go at each node, (T + 1,), with the price of any violations; and its gradient.
    value: Array = field(default_factory=lambda: np.full(1, np.nan))
    costate: Array = field(default_factory=_nothing)
    #: ∂u/∂z at the point z of each step, (T, m, n); and ∂u/∂x at its first node.
    gain: Array = field(default_factory=_nothing)
    node_gain: Array = field(default_factory=_nothing)
    #: Marks the nodes from which on those derivatives are true, and no estimates. None marks all.
    is_trusted: Array | None = None
    #: The sum of the dynamics defects, as a fraction of the trajectory's size.
    defect: float = 0.0
    #: The largest value of each normalised constraint.
    largest_values: Array = field(default_factory=_nothing)
    #: The parts of the cost that are the price of violations, and that are due to the tightening.
    penalty: float = 0.0
    tightening_cost: float = 0.0
    #: Whether it comes near the limit of a soft constraint, or passes it.
    meets_soft_limit: bool = False
    #: Whether a simulated trajectory cost less than what the search had found.
    was_beaten: bool = False
    #: Under a long delay, all the above is of the reduced problem. These are then the row that its
    #: first state was predicted from, and the cost of the samples in between.
    origin: Array | None = None
    committed_cost: float = 0.0

    @property
    def cost(self) -> float:
        return float(self.value[0])

    @property
    def trusted_nodes(self) -> Array:
        return np.ones(len(self.value), bool) if self.is_trusted is None else self.is_trusted

    @property
    def violation(self) -> float:
        return float(self.largest_values.max(initial=-np.inf))

    @property
    def is_feasible(self) -> bool:
        return self.violation <= FEASIBILITY_TOLERANCE

    @property
    def is_found(self) -> bool:
        """Whether it has a trajectory that the solver has not rejected."""
        return bool(np.isfinite(self.cost)) and not self.status.is_infeasible

    @property
    def is_converged(self) -> bool:
        return self.status is Status.CONVERGED
