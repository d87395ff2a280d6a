"""What an optimal path says at its nodes: the cost-to-go, the input, and their derivatives."""

import numpy as np

from .._utils import Array
from ._path import Batch, Nodes, Path, interpolate, similar_lengths
from ._refine import Answer
from ._transcriptions import Transcription


def read_nodes(transcription: Transcription, answer: Answer) -> Nodes:
    path = answer.path
    nearby = interpolate(path.t, (path.t[:-1] + path.t[1:]) / 2, path.u)
    inputs = transcription.inputs_at(path.x, answer.costate, nearby)
    return Nodes(t=path.t, x=path.x, u=inputs, value=answer.value, costate=answer.costate)


def input_jacobians(
    transcription: Transcription, solved: list[Nodes], rows: list[Array]
) -> list[Array]:
    """Return ∂u/∂x, (len(rows), m, n), at the chosen rows of each trajectory.

    ∂²V/∂x² comes from one backward pass that counts the curvature of the dynamics.
    """
    paths = [Path(h=np.diff(s.t), x=s.x, u=(s.u[:-1] + s.u[1:]) / 2) for s in solved]
    jacobians: dict[int, Array] = {}
    for members in similar_lengths(paths):
        batch = Batch.of([paths[i] for i in members])
        steps = np.arange(len(batch.x))
        costate = np.stack([solved[i].costate.take(steps, 0, mode="clip") for i in members], axis=1)
        policy = transcription.subproblem(batch, costate=costate, keep_hessian=True)
        for member, i in enumerate(members):
            jacobians[i] = transcription.input_jacobian(solved[i], rows[i], policy, member)
    return [jacobians[i] for i in range(len(solved))]
