"""A sampled problem in which p follows a signal. Each node of a path carries its own p.

Every step is one sample for as long as p changes. After that the grid is `Held`'s.
"""

from functools import cached_property

import numpy as np

from ..._loops.outcome import Path
from ..._system import System
from ..._system.sampled.preview import depends_on_p
from ..._system.smooth import SmoothFunction
from ..._system.sparse import DenseMethods, Part, Pattern, SparseFunction, join, sparse_function
from ..._system.steps import plain_steps
from ..._utils import Array
from . import mesh
from .held import Held
from .stages import Places, Stage, StageColumns


class AlongSignals(Held):
    # A trajectory can stay at its set-point, at no cost, while a limit moves.
    least_size = 3e-2

    def on_grid(self, path: Path, times: Array) -> Path:
        count, p = self._n_changing(path), self.system.layout.p
        # One more, so that a step of constant p is left for `smoothed` and the terminal cost.
        grid = super().on_grid(path, np.append(times, self._period * np.arange(count + 2)))
        grid.x[:, p] = path.x[np.minimum(np.arange(len(grid.x)), count), p]
        return grid

    def smoothed(self, path: Path) -> Path:
        count, smooth = self._n_changing(path), super().smoothed(path)
        x = np.vstack([path.x[: count + 1], smooth.x[count + 1 :]])
        x[:, self.system.layout.p] = path.x[:, self.system.layout.p]
        return path._replace(x=x)

    def monitors(self, paths: list[Path]) -> list[Array]:
        """Only the part after the signal needs steps of its own choosing."""
        counts = [self._n_changing(path) for path in paths]
        tails = [Path(*(part[count:] for part in path)) for path, count in zip(paths, counts)]
        of_tails = mesh.monitors(self.system, tails)
        return [np.append(np.zeros(count), own) for count, own in zip(counts, of_tails)]

    def places(self) -> Places:
        """Under a zero-order hold, the state at a sample must satisfy the old limit and the new."""
        system, places = self.system, super().places()
        constraints = system.unsampled.constraints
        if constraints is None or system.timing.model_sample_time is not None:
            return places
        moves = np.zeros(len(places.at_node), bool)
        moves[: len(constraints)] = depends_on_p(system.unsampled, constraints)
        return places._replace(before_node=places.at_node & moves)

    def build_stage(self, rounding: float, *, is_rough: bool) -> Stage:
        stage = super().build_stage(rounding, is_rough=is_rough)
        if not self.system.is_economic:
            return stage
        return stage._replace(function=_WithStorageJump(self.system, stage.function))

    def _n_changing(self, path: Path) -> int:
        """Return the number of steps up to the last change of p."""
        p = path.x[:, self.system.layout.p]
        return int(np.flatnonzero((p[1:] != p[:-1]).any(axis=1)).max(initial=-1)) + 1


class _WithStorageJump(SparseFunction):
    """A stage whose rotated cost also has Φ(x⁺, p⁺) − Φ(x⁺, p), so that its sum is the user's."""

    def __init__(self, system: System, stage: SparseFunction) -> None:
        plant, columns = system.unsampled, StageColumns.of(system)
        m, k, period = plant.n_controls, plant.n_parameters, system.flow.sampling.period
        self.size, self._cost = stage.size, system.n_states

        def jump(X: Array, U: Array) -> Array:
            return plant.storage_jump(X[:, :-k], X[:, -k:])[:, None] / period

        scale = plant.functions.scale
        smooth = SmoothFunction.of(
            lambda rows: jump(rows[:, m:], rows[:, :m]),
            1,
            plain_steps(scale),
            m,
            plant.layout.n_columns + k,
        )
        methods = DenseMethods(smooth, smooth.jacobian, smooth.curvature)
        function = sparse_function(methods, size=1, m=m, scale=scale, n_parameters=2 * k)
        everything = np.arange(columns.at_node.max() + 1)
        of_jump = Part.whole(function, np.append(columns.at_node, columns.before_node[-k:]))
        variables = np.concatenate([scale[:m], system.domain.scale, system.domain.scale])
        self._both = join([Part.whole(stage, everything), of_jump], variables, len(everything))

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        rows, columns = self._both.jacobian_pattern
        return Pattern.of(np.where(rows == self.size, self._cost, rows), columns)

    @property
    def hessian_pattern(self) -> Pattern:
        return self._both.hessian_pattern

    def values(self, W: Array) -> Array:
        values = self._both.values(W)
        values[self._cost] += values[-1]
        return values[:-1]

    def jacobian(self, W: Array) -> Array:
        return self._both.jacobian(W)

    def hessian(self, W: Array, weights: Array) -> Array:
        return self._both.hessian(W, np.vstack([weights, weights[self._cost]]))

    def derivatives(self, W: Array, weights: Array) -> tuple[Array, Array]:
        return self._both.derivatives(W, np.vstack([weights, weights[self._cost]]))
