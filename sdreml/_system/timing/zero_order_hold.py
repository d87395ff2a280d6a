"""An ODE under a zero-order hold: its input is constant between samples."""

import math
from dataclasses import dataclass

import numpy as np

from ..._utils import Array, transpose
from .sampling import Sampling
from .substeps import Substep, krogstad_step

# The first step is split if h·|λ| exceeds this for the fastest mode, to resolve the transient after
# an input change.
_STIFF = 1.5


@dataclass(frozen=True, eq=False)
class ZeroOrderHold(Sampling):
    """The timing of a sampled ODE. The cost and the constraints also apply between samples."""

    @property
    def cost_interval(self) -> float:
        return 1.0

    def discretize(self, generator: Array, weight: Array, length: float) -> tuple[Array, Array]:
        """Return Φ = exp(M·length) and ∫ΦᵀWΦ dt, by Van Loan's method and repeated doubling.

        Van Loan's method is applied to a short step, since over the whole length it would overflow
        for a stiff M.
        """
        from scipy.linalg import expm

        M, size = generator, generator.shape[1]
        norms = np.abs(M).sum(axis=2).max(axis=1)
        n_doublings = np.ceil(np.log2(np.fmax(1.0, norms * length)))[:, None, None]
        unit = np.abs(weight).max(axis=(1, 2), keepdims=True) + 1e-300
        chain = np.block([[-transpose(M), weight / unit], [0 * M, M]])
        both = expm(chain * length / 2**n_doublings)
        transition = both[:, size:, size:]
        integral = unit * transpose(transition) @ both[:, :size, size:]
        for doubling in range(int(n_doublings.max(initial=0))):
            goes_on = doubling < n_doublings
            integral = integral + goes_on * (transpose(transition) @ integral @ transition)
            transition = np.where(goes_on, transition @ transition, transition)
        return transition, integral

    def substeps(self, L: Array, count: int) -> list[Substep]:
        fastest, steps = np.abs(np.linalg.eigvals(L)).max(), []
        for length, input_age in self.spans:
            n_steps = max(1, math.ceil(count * length / self.period - 1e-9))
            h, n_splits = length / n_steps, 0
            if fastest * h > _STIFF:
                n_splits = math.ceil(math.log2(max(fastest * h * count / _STIFF, 1)))
            graded = [h / 2**n_splits] + [h / 2**k for k in range(n_splits, 0, -1)]
            steps += [krogstad_step(L, short, input_age) for short in graded]
            steps += [krogstad_step(L, h, input_age)] * (n_steps - 1)
        return steps
