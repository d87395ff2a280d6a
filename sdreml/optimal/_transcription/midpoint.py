"""The implicit midpoint rule, for continuous time: θ = ½.

The rule is stable for stiff systems. For a linear one it has LQR's cost-to-go whatever the steps
are, so the error comes from nonlinearity and constraints alone, and the tail can take long steps.
"""

from dataclasses import replace

import numpy as np

from ..._loops.outcome import Path
from ..._system.sparse import Part
from ..._utils import Array, small_matvec
from .._result import Result
from . import mesh
from .base import Accuracy, Transcription
from .stages import ModelPart, Places, Stage, StageColumns, build_stage

# The first step, as a fraction of the second; and the fraction below which a step is a first one.
_FIRST_STEP, _SHORT_STEP = 1e-4, 1e-3
# The estimated relative errors that the finer grid may have, in the cost and the initial costate.
# Extrapolation then removes nearly all of them.
_COST_ERROR, _COSTATE_ERROR = 2e-3, 2e-2
# That of the cost where extrapolation removes less: the times at which a constraint becomes active,
# or a pendulum swings, shift from grid to grid.
_IRREGULAR_COST_ERROR = 6e-4
# That of the price which labels pay for a violation, while they lead back from it.
_PENALTY_ERROR = 0.05
# A constraint within this fraction of its range from its tightened limit counts as active.
_ACTIVE = 5e-3


class Midpoint(Transcription):
    def theta(self, h: Array) -> Array:
        return np.full(h.shape, 0.5)

    def on_grid(self, path: Path, times: Array) -> Path:
        # Any first step is made anew, since its length follows that of the second.
        later = times[np.searchsorted(times, _SHORT_STEP * times[min(2, len(times) - 1)]) :]
        return mesh.resample(path, np.concatenate([[0.0, _FIRST_STEP * later[0]], later]))

    def monitors(self, paths: list[Path]) -> list[Array]:
        """The first step shows any quick initial change, which the second must resolve."""
        monitors = super().monitors(paths)
        for path, monitor in zip(paths, monitors):
            if len(monitor) > 1 and path.h[0] < _SHORT_STEP * path.h[1]:
                monitor[:2] = 0.0, monitor[0] + monitor[1]
        return monitors

    def is_exact(self, path: Path) -> bool:
        return False

    def build_stage(self, rounding: float, *, is_rough: bool) -> Stage:
        system, columns = self.system, StageColumns.of(self.system)
        model = Part.whole(system.functions.rates_and_cost(rounding), columns.of_step)
        at_point = at_node = np.empty(0, bool)
        if (hard := system.constraints) is not None:
            # A linear constraint on the state holds between two nodes at which it holds.
            at_point, at_node = hard.is_mixed | (not hard.is_linear), ~hard.is_mixed
        if system.soft is not None:
            # With a price at the midpoints alone, the nodes could alternate about the limit.
            is_mixed = system.soft.rows.is_mixed
            at_point, at_node = np.append(at_point, is_mixed), np.append(at_node, ~is_mixed)
        return build_stage(system, ModelPart(model), Places(at_point, at_node))

    def accuracy(self, coarse: Result, fine: Result) -> Accuracy:
        """Richardson's estimate: the error of the finer grid is a third of the difference."""
        system, scale = self.system, self.system.domain.scale
        margins = 0.0 if self.margins is None else self.margins
        is_active = bool((fine.largest_values > -margins - _ACTIVE).any()) or fine.meets_soft_limit
        allowed = _IRREGULAR_COST_ERROR if is_active or system.scales.may_swing else _COST_ERROR
        cost_error = (coarse.cost - fine.cost) / 3
        allowed += _PENALTY_ERROR * fine.penalty / abs(fine.cost)
        is_enough = abs(cost_error) <= allowed * abs(fine.cost) + 1e-18 * system.scales.typical_cost
        if is_active:
            # Extrapolated states could lie beyond a limit, and the costate jumps at one.
            result = replace(fine, value=fine.value * (1 - cost_error / fine.cost))
            return Accuracy(self._with_first_label(coarse, result), is_enough)
        costate_error = np.linalg.norm((coarse.costate[0] - fine.costate[0]) * scale) / 3
        costate_size = np.linalg.norm(fine.costate * scale, axis=1).max()
        is_enough &= costate_error <= _COSTATE_ERROR * costate_size
        return Accuracy(self._extrapolated(coarse, fine) if is_enough else fine, bool(is_enough))

    def _with_first_label(self, coarse: Result, fine: Result) -> Result:
        """The problem that labels solve is smooth, so its initial input can be extrapolated."""
        constraints = self.system.constraints
        if self.margins is None or constraints is None or constraints.is_mixed.any():
            return fine
        return replace(
            fine, path=fine.path._replace(u=self._first_input(coarse, fine, fine.path.u.copy()))
        )

    def _first_input(self, coarse: Result, fine: Result, U: Array) -> Array:
        actuator, first = self.system.actuator, fine.path.u[0]
        U[0] = first - (coarse.path.u[0] - first) / 3 * actuator.is_free(first)
        return actuator.clip(U)

    def _extrapolated(self, coarse: Result, fine: Result) -> Result:
        n, path = self.system.n_states, fine.path
        on_coarse, on_fine = (
            np.column_stack([own.path.x[:, :n], own.costate, own.value]) for own in (coarse, fine)
        )
        # The first step has not been halved.
        errors = (on_coarse - np.vstack([on_fine[:1], on_fine[1::2]])) / 3
        errors = mesh.interpolate(path.t, coarse.path.t, errors)
        x = self.system.layout.shifted(path.x, -errors[:, :n])
        # The inputs follow the states, by their gains.
        u = path.u - small_matvec(fine.gain, (errors[:-1, :n] + errors[1:, :n]) / 2)
        return replace(
            fine,
            path=Path(path.h, x, self._first_input(coarse, fine, u)),
            costate=fine.costate - errors[:, n:-1],
            value=fine.value - errors[:, -1],
        )
