"""The characteristic scales of a problem: of distance, time, input and cost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils import Array, or_nan
from .actuator import Actuator
from .constraints import Constraints
from .cost import Cost
from .linearization import slowest_real_pole
from .lqr import Lqr
from .region import Box

_N_PROBES = 64
# A mode that is this many times slower than LQR's closed loop is treated as an integrator.
_MAX_SLOWDOWN = 1e4


@dataclass(frozen=True, eq=False)
class Scales:
    lqr: Lqr
    actuator: Actuator
    running_cost: Cost
    constraints: Constraints | None
    domain: Box
    parameters: Box | None
    sample_time: float | None
    is_economic: bool

    def distance(self, X: Array) -> Array:
        """Return how far each state is from xₑ, in half-widths of the domain: (N,)."""
        return np.abs(self.lqr.set_point.offset(X) / self.domain.scale).max(axis=-1)

    @cached_property
    def time_constant(self) -> float:
        """The time constant of the slowest mode under LQR, and at least one sample time."""
        return max(self.sample_time or 0.0, self.lqr.time_constant) * self.slowdown

    @cached_property
    def slowdown(self) -> float:
        """The factor by which the closed loop slows when inputs with uₑ at a limit saturate."""
        lqr, is_free = self.lqr.nominal, self.actuator.is_free(self.lqr.set_point.control)
        if is_free.all():
            return 1.0
        pole = slowest_real_pole(lqr.A - lqr.B[:, is_free] @ lqr.gain[is_free])
        ratio = -1 / (pole * lqr.time_constant) if pole < 0 else 1.0
        return max(1.0, ratio) if ratio < _MAX_SLOWDOWN else 1.0

    @cached_property
    def allowed_inputs(self) -> Box:
        """The inputs that bounds or constraints allow, however the user has written the limits."""
        if self.constraints is not None:
            return self.constraints.allowed_inputs
        unbounded = np.full(len(self.lqr.set_point.control), np.inf)
        return self.actuator.limits or Box(-unbounded, unbounded)

    @cached_property
    def may_swing(self) -> bool:
        """Whether there are angles under limited inputs, which may have to be swung up."""
        return bool(self.lqr.set_point.periodic and np.isfinite(self.allowed_inputs.sides).any())

    @cached_property
    def input_scale(self) -> Array:
        """The scale of each input: the size that costs as much as LQR's input over the domain."""
        weights = np.diag(self.lqr.nominal.R)
        across = np.linalg.norm(self.lqr.nominal.gain * self.domain.scale, axis=1)
        sizes = np.sqrt((weights @ across**2 / len(weights) or 1.0) / weights)
        allowed = self.allowed_inputs.scale
        # Under an economic cost, LQR hardly moves an input that is best left on its limit.
        return np.where(
            self.is_economic & np.isfinite(allowed), allowed, np.minimum(sizes, allowed)
        )

    @cached_property
    def typical_cost(self) -> float:
        """LQR's cost-to-go from the edge of the domain, summed over the axes."""
        return np.abs(np.diag(self.lqr.nominal.P)) @ self.domain.scale**2

    @cached_property
    def typical_running_cost(self) -> float:
        """The mean running cost over the domain, under LQR's clipped input."""
        X = self.domain.joined(self.parameters).probes(_N_PROBES)
        U = np.clip(self.lqr.control(X), *self.allowed_inputs.sides)
        mean = np.nanmean(np.abs(or_nan(self.running_cost, (), X, U)))
        return float(np.fmax(mean, 0.1 * self.typical_cost / self.time_constant)) or 1.0
