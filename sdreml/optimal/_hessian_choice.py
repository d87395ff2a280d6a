"""Which Hessian each path's quadratic model has, from one iteration of SQP to the next."""

import numpy as np

from .._utils import Array
from ._path import Batch
from ._riccati_pass import Policy
from ._transcriptions import Transcription
from ._transcriptions.interface import Curvature
from ._variants import penalty_of

# Newton's method takes over when the predicted reduction is below this share of the cost. It
# saves a third of the work.
_NEWTON_FROM = 1e-1
# That share is divided by this each time that Newton's model fails, lest every other step be lost.
_BACKING_OFF = 10
# The costate is good enough for a convex Newton model once less than the whole cost is to be saved.
_PROJECTED_FROM = 1.0
# Without a graph, its curvature takes n²/2 calls of the model, where a Jacobian takes 2n.
_MOST_STATES_FOR_NEWTON = 8
# Damping begins where a step fails, and moves by the factor between the least and the most. It
# brings home a few paths on which the cart-pole falls.
_FIRST_DAMPING, _DAMPING_FACTOR, _LEAST_DAMPING, MOST_DAMPING = 1.0, 10, 0.05, 1e4
# The barrier's weights sum to a multiple of the predicted reduction: its first value, and bounds.
_FIRST_BARRIER_RATIO, _BARRIER_RATIOS = 0.3, (0.03, 10.0)
# Its factors after a full step, and after one that was cut to less than this length.
_RELAXING, _TIGHTENING, _CUT_SHORT = 0.5, 3.0, 0.3


class HessianChoice:
    """Gauss–Newton at first, and Newton near the end.

    Where Newton's model fails, or Gauss–Newton's overshoots, Newton's Hessian is made convex. That
    brings home the paths on which an input loses its effect, as a tyre does at its peak. Where that
    fails too, the step is damped.
    """

    def __init__(self, transcription: Transcription, batch: Batch) -> None:
        system, self._multipliers_of = transcription.system, transcription.multipliers
        self._has_curvature = system.n_states <= _MOST_STATES_FOR_NEWTON or system.dynamics.is_exact
        self.curvature = Curvature.plain(np.zeros((*batch.h.shape, system.n_states)))
        self._has_walls = penalty_of(system) is not None
        self._barrier_ratio: Array = np.full(len(batch), _FIRST_BARRIER_RATIO)
        self._newton_from: Array = np.full(len(batch), _NEWTON_FROM)

    @property
    def is_newton(self) -> Array:
        return self.curvature.multipliers.any(axis=(0, 2)) & ~self.curvature.is_projected

    def begin_with_newton(self, batch: Batch, costate: Array) -> None:
        if self._has_curvature:
            multipliers = np.nan_to_num(self._multipliers_of(costate, batch.h))
            self.curvature = self.curvature._replace(multipliers=multipliers)

    def update(self, policy: Policy, batch: Batch, length: Array, predicted: Array) -> Array:
        """Choose for the next step, and mark the members that a convex model could not move."""
        multipliers, was_projected, damping, _ = self.curvature
        was_newton = self.is_newton
        is_stalled, is_full = (length == 0) & ~was_newton, length == 1

        damping = np.where(is_full, damping / _DAMPING_FACTOR, damping)
        damping[damping < _LEAST_DAMPING] = 0.0
        damping[is_stalled] = np.maximum(_DAMPING_FACTOR * damping[is_stalled], _FIRST_DAMPING)

        self._newton_from[was_newton & (length == 0)] /= _BACKING_OFF
        wants_newton = (is_full | was_newton & (length > 0)) & (predicted < self._newton_from)
        is_projected = ~wants_newton & (was_newton | was_projected | ~is_full)
        is_projected &= (np.nan_to_num(predicted) < _PROJECTED_FROM) & self._has_curvature
        # A model with no minimum gives no costate, so the one before it stays.
        has_costate = np.isfinite(predicted)[:, None]
        multipliers = np.where(
            has_costate, self._multipliers_of(policy.costate, batch.h), multipliers
        )
        multipliers[:, ~(wants_newton & self._has_curvature | is_projected)] = 0.0

        change = np.where(is_full, _RELAXING, np.where(length < _CUT_SHORT, _TIGHTENING, 1.0))
        self._barrier_ratio = np.clip(change * self._barrier_ratio, *_BARRIER_RATIOS)
        gap = np.nan_to_num(np.abs(policy.predicted_reduction), posinf=0.0) * self._has_walls
        barrier = self._barrier_ratio * gap / np.count_nonzero(batch.h, axis=0)
        self.curvature = Curvature(multipliers, is_projected, damping, barrier)
        return is_stalled

    def keep(self, members: Array, n_steps: int) -> None:
        multipliers, *others = self.curvature
        self.curvature = Curvature(
            multipliers[:n_steps, members], *(own[members] for own in others)
        )
        self._newton_from = self._newton_from[members]
        self._barrier_ratio = self._barrier_ratio[members]
