"""The midpoint rule under constraints, which a penalty p stands in for:

    ℓₖ = hₖ(ℓ(zₖ, uₖ) + ¼p(xₖ, uₖ) + ½p(zₖ, uₖ) + ¼p(xₖ₊₁, uₖ)).

At the midpoints alone, it would let the nodes zigzag across a limit.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._system import System
from ..._system.penalty import PenalizedCost, Penalty
from ..._utils import Array, or_nan, transpose
from .._feasibility import peak_of_states
from .._path import Path
from .._riccati_pass import Stages
from .._variants import penalty_of, unsoftened
from .hard import HardLimits
from .interface import Curvature, Steps
from .midpoint import Midpoint

# The level whose slack is as good as none, for the inputs that are reported.
_SHARP_LEVEL = 5


class SoftMidpoint(Midpoint):
    """For a system that has been softened."""

    def defects_and_costs(self, steps: Steps) -> tuple[Array, Array]:
        defects, costs = self._middle.defects_and_costs(steps)
        at_ends = sum(self._penalty(X, steps.u) for X in (steps.start, steps.end))
        return defects, costs + steps.h * at_ends / 4

    def stages(self, steps: Steps, curvature: Curvature) -> Stages:
        cost, transition = self._middle.stages(steps, curvature)
        size, m = cost.shape[1], steps.u.shape[1]
        for X in (steps.start, steps.end):
            if not (rows := np.flatnonzero(self._penalty(X, steps.u))).size:
                continue
            at, shape = (X[rows], steps.u[rows]), (size - 1,)
            H = np.zeros((len(rows), size, size))
            H[:, :-1, :-1] = or_nan(self._penalty.convex_hessian, shape * 2, *at) / 2
            H[:, :-1, -1] = H[:, -1, :-1] = or_nan(self._penalty.gradient, shape, *at) / 2
            if X is steps.end:
                # G maps w to (δu, δx at the end, 1).
                G = np.concatenate(
                    [np.tile(np.eye(m, size), (len(rows), 1, 1)), transition[rows]], axis=1
                )
                H = transpose(G) @ H @ G
            cost[rows] += steps.h[rows, None, None] / 4 * H
        return Stages(cost, transition)

    @property
    def _penalty(self) -> Penalty:
        penalty = penalty_of(self.system)
        assert penalty is not None
        return penalty

    @cached_property
    def _middle(self) -> Midpoint:
        half = replace(self._penalty, weight=self._penalty.weight / 2)
        return Midpoint(
            replace(
                self.system, running_cost=PenalizedCost(unsoftened(self.system).running_cost, half)
            )
        )


class HardMidpoint(HardLimits, Midpoint):
    def softened_by(self, system: System) -> SoftMidpoint:
        return SoftMidpoint(system)

    def peak(self, path: Path) -> float:
        return peak_of_states(self.system, path)

    def remesh(self, paths: list[Path], spacing: float) -> list[Path]:
        return self.at_level(0).remesh(paths, spacing)

    def inputs_at(self, X: Array, costate: Array, nearby: Array) -> Array:
        return SoftMidpoint(self.relaxed(_SHARP_LEVEL)).inputs_at(X, costate, nearby)
