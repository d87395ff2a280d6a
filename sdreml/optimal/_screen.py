"""Estimate how far a law is from optimal, at a small part of the cost of solving."""

import numpy as np

from .._loops.feedback import Feedback
from .._system import System
from .._utils import Array, one_blas_thread
from ._guesses import Guess, follow
from ._path import Batch, similar_lengths
from ._transcriptions import transcribe
from ._variants import softened

# A loop of many samples is looked at on a grid with this much of the mesh monitor a step.
_SPACING = 0.6


def rough_excess(system: System, law: Feedback, starts: Array, margins: Array) -> Array:
    """Return the share of each loop's cost that one step of SQP would save; infinite if lost."""
    excess, transcription = np.full(len(starts), np.inf), transcribe(softened(system, margins))
    rough = transcription.for_search()
    with np.errstate(all="ignore"), one_blas_thread():
        loops = follow(system, [Guess(start, law) for start in starts])
        settled = np.flatnonzero([loop.cost < np.inf for loop in loops])
        paths = [loops[i].path for i in settled]
        if system.timing.is_sampled:
            paths = transcription.remesh(paths, _SPACING)
        for members in similar_lengths(paths):
            batch = Batch.of([paths[i] for i in members])
            predicted = rough.subproblem(batch).predicted_reduction
            _, costs = rough.evaluate(batch)
            excess[settled[members]] = np.abs(predicted / costs.sum(axis=0))
    return np.nan_to_num(excess, nan=0.0, posinf=np.inf)
