"""Linear limits g(x) ≤ 0 on which the set-point lies.

Every sublevel set of V reaches beyond such a limit. So the limit becomes a face of the region, and
the proof shows that the closed loop cannot cross it, as with a barrier function: for some α ≥ 0,

    g(later) < α·g(x),    so that    g(x) ≤ 0  ⇒  g(later) < 0.

"Later" is the next state, or any point of the hull of a sample. In continuous time it is x + τẋ,
which gives ġ < 0 on the face. At the set-point g and ġ are both zero, and no enclosure can decide
that. So each face lies a little beyond its limit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._graph.derivatives import jacobian
from ..._graph.program import Program
from ..._system import System
from ..._system.constraints import CONSTRAINT_TOLERANCE
from ..._utils import Array
from .tape import Edge, Slots, Tape

# τ, as a fraction of the closed loop's fastest time scale.
_HORIZON = 1e-2


@dataclass(frozen=True, eq=False)
class Faces:
    """g = normals·x − offsets, for the plant's x."""

    normals: Array
    offsets: Array
    #: τ in continuous time, and otherwise one.
    horizon: float

    @staticmethod
    def are_same(first: Faces | None, second: Faces | None) -> bool:
        if first is None or second is None:
            return first is second
        pairs = (first.normals, second.normals), (first.offsets, second.offsets)
        return all(a.shape == b.shape and np.allclose(a, b, rtol=1e-12, atol=0) for a, b in pairs)

    def are_beyond(self, X: Array) -> Array:
        return np.asarray(
            (X[:, : self.normals.shape[1]] @ self.normals.T > self.offsets).any(axis=1)
        )

    def check(self, tape: Tape, x: Slots, rate: Slots, hull: Slots | None) -> tuple[Array, Array]:
        """Mark the boxes from which no face is crossed, and those that lie wholly beyond one."""
        n = self.normals.shape[1]
        g = tape.linear(x[:n], self.normals, -self.offsets)
        if hull is None:
            both = np.hstack([self.normals, self.horizon * self.normals])
            later = [tape.linear(np.concatenate([x[:n], rate[:n]]), both, -self.offsets)]
        else:
            later = [tape.linear(point, self.normals, -self.offsets) for point in hull]
        is_kept = np.ones(tape.centre.shape[1], bool)
        for values in later:
            # Any α ≥ 0 would do. This one cancels most of the slope.
            along = (tape.slope[values] * tape.slope[g]).sum(axis=1)
            alpha = np.fmax(along / (tape.slope[g] ** 2).sum(axis=1), 0.0)
            centre = tape.centre[values] - alpha * tape.centre[g]
            excess = tape.entrywise(centre, 0.0, [Edge(values, 1.0), Edge(g, -alpha)])
            is_kept &= (np.minimum(tape.range(values)[1], tape.range(excess)[1]) < 0).all(axis=0)
        return is_kept, np.asarray((tape.range(g)[0] > 0).any(axis=0))


def read_faces(system: System) -> tuple[Faces | None, Array]:
    """Return the faces, and mark the constraints that they stand for."""
    plant, m = system.unsampled, system.n_controls
    constraints = plant.constraints
    if constraints is None:
        return None, np.empty(0, bool)
    is_face = (constraints.clearance <= CONSTRAINT_TOLERANCE / 10) & ~constraints.is_mixed
    if not is_face.any() or (graph := plant.functions.normalized_constraints.program) is None:
        return None, np.zeros(len(constraints), bool)
    is_face &= [_is_affine(_outputs(graph, [i])) for i in range(len(is_face))]
    if not is_face.any():
        return None, is_face
    graph, steady = _outputs(graph, np.flatnonzero(is_face).tolist()), plant.functions.equilibrium
    slopes = Program.record(lambda w: jacobian(graph.substitute(w), list(w[m:])), graph.n_inputs)
    normals = slopes(steady[None]).reshape(-1, plant.n_states)
    # The other half of the tolerance covers the rounding of these coefficients.
    offsets = normals @ steady[m:] - graph(steady[None])[0] + CONSTRAINT_TOLERANCE / 2
    horizon = 1.0 if system.plant else float(_HORIZON / np.abs(plant.lqr.nominal.poles).max())
    return Faces(normals, offsets, horizon), is_face


def _outputs(graph: Program, numbers: list[int]) -> Program:
    return Program.record(lambda w: [graph.substitute(w)[i] for i in numbers], graph.n_inputs)


def _is_affine(graph: Program) -> bool:
    """Whether it has only sums, and products and quotients with constants."""
    first, stop = graph.n_inputs, graph.n_inputs + len(graph.constants)
    for op, left, right in zip(graph.ops, graph.left, graph.right):
        is_scaling = op in ("multiply", "divide") and first <= right < stop
        is_scaling |= op == "multiply" and first <= left < stop
        if not (is_scaling or op in ("add", "subtract", "negative")):
            return False
    return True
