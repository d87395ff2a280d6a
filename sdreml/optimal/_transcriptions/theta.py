"""One-point rules, with one input a step. For a share θ of the way along the step,

zₖ = xₖ + θ(xₖ₊₁ − xₖ),    cₖ = hₖF(zₖ, uₖ) − (xₖ₊₁ − xₖ),    ℓₖ = hₖℓ(zₖ, uₖ).
"""

from abc import abstractmethod

import numpy as np

from ..._utils import Array, or_nan
from ..._utils.linalg import diagonal, invert_implicit, small_matvec, transposed_copy
from .._riccati_pass import Stages
from . import hamiltonian
from .interface import Curvature, Steps, Transcription


class ThetaRule(Transcription):
    @abstractmethod
    def shares(self, h: Array) -> Array:
        """Return θ for steps of length h, with a last axis of length one."""

    def defects_and_costs(self, steps: Steps) -> tuple[Array, Array]:
        system, n, Z = self.system, self.system.n_states, self._points(steps)
        rates = or_nan(system.dynamics.rates, (n,), Z, steps.u)
        defects = steps.h[:, None] * rates - (steps.end - steps.start)[:, :n]
        return defects, steps.h * or_nan(system.running_cost, (), Z, steps.u)

    def multipliers(self, costate: Array, h: Array) -> Array:
        return costate[1:] + self.shares(h) * (costate[:-1] - costate[1:])

    def stages(self, steps: Steps, curvature: Curvature) -> Stages:
        system, dynamics, (n, m) = (
            self.system,
            self.system.dynamics,
            self.system.lqr.nominal.B.shape,
        )
        size, Z, U, h = m + n + 1, self._points(steps), steps.u, steps.h[:, None]
        by_state = or_nan(dynamics.state_jacobian, (n, n), Z, U)
        by_input = or_nan(dynamics.input_jacobian, (n, m), Z, U)
        rates, lead = or_nan(dynamics.rates, (n,), Z, U), self.shares(steps.h) * h

        # From z = x + θh·F(z, u): (I − θh·F_x)·δz = θh·F_u·δu + δx + defect.
        implicit = -lead[..., None] * by_state
        diagonal(implicit)[:] += 1
        inverse = invert_implicit(implicit)
        # G maps w to (δu, δz, 1).
        G = np.zeros((len(Z), size, size))
        diagonal(G)[:] = 1
        G[:, m:-1, :m], G[:, m:-1, m:-1] = inverse @ (lead[..., None] * by_input), inverse
        G[:, m:-1, -1] = small_matvec(inverse, lead * rates - (Z - steps.start)[:, :n])

        # The step's cost, in (δu, δz, 1).
        H = np.zeros_like(G)
        H[:, :-1, :-1] = hamiltonian.model_hessian(system, Z, U, curvature)
        H[:, :-1, -1] = H[:, -1, :-1] = or_nan(system.running_cost.gradient, (m + n,), Z, U)
        H *= h[..., None] / 2
        transition = self._transition(steps, G, (by_input, by_state, rates))
        return Stages(cost=transposed_copy(G) @ (H @ G), transition=transition)

    def _points(self, steps: Steps) -> Array:
        return steps.start + self.shares(steps.h) * (steps.end - steps.start)

    def _transition(self, steps: Steps, G: Array, linearization: tuple[Array, ...]) -> Array:
        """The next state is x + h·F(z, u). `linearization` is (F_u, F_x, F) there."""
        n, m = self.system.lqr.nominal.B.shape
        transition = np.tile(np.eye(n + 1, m + n + 1, k=m), (len(G), 1, 1))
        transition[:, :n] += steps.h[:, None, None] * np.dstack(linearization) @ G
        transition[:, :n, -1] -= (steps.end - steps.start)[:, :n]
        return transition
