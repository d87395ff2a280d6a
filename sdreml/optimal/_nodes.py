"""What a path says at its nodes: the cost-to-go, the input, and their derivatives."""

from collections.abc import Iterator

import numpy as np

from .._loops.outcome import Loop
from .._utils import Array
from ._path import Batch, Nodes, Path, interpolate, similar_lengths
from ._refine import Refined
from ._transcriptions import Transcription
from ._transcriptions.interface import Curvature

# A loop's derivatives count where a step of SQP would save less than this share of its cost-to-go.
# Their relative error is about the root of that.
_TRUSTED_EXCESS = 1e-3


def of_optima(transcription: Transcription, optima: list[Refined]) -> list[Nodes]:
    if not optima:
        return []
    times = [optimum.path.t for optimum in optima]
    nearby = [interpolate(t, (t[:-1] + t[1:]) / 2, o.path.u) for t, o in zip(times, optima)]
    X, costate = np.vstack([o.path.x for o in optima]), np.vstack([o.costate for o in optima])
    inputs = transcription.inputs_at(X, costate, np.vstack(nearby))
    each = np.split(inputs, np.cumsum([len(t) for t in times])[:-1])
    return [
        Nodes(t, o.path.x, u, o.value, o.costate, is_trusted=np.ones(len(t), bool))
        for t, u, o in zip(times, each, optima)
    ]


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
    paths = [Path(h=np.diff(s.t), x=s.x, u=(s.u[:-1] + s.u[1:]) / 2) for s in solved]
    results: dict[int, tuple[Array, Array]] = {}
    for members, batch in _batches(paths):
        steps = np.arange(len(batch.x))
        costate = np.stack([solved[i].costate.take(steps, 0, mode="clip") for i in members], axis=1)
        newton = Curvature.plain(transcription.multipliers(costate))
        policy = transcription.at_level(1).subproblem(batch, newton, keep_hessian=True)

        counts = [len(rows[i]) for i in members]
        at = np.concatenate([rows[i] for i in members]), np.repeat(np.arange(len(batch)), counts)
        U = np.concatenate([solved[i].u[rows[i]] for i in members])
        jacobians = transcription.input_jacobian(policy, at, batch.x[at], U, costate[at])
        is_trusted = np.concatenate([solved[i].is_trusted[rows[i]] for i in members])
        is_trusted &= np.isfinite(jacobians.sum(axis=(1, 2)) + policy.reduction_to_go[at])
        if not is_trusted.all():
            gains = (
                transcription.tracking_law(batch)[1][at]
                * transcription.system.is_free(U)[..., None]
            )
            jacobians[~is_trusted] = gains[~is_trusted]
        cuts = np.cumsum(counts)[:-1]
        results |= dict(zip(members, zip(np.split(jacobians, cuts), np.split(is_trusted, cuts))))
    return [results[i] for i in range(len(solved))]


def _batches(paths: list[Path]) -> Iterator[tuple[Array, Batch]]:
    return ((members, Batch.of([paths[i] for i in members])) for members in similar_lengths(paths))
