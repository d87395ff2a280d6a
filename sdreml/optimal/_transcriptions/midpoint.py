"""The implicit midpoint rule: θ = ½.

The rule is stable for stiff systems. For a linear one it has LQR's cost-to-go whatever the steps
are, so the error comes from the nonlinearity alone, and the tail can take long steps.
"""

from dataclasses import replace

import numpy as np

from ..._utils import Array
from .._path import Batch, Iterate, Nodes, Path, Solved, flat, interpolate
from .._riccati_pass import Policy
from .._variants import may_swing
from . import hamiltonian, mesh
from .interface import Steps
from .theta import ThetaRule

# The estimated relative errors that the finer grid may have, of the cost and of the costate at the
# start. Extrapolation then removes nearly all of them.
_COST_ERROR, _COSTATE_ERROR = 2e-3, 2e-2
# The cost of a swing-up hardly depends on the timing of its swings, so that shifts from grid to
# grid, which extrapolation does not foresee. With the usual error, it ends up to 0.5 % too dear.
_COST_ERROR_OF_SWINGS = 6e-4


class Midpoint(ThetaRule):
    def shares(self, h: Array) -> Array:
        return np.full((*h.shape, 1), 0.5)

    def _transition(self, steps: Steps, G: Array, linearization: tuple[Array, ...]) -> Array:
        """The next state is 2z − x, which saves a product."""
        n, m = self.system.lqr.nominal.B.shape
        return 2 * G[:, m:] - np.eye(n + 1, m + n + 1, k=m)

    def remesh(self, paths: list[Path], spacing: float) -> list[Path]:
        return mesh.remesh(self.system, paths, spacing)

    def bisect(self, path: Path) -> Path:
        return mesh.bisect(path)

    def extrapolated(self, coarse: Iterate, fine: Iterate) -> Solved | None:
        """Richardson's estimate: the fine error is a third of the difference."""
        system, scale = self.system, self.system.domain.scale
        cost_error = (coarse.cost - fine.cost) / 3
        costate_error = (coarse.costate[0] - fine.costate[0]) * scale / 3
        costate_size = np.linalg.norm(fine.costate * scale, axis=1).max()
        allowed = _COST_ERROR_OF_SWINGS if may_swing(system) else _COST_ERROR
        if abs(cost_error) > allowed * abs(fine.cost) + 1e-18 * system.scales.typical_cost:
            return None
        if np.linalg.norm(costate_error) > _COSTATE_ERROR * costate_size:
            return None

        def corrected(on_coarse: Array, on_fine: Array) -> Array:
            error = (on_coarse - on_fine[::2]) / 3
            return on_fine - interpolate(fine.path.t, coarse.path.t, error)

        return Solved(
            path=fine.path._replace(x=corrected(coarse.path.x, fine.path.x)),
            value=corrected(coarse.to_go[:, None], fine.to_go[:, None])[:, 0],
            costate=corrected(coarse.costate, fine.costate),
        )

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
        return hamiltonian.best_input_jacobian(
            self.system, batch.x[at], U, costate, 2 * policy.P[at]
        )

    def tracking_law(self, batch: Batch) -> tuple[Array, Array]:
        """Gauss–Newton's gains, since they stabilise whether the path is optimal or not."""
        policy = self.subproblem(batch)
        # A node's input lies between those of its two steps, nearer to the shorter one's.
        h = np.pad(batch.h, ((1, 1), (0, 0)))[..., None]
        u = np.concatenate([batch.u[:1], batch.u, batch.u[-1:]])
        share = h[:-1] / (h[:-1] + h[1:] + 1e-300)
        inputs = u[:-1] + share * (u[1:] - u[:-1])
        X, U, costate = flat(batch.x), flat(inputs), flat(policy.costate)
        # Beside a limit the law aims beyond it, so that it leaves the limit at the right time.
        unlimited = replace(self.system, limits=None)
        is_held = flat(
            ~(self.system.actuator.is_free(u[:-1]) & self.system.actuator.is_free(u[1:]))
        )
        gains = hamiltonian.best_input_jacobian(unlimited, X, U, 0 * costate, 2 * flat(policy.P))
        U = U + is_held * hamiltonian.convex_step(unlimited, X, U, costate)
        return U.reshape(inputs.shape), np.nan_to_num(gains).reshape(*inputs.shape, -1)
