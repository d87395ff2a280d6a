"""Estimate how far a law is from optimal, at a small part of the cost of solving."""

import numpy as np

from .._loops.feedback import Feedback
from .._loops.outcome import Loop
from .._system import System
from .._utils import Array, one_blas_thread
from ._options import SolverOptions
from ._transcription import transcribe
from ._transcription.program import FirstIterate

# The mesh monitor in a step, and the iterations. The first few find most of what is to be saved.
_SPACING, _OPTIONS = 0.6, SolverOptions(iterations_per_round=6, coarse_tolerance=1e-2)


def rough_excess(system: System, law: Feedback, loops: list[Loop], margins: Array) -> Array:
    """Return ∫δuᵀRδu dt along the optimum that is nearest to each closed loop, over its cost.

    δu is the law's error. The result is infinite where the closed loop does not converge.
    """
    excess, transcription = np.full(len(loops), np.inf), transcribe(system, _OPTIONS, margins)
    with np.errstate(all="ignore"), one_blas_thread():
        settled = np.flatnonzero([loop.cost < np.inf for loop in loops])
        paths = transcription.remesh([loops[i].path for i in settled], _SPACING)
        if results := transcription.coarse_program().solve([FirstIterate(path) for path in paths]):
            X = np.vstack([transcription.points(own.path) for own in results])
            errors = law.control_or_nan(X) - np.vstack([own.path.u for own in results])
            losses = ((errors @ system.lqr.nominal.R) * errors).sum(axis=1)
            each = np.split(losses, np.cumsum([len(own.path.h) for own in results])[:-1])
            excess[settled] = [
                own.path.h @ loss / abs(own.cost) for own, loss in zip(results, each)
            ]
    return np.nan_to_num(excess, nan=0.0, posinf=np.inf)
