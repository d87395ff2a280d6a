"""A problem's LQR law: at a fixed set-point, or gain-scheduled on the parameters p."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from .._utils import Array, small_matvec
from .linearization import Linearization
from .parameters import Table
from .region import Box, SetPoint


@dataclass(frozen=True, eq=False)
class Lqr:
    """The law u = uₑ − gain·e and its cost-to-go eᵀPe, with e = x − xₑ and a constant gain."""

    #: The linearisation at the set-point; for a family, at the centre of the parameter box.
    nominal: Linearization
    set_point: SetPoint

    def at(self, X: Array) -> tuple[Array, Array]:
        """Return P and the gain, for each row or as one pair for all."""
        return self.nominal.P, self.nominal.gain

    @cached_property
    def time_constant(self) -> float:
        """The time constant of the slowest closed-loop pole."""
        return self.nominal.time_constant

    def control(self, X: Array) -> Array:
        """Return u, not clipped."""
        _, gain = self.at(X)
        return self.set_point.control_at(X) - small_matvec(gain, self.set_point.offset(X))

    def cost(self, X: Array) -> Array:
        """Return the cost-to-go on the linearised system, of shape (N,)."""
        (P, _), offset = self.at(X), self.set_point.offset(X)
        return (small_matvec(P, offset) * offset).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class ScheduledLqr(Lqr):
    """The gain-scheduled LQR of a family: each row uses the gain for its parameters p."""

    parameters: Box
    #: Maps rows p to P stacked above the gain, of shape (N, n + m, n).
    table: Table
    #: Solves the LQR problem for one p.
    solve: Callable[[Array], Linearization]

    def at(self, X: Array) -> tuple[Array, Array]:
        n, m = self.nominal.B.shape
        p = X.reshape(-1, X.shape[-1])[:, n : n + len(self.parameters.low)]
        both = self.table(p).reshape(*X.shape[:-1], n + m, n)
        return both[..., :n, :], both[..., n:, :]

    @cached_property
    def time_constant(self) -> float:
        """The largest time constant at the centre and the corners of the parameter box."""
        return max(self.solve(p).time_constant for p in self.parameters.survey(0))
