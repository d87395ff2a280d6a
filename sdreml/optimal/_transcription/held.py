"""A sampled problem, in steps of k whole samples: F = (z⁺ − z)/T, h = kT and θ = (k − 1)/2k.

The rule's point is then the mean of the step's samples. A step of one sample is exact. A longer
one has an error of second order, and for a linear system none in the cost-to-go. So the grid
follows the trajectory, and a short sample time takes no more steps than continuous time does.
"""

from dataclasses import replace

import numpy as np

from ..._loops.outcome import Path
from ..._system.sampled.rates import SampledDynamics
from ..._system.sparse import Part
from ..._utils import Array
from .._result import Result
from . import mesh
from .base import Accuracy, Transcription
from .stages import ModelPart, Places, Stage, StageColumns, build_stage

# Trajectories are not extrapolated, so steps hold this fraction of what the midpoint rule's do.
_SPACING_FACTOR = 0.7
# The estimated relative error that the finer grid may have in its cost.
_COST_ERROR = 6e-4
# A grid and its bisection have three times the grid's steps. Up to that, take every sample instead.
_MAX_SAMPLES_PER_STEP = 3


class Held(Transcription):
    @property
    def _period(self) -> float:
        return self.system.flow.sampling.period

    def theta(self, h: Array) -> Array:
        return 0.5 - 0.5 * self._period / h

    def on_grid(self, path: Path, times: Array) -> Path:
        numbers = np.unique(np.append(np.round(times / self._period), 1))
        return mesh.resample(path, self._period * numbers)._replace(
            h=self._period * np.diff(numbers)
        )

    def is_exact(self, path: Path) -> bool:
        return bool((path.h == self._period).all())

    def smoothed(self, path: Path) -> Path:
        """A mode that is fast beside a long step alternates in sign at the nodes, but not at the
        points. The reported samples come from a simulation, so they do not show it either."""
        if self.is_exact(path) or (path.h < self._period).any():
            return path
        t = path.t
        x = mesh.interpolate(t, t[:-1] + self.theta(path.h) * path.h, self.points(path))
        x[0], x[-1] = path.x[0], path.x[-1] if path.h[-1] == self._period else x[-1]
        return path._replace(x=x)

    def remesh(self, paths: list[Path], spacing: float) -> list[Path]:
        return super().remesh(paths, _SPACING_FACTOR * spacing)

    def fine_grids(self, paths: list[Path], level: int = 0) -> list[Path]:
        grids = super().fine_grids(paths, level)
        for i, (path, grid) in enumerate(zip(paths, grids)):
            n_samples = round(grid.h.sum() / self._period)
            if n_samples <= _MAX_SAMPLES_PER_STEP * len(grid.h):
                grids[i] = self.on_grid(path, self._period * np.arange(n_samples + 1))
        return grids

    def build_stage(self, rounding: float, *, is_rough: bool) -> Stage:
        system = self.system
        assert isinstance(system.dynamics, SampledDynamics)
        sample = system.dynamics.function(rounding, is_rough=is_rough)
        model = Part.whole(sample.linear_graph or sample, StageColumns.of(system).of_step)
        rows = sample.row_constraints, sample.row_quadrature
        return build_stage(system, ModelPart(model, *rows), self.places())

    def places(self) -> Places:
        """Say which constraints have rows besides those within the sample. No soft one has."""
        system, constraints = self.system, self.system.constraints
        none = np.zeros(len(system.soft.rows) if system.soft else 0, bool)
        if constraints is None:
            return Places(at_point=none, at_node=none)
        return Places(
            np.append(constraints.is_on_input, none), np.append(~constraints.is_mixed, none)
        )

    def accuracy(self, coarse: Result, fine: Result) -> Accuracy:
        """Some steps are single samples and stay so, and the error then follows no one power."""
        error = (coarse.cost - fine.cost) / 3
        is_enough = (
            abs(error) <= _COST_ERROR * abs(fine.cost) + 1e-18 * self.system.scales.typical_cost
        )
        return Accuracy(
            replace(fine, value=fine.value * (1 - error / (fine.cost or 1.0))), is_enough
        )
