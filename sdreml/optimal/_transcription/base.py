"""What the transcriptions of continuous and of sampled problems have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..._loops.outcome import Path
from ..._system import System
from ..._utils import Array
from .._options import SolverOptions
from .._result import Result
from . import mesh
from .horizon import Settling
from .program import FirstIterate, NonlinearProgram
from .stages import Stage

# The fraction of its range over which a kink is rounded off on the coarsest grids.
_FIRST_ROUNDING = 2e-2
# A constraint is tightened by at most this fraction of the way from its limit to the set-point.
_MAX_FRACTION_OF_CLEARANCE = 0.8
# With more states than this, the solves on an untraced model do without its curvature.
_MAX_STATES_FOR_DIFFERENCES = 8
# Graphs take long to build, so each system keeps its stages.
_STAGES = WeakKeyDictionary[System, dict[tuple[type, float, bool], Stage]]()


class Accuracy(NamedTuple):
    """What a grid and its bisection show."""

    #: The finer result, with the estimated error of its grid taken off.
    result: Result
    is_enough: bool


@dataclass(frozen=True, eq=False)
class Transcription(ABC):
    """A one-point rule: each step has one input, and the model is evaluated at one point of it."""

    system: System
    options: SolverOptions
    #: The constraint tightening that labels ask for; None for the problem as it was posed.
    margins: Array | None

    #: See `NonlinearProgram`.
    least_size: ClassVar[float] = 0.0

    @abstractmethod
    def theta(self, h: Array) -> Array:
        """Return the fraction of the way along each step at which its point lies."""

    @abstractmethod
    def on_grid(self, path: Path, times: Array) -> Path:
        """Interpolate a path onto the nearest grid that is allowed. Its first step is so short that
        its input is that of the initial state."""

    @abstractmethod
    def is_exact(self, path: Path) -> bool:
        """Return whether the path's grid has no discretisation error."""

    @abstractmethod
    def accuracy(self, coarse: Result, fine: Result) -> Accuracy: ...

    @abstractmethod
    def build_stage(self, rounding: float, *, is_rough: bool) -> Stage: ...

    @cached_property
    def settling(self) -> Settling:
        return Settling(self.system)

    def points(self, path: Path) -> Array:
        """Return the point z of each step, as rows (T, n + k)."""
        return path.x[:-1] + self.theta(path.h)[:, None] * (path.x[1:] - path.x[:-1])

    def smoothed(self, path: Path) -> Path:
        """Return the path without any motion that is only an artefact of its grid."""
        return path

    def have_settled(self, results: list[Result], margin: float = 1.0) -> Array:
        ends = np.reshape(
            [self.smoothed(own.path).x[-1] for own in results], (-1, self.system.layout.n_columns)
        )
        least_cost = self.least_size**2 * self.system.scales.typical_cost
        costs = np.abs([own.cost for own in results]) + least_cost
        return self.settling.has_settled(ends, costs, margin)

    def lengthened(self, paths: list[Path]) -> list[Path]:
        return self.settling.lengthened([self.smoothed(path) for path in paths]) if paths else []

    def monitors(self, paths: list[Path]) -> list[Array]:
        return mesh.monitors(self.system, paths)

    def remesh(self, paths: list[Path], spacing: float) -> list[Path]:
        """Return each path on a grid whose steps each hold `spacing` of the mesh monitor."""
        paths = [self.smoothed(path) for path in paths]
        monitors = self.monitors(paths)
        return [
            self.on_grid(path, mesh.equidistributed(path, monitor, spacing))
            for path, monitor in zip(paths, monitors)
        ]

    def fine_grids(self, paths: list[Path], level: int = 0) -> list[Path]:
        """Return each path on a grid for the refinement, as fine as after so many bisections."""
        return self.remesh(paths, self.options.fine_spacing / 2**level)

    def bisect(self, path: Path) -> Path:
        t = path.t
        return self.on_grid(path, np.sort(np.concatenate([t, (t[1:-1] + t[2:]) / 2])))

    def coarse_program(self) -> NonlinearProgram:
        options = self.options
        coarse = replace(
            options,
            tolerance=max(options.coarse_tolerance, options.tolerance),
            iterations_per_grid=options.iterations_per_round,
        )
        return self._program(_FIRST_ROUNDING, coarse, is_rough=True)

    def program(self, level: int) -> NonlinearProgram:
        """Return the problem for grids that have been halved so many times.

        Kinks are rounded off by an amount that falls as the grid's error does. So one check bounds
        both errors, and one extrapolation removes both.
        """
        return self._program(_FIRST_ROUNDING / 4**level, self.options, is_rough=False)

    def with_exact_gains(self, results: list[Result]) -> list[Result]:
        """Where the solves have done without the curvature of the dynamics, put it in the gains."""
        chosen = [i for i, own in enumerate(results) if own.is_converged and own.cost]
        if self._has_curvature or not chosen:
            return results
        program = self.program(level=1)
        program = replace(program, options=replace(program.options, exact_hessian=True))
        again = program.solve(
            [FirstIterate(results[i].path, 0, results[i].costate, is_near=True) for i in chosen]
        )
        gains = {i: own.gain for i, own in zip(chosen, again) if own.is_converged}
        return [replace(own, gain=gains.get(i, own.gain)) for i, own in enumerate(results)]

    @property
    def _has_curvature(self) -> bool:
        """By differences, it takes n²/2 calls of the model, where a Jacobian takes 2n."""
        return self.system.dynamics.is_exact or self.system.n_states <= _MAX_STATES_FOR_DIFFERENCES

    def _program(self, rounding: float, options: SolverOptions, is_rough: bool) -> NonlinearProgram:
        system, stages = self.system, _STAGES.setdefault(self.system, {})
        rounding = 0.0 if system.unsampled.kinks is None else rounding
        key = type(self), rounding, is_rough and system.plant is not None
        if key not in stages:
            stages[key] = self.build_stage(rounding, is_rough=is_rough)
        tightening, options = None, replace(options, exact_hessian=self._has_curvature)
        if self.margins is not None and system.constraints is not None:
            room = _MAX_FRACTION_OF_CLEARANCE * system.constraints.clearance
            tightening = np.minimum(self.margins, room)
        return NonlinearProgram(
            system, stages[key], self.theta, options, tightening, self.least_size
        )
