"""The dynamics of a torch module, with autograd derivatives checked by finite differences.

Autograd is silently wrong under ``no_grad``, ``detach``, ``item``, a round trip through NumPy or a
faulty ``backward``, and possibly only in a region that contains no test point. So each derivative
is compared, when it is used, with a finite difference along one direction. Rows that fail the check
are recomputed entirely by finite differences.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..._graph.symbols import Untraceable
from ..._system.dynamics import Dynamics
from ..._system.ode import GeneralDynamics
from ..._utils import Array, or_nan, row_slices
from .torch_module import ModuleRate

# The largest batch for the module, which bounds the memory that autograd uses.
_MAX_ROWS = 2**12
# The relative tolerances of autograd against first and second differences.
_SLOPE_TOLERANCE, _CURVATURE_TOLERANCE = 1e-7, 1e-4
# The relative rounding error of a module's values in float64.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class ModuleDynamics(Dynamics):
    """The `plain` dynamics of a module, with autograd's derivatives."""

    plain: GeneralDynamics
    module: ModuleRate
    #: A cache of the last rows and their Jacobian, whose input and state parts are read in turn.
    latest: list[tuple[Array, Array]] = field(default_factory=list)

    @property
    def is_affine(self) -> bool:  # type: ignore[override]
        return self.plain.is_affine

    @property
    def is_exact(self) -> bool:
        return True

    def inside_limits(self, U: Array) -> Array:
        return self.plain.inside_limits(U)

    def rates(self, X: Array, U: Array) -> Array:
        return self.plain.rates(X, U)

    def input_jacobian(self, X: Array, U: Array) -> Array:
        return self._jacobian(X, U)[..., : U.shape[1]].copy()

    def state_jacobian(self, X: Array, U: Array) -> Array:
        return self._jacobian(X, U)[..., U.shape[1] :].copy()

    def curvature(self, X: Array, U: Array, costate: Array) -> Array:
        rows, m, n = np.hstack([self.inside_limits(U), X]), U.shape[1], len(self.steps.first)
        curvature = _by_autograd(
            partial(self.module.curvature, m, n), (m + n, m + n), rows, costate
        )
        if (is_wrong := self._is_wrong_curvature(curvature, rows, costate)).any():
            curvature[is_wrong] = self.plain.curvature(X[is_wrong], U[is_wrong], costate[is_wrong])
        return curvature

    def _jacobian(self, X: Array, U: Array) -> Array:
        if object in (X.dtype, U.dtype):
            raise Untraceable("a torch module has no graph")
        rows, m, n = np.hstack([self.inside_limits(U), X]), U.shape[1], len(self.steps.first)
        for known, jacobian in self.latest[:1]:
            if np.array_equal(known, rows):
                return jacobian
        jacobian = _by_autograd(partial(self.module.jacobian, m, n), (n, m + n), rows)
        if (is_wrong := self._is_wrong_jacobian(jacobian, rows)).any():
            jacobian[is_wrong, :, :m] = self.plain.input_jacobian(X[is_wrong], U[is_wrong])
            jacobian[is_wrong, :, m:] = self.plain.state_jacobian(X[is_wrong], U[is_wrong])
        self.latest[:] = [(rows, jacobian)]
        return jacobian

    @np.errstate(all="ignore")
    def _is_wrong_jacobian(self, jacobian: Array, rows: Array) -> Array:
        step = _oblique(self.plain.input_steps.first, self.steps.first)
        behind, ahead = self._values_along(rows, step, multiples=[-1, 1])
        error = np.abs(jacobian @ step - (ahead - behind) / 2)
        # Include the rounding error of the arguments, which matters where terms cancel.
        size = np.abs(ahead) + np.einsum(
            "kij,kj->ki", np.abs(jacobian), np.abs(rows[:, : len(step)])
        )
        tolerance = max(_SLOPE_TOLERANCE, self.steps.noise**0.5)
        allowed = tolerance * np.abs(jacobian) @ step + self._rounding * size
        return (np.isfinite(ahead - behind) & ~(error <= allowed)).any(axis=1)

    @np.errstate(all="ignore")
    def _is_wrong_curvature(self, curvature: Array, rows: Array, costate: Array) -> Array:
        step = _oblique(self.plain.input_steps.second, self.steps.second)
        values = self._values_along(rows, step, multiples=[-2, -1, 0, 1, 2])
        # With a kink or a limit on one side, the one-sided difference on the other is still valid.
        measured = np.diff((values * costate).sum(axis=2), n=2, axis=0)
        error = np.fmin.reduce(np.abs(measured - curvature @ step @ step))
        across_domain = np.ptp(values, axis=0) * (self.steps.scale / self.steps.second).max()
        size = ((np.abs(values[2]) + np.nan_to_num(across_domain)) * np.abs(costate)).sum(axis=1)
        allowed = _CURVATURE_TOLERANCE * np.abs(curvature) @ step @ step + self._rounding * size
        return np.isfinite(measured).any(axis=0) & ~(error <= allowed)

    @property
    def _rounding(self) -> float:
        return max(_ROUNDING, self.steps.noise)

    def _values_along(self, rows: Array, step: Array, multiples: list[int]) -> Array:
        """Return ẋ at rows (u, x, p), shifted by each multiple of a step in (u, x)."""
        shifts = np.outer(multiples, np.pad(step, (0, rows.shape[1] - len(step))))
        points, rate = (rows + shifts[:, None]).reshape(-1, rows.shape[1]), self.plain.rate
        return or_nan(rate, rate.shape, points).reshape(len(multiples), len(rows), *rate.shape)


def _oblique(input_steps: Array, state_steps: Array) -> Array:
    """Return a step in (u, x) with irrational ratios, along which errors do not cancel."""
    steps = np.concatenate([input_steps, state_steps])
    return steps * (0.75 + 0.25 * np.sin(np.arange(1, len(steps) + 1) ** 2))


def _by_autograd(derivative: Callable[..., Array], shape: tuple[int, int], *stacks: Array) -> Array:
    """Return a derivative for each row, with NaN where autograd fails."""
    result = np.full((len(stacks[0]), *shape), np.nan)
    for run in row_slices(len(result), shape[0], _MAX_ROWS):
        # Autograd fails on a tensor that is overwritten, passed to NumPy, or has no backward.
        with suppress(RuntimeError):
            result[run] = derivative(*(stack[run] for stack in stacks))
    return result
