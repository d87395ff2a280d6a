"""The implicit midpoint rule: θ = ½.

The rule is stable for stiff systems. For a linear one it has LQR's cost-to-go whatever the steps
are, so the error comes from the nonlinearity alone, and the tail can take long steps.
"""

from dataclasses import replace

import numpy as np

from ..._utils import Array
from .._path import Batch, Nodes, Path, Solved, flat, interpolate
from .._riccati_pass import Policy
from . import hamiltonian, mesh
from .interface import Steps
from .theta import ThetaRule


class Midpoint(ThetaRule):
    order = 2

    def shares(self, h: Array) -> Array:
        return np.full((*h.shape, 1), 0.5)

    def _transition(self, steps: Steps, G: Array, linearization: tuple[Array, ...]) -> Array:
        """The next state is 2z − x, which saves a product."""
        n, m = self.system.lqr.B.shape
        return 2 * G[:, m:] - np.eye(n + 1, m + n + 1, k=m)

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
