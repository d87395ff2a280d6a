"""What a path says at its nodes: the cost-to-go, the input, and their derivatives."""

from collections.abc import Iterator

import numpy as np

from .._loops.outcome import Loop
from .._utils import Array
from ._path import Batch, Nodes, Path, Solved, similar_lengths
from ._refine import Refined
from ._transcriptions import Transcription
from ._transcriptions.interface import Curvature

# A loop's derivatives count where a step of SQP would save less than this share of its cost-to-go.
# Their relative error is about the root of that.
_TRUSTED_EXCESS = 1e-3


def of_optima(transcription: Transcription, optima: list[Refined]) -> list[Nodes]:
    return transcription.nodes([Solved(*optimum[:3]) for optimum in optima]) if optima else []


def of_loops(transcription: Transcription, loops: list[Loop]) -> list[Nodes]:
    """The costate is that of the better path which one step of SQP foresees."""
    nodes: dict[int, Nodes] = {}
    for members, batch in _batches([loop.path for loop in loops]):
        policy = transcription.subproblem(batch)
        for member, i in enumerate(members):
            path, inputs, to_go, _ = loops[i]
            own = slice(len(to_go)), member
            is_trusted = np.abs(policy.reduction_to_go[own]) <= _TRUSTED_EXCESS * np.abs(to_go)
            costate = np.nan_to_num(policy.costate[own])
            nodes[i] = Nodes(path.t, path.x, inputs, to_go, costate, is_trusted, is_converged=False)
    return [nodes[i] for i in range(len(loops))]


def input_jacobians(
    transcription: Transcription, solved: list[Nodes], rows: list[Array]
) -> list[tuple[Array, Array]]:
    """Return ∂u/∂x, (len(rows), m, n), at the chosen rows of each trajectory, and which count.

    ∂²V/∂x² comes from one backward pass that counts the curvature of the dynamics. Where that has
    no minimum, or the trajectory is not trusted, Gauss–Newton's gain stands in.
    """
    paths, _, costates = zip(*map(transcription.solved_of, solved)) if solved else ((), (), ())
    results: dict[int, tuple[Array, Array]] = {}
    for members, batch in _batches(list(paths)):
        costate = batch.stacked([costates[i] for i in members])
        newton = Curvature.plain(transcription.multipliers(costate, batch.h))
        policy = transcription.at_level(1).subproblem(batch, newton)

        counts = [len(rows[i]) for i in members]
        at = np.concatenate([rows[i] for i in members]), np.repeat(np.arange(len(batch)), counts)
        U = np.concatenate([solved[i].u[rows[i]] for i in members])
        jacobians = transcription.input_jacobian(policy, batch, at, U, costate[at])
        is_trusted = np.concatenate([solved[i].is_trusted[rows[i]] for i in members])
        is_trusted &= np.isfinite(jacobians.sum(axis=(1, 2)) + policy.reduction_to_go[at])
        if not is_trusted.all():
            gains = (
                transcription.tracking_law(batch)[1][at]
                * transcription.system.actuator.is_free(U)[..., None]
            )
            jacobians[~is_trusted] = gains[~is_trusted]
        cuts = np.cumsum(counts)[:-1]
        results |= dict(zip(members, zip(np.split(jacobians, cuts), np.split(is_trusted, cuts))))
    return [results[i] for i in range(len(solved))]


def _batches(paths: list[Path]) -> Iterator[tuple[Array, Batch]]:
    return ((members, Batch.of([paths[i] for i in members])) for members in similar_lengths(paths))
