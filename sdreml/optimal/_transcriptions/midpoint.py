"""The implicit midpoint rule, with one input a step:

    zₖ = (xₖ + xₖ₊₁)/2,    cₖ = hₖF(zₖ, uₖ) − (xₖ₊₁ − xₖ),    ℓₖ = hₖℓ(zₖ, uₖ).

The rule is stable for stiff systems. For a linear one it has LQR's cost-to-go whatever the steps
are, so the error comes from the nonlinearity alone, and the tail can take long steps.
"""

from dataclasses import replace

import numpy as np

from ..._utils import Array, or_nan
from ..._utils.linalg import diagonal, invert_in_place, small_matvec, transposed_copy
from .._path import Batch, Nodes, Path, Solved, flat, interpolate
from .._riccati_pass import Policy, Stages
from . import hamiltonian, mesh
from .interface import Curvature, Steps, Transcription


class Midpoint(Transcription):
    order = 2

    def defects_and_costs(self, steps: Steps) -> tuple[Array, Array]:
        system, n, Z = self.system, self.system.n_states, (steps.start + steps.end) / 2
        rates = or_nan(system.dynamics.rates, (n,), Z, steps.u)
        defects = steps.h[:, None] * rates - (steps.end - steps.start)[:, :n]
        return defects, steps.h * or_nan(system.running_cost, (), Z, steps.u)

    def multipliers(self, costate: Array, h: Array) -> Array:
        return (costate[:-1] + costate[1:]) / 2

    def stages(self, steps: Steps, curvature: Curvature) -> Stages:
        system, dynamics, cost = self.system, self.system.dynamics, self.system.running_cost
        n, m = system.n_states, system.n_controls
        size, Z, U, half = m + n + 1, (steps.start + steps.end) / 2, steps.u, steps.h[:, None] / 2

        # From z = x + (h/2)F(z, u): (I − (h/2)F_x)·δz = (h/2)F_u·δu + δx + defect.
        implicit = -half[..., None] * or_nan(dynamics.state_jacobian, (n, n), Z, U)
        diagonal(implicit)[:] += 1
        inverse = invert_in_place(implicit)
        defect = half * or_nan(dynamics.rates, (n,), Z, U) - (Z - steps.start)[:, :n]
        # G maps w to (δu, δz, 1).
        G = np.zeros((len(Z), size, size))
        diagonal(G)[:] = 1
        G[:, m:-1, :m] = inverse @ (half[..., None] * or_nan(dynamics.input_jacobian, (n, m), Z, U))
        G[:, m:-1, m:-1] = inverse
        G[:, m:-1, -1] = small_matvec(inverse, defect)

        # The step's cost, in (δu, δz, 1).
        H = np.zeros_like(G)
        H[:, :-1, :-1] = hamiltonian.model_hessian(system, Z, U, curvature) / 2
        H[:, :-1, -1] = H[:, -1, :-1] = or_nan(cost.gradient, (m + n,), Z, U) / 2
        H *= steps.h[:, None, None]
        # The next state is 2z − x.
        transition = 2 * G[:, m:] - np.eye(n + 1, size, k=m)
        return Stages(cost=transposed_copy(G) @ (H @ G), transition=transition)

    def remesh(self, paths: list[Path], spacing: float) -> list[Path]:
        return mesh.remesh(self.system, paths, spacing)

    def bisect(self, path: Path) -> Path:
        return mesh.bisect(path)

    def nodes(self, solved: list[Solved]) -> list[Nodes]:
        times = [own.path.t for own in solved]
        nearby = [interpolate(t, (t[:-1] + t[1:]) / 2, own.path.u) for t, own in zip(times, solved)]
        X, costate = (
            np.vstack([own.path.x for own in solved]),
            np.vstack([own.costate for own in solved]),
        )
        inputs = self.inputs_at(X, costate, np.vstack(nearby))
        each = np.split(inputs, np.cumsum([len(t) for t in times])[:-1])
        return [
            Nodes(t, own.path.x, u, own.value, own.costate, is_trusted=np.ones(len(t), bool))
            for t, u, own in zip(times, each, solved)
        ]

    def solved_of(self, nodes: Nodes) -> Solved:
        path = Path(h=np.diff(nodes.t), x=nodes.x, u=(nodes.u[:-1] + nodes.u[1:]) / 2)
        return Solved(path, nodes.value, nodes.costate)

    def inputs_at(self, X: Array, costate: Array, nearby: Array) -> Array:
        """Return the optimal inputs at points of a path, given its own inputs `nearby`."""
        return hamiltonian.best_inputs(self.system, X, costate, nearby)

    def input_jacobian(
        self, policy: Policy, batch: Batch, at: tuple[Array, Array], U: Array, costate: Array
    ) -> Array:
        assert policy.hessian is not None
        return hamiltonian.best_input_jacobian(
            self.system, batch.x[at], U, costate, policy.hessian[at]
        )

    def tracking_law(self, batch: Batch) -> tuple[Array, Array]:
        """Gauss–Newton's gains, since they stabilise whether the path is optimal or not."""
        policy = self.subproblem(batch, keep_hessian=True)
        assert policy.hessian is not None
        # A node's input lies between those of its two steps, nearer to the shorter one's.
        h = np.pad(batch.h, ((1, 1), (0, 0)))[..., None]
        u = np.concatenate([batch.u[:1], batch.u, batch.u[-1:]])
        share = h[:-1] / (h[:-1] + h[1:] + 1e-300)
        inputs = u[:-1] + share * (u[1:] - u[:-1])
        X, U, costate = flat(batch.x), flat(inputs), flat(policy.costate)
        # Beside a limit the law aims beyond it, so that it leaves the limit at the right time.
        unlimited = replace(self.system, limits=None)
        is_held = flat(~(self.system.is_free(u[:-1]) & self.system.is_free(u[1:])))
        gains = hamiltonian.best_input_jacobian(unlimited, X, U, 0 * costate, flat(policy.hessian))
        U = U + is_held * hamiltonian.convex_step(unlimited, X, U, costate)
        return U.reshape(inputs.shape), np.nan_to_num(gains).reshape(*inputs.shape, -1)
