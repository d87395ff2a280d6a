"""A model that is given as one function, ẋ = rate(x, u), whether affine in u or not."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._utils import Array, matvec, or_nan, transpose
from .._utils.differences import central_jacobian
from .coefficient import Coefficient
from .dynamics import Dynamics
from .region import Box
from .steps import DifferenceSteps, plain_steps


@dataclass(frozen=True, eq=False)
class GeneralDynamics(Dynamics):
    """General nonlinear dynamics, in which `rate` maps rows (u, x) to ẋ."""

    is_affine: ClassVar[bool] = False
    rate: Coefficient
    input_steps: DifferenceSteps
    limits: Box | None

    def rates(self, X: Array, U: Array) -> Array:
        return self.rate(np.concatenate([U, X], axis=1))

    def inside_limits(self, U: Array) -> Array:
        """Move inputs inside their limits by slightly more than one finite-difference step.

        If the model clips its input, a central difference at a limit gives half the derivative.
        """
        return self._inside(U, 1.01 * self.input_steps.first)

    def _inside(self, U: Array, margin: Array) -> Array:
        if self.limits is None:
            return U
        return np.minimum(np.maximum(U, self.limits.low + margin), self.limits.high - margin)

    def input_jacobian(self, X: Array, U: Array) -> Array:
        rows = np.hstack([self.inside_limits(U), X])
        return central_jacobian(self.rate, rows, self.input_steps.first)

    def _input_curvature(self, X: Array, U: Array, costate: Array) -> Array:
        m, steps = U.shape[1], np.concatenate([self.input_steps.second, self.steps.second])

        def by_input(rows: Array, held: Array) -> Array:
            return self._input_gradient(rows[:, m:], rows[:, :m], held)

        return central_jacobian(
            by_input,
            np.hstack([self._inside(U, steps[:m] + self.input_steps.first), X]),
            steps,
            costate,
        )


@dataclass(frozen=True, eq=False)
class AffineRate(GeneralDynamics):
    """A `rate` that is affine in u.

    One long step from `base` along each input gives B(x), exactly up to rounding.
    """

    is_affine: ClassVar[bool] = True
    base: Array
    stride: Array

    def input_jacobian(self, X: Array, U: Array) -> Array:
        inputs = self.base + np.vstack([0 * self.stride, np.diag(self.stride)])
        rates = self.rates(X.repeat(len(inputs), axis=0), np.tile(inputs, (len(X), 1)))
        rates = rates.reshape(len(X), len(inputs), -1)
        return transpose(rates[:, 1:] - rates[:, :1]) / self.stride


def input_box(limits: Box | None, control: Array) -> Box:
    """Return a finite range for each input, from its limits or else around `control`."""
    reach = np.maximum(1.0, np.abs(control))
    low, high = limits.sides if limits else (control - reach, control + reach)
    low = np.where(np.isfinite(low), low, np.minimum(control, high) - reach)
    return Box(low, np.where(np.isfinite(high), high, np.maximum(control, low) + reach))


def ode_dynamics(
    rate: Coefficient, steps: DifferenceSteps, limits: Box | None, control: Array, X: Array
) -> GeneralDynamics:
    """Return the dynamics of `rate`, in the affine form if that fits.

    The fit is tested at the states X, with small and large inputs.
    """
    box = input_box(limits, control)
    input_steps = plain_steps(box.scale * (1e3 if steps.noise else 1.0))
    base = np.clip(control, *box.sides)
    up, down = box.high - base, base - box.low
    stride = np.where(up >= down, up, -down)
    affine = AffineRate(steps, rate, input_steps, limits, base=base, stride=stride)

    sizes = np.geomspace(1e-2, 1e3, len(X))[:, None] * box.scale
    directions = sizes * np.random.default_rng(0).normal(size=sizes.shape)
    X, U = np.vstack([X, X]), base + np.vstack([directions, -directions])
    U = U if limits is None else np.clip(U, *limits.sides)
    n, m = rate.shape[0], len(base)
    at_base = or_nan(affine.rates, (n,), X, np.tile(base, (len(X), 1)))
    B = or_nan(affine.input_jacobian, (n, m), X, U)
    misfit = np.abs(or_nan(affine.rates, (n,), X, U) - at_base - matvec(B, U - base))
    n_strides = np.abs((U - base) / affine.stride).sum(axis=1, keepdims=True)
    size = (np.abs(at_base) + np.abs(B) @ np.abs(affine.stride)) * (1 + n_strides)
    holds = misfit <= max(1e-10, 30 * steps.noise) * size + 1e-14 * np.nanmax(size, initial=0)
    is_affine = holds[np.isfinite(at_base)].all()
    return affine if is_affine else GeneralDynamics(steps, rate, input_steps, limits)
