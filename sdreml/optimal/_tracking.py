"""Find what a path really costs: follow it in simulation, with the gains of its own subproblem."""

import numpy as np

from .._loops.feedback import LinearFeedback
from .._loops.outcome import Loop
from .._loops.timing import Drive, Inputs
from .._system import System
from .._utils import Array, small_matvec
from ._guesses import simulate_home
from ._path import Batch, Path, similar_lengths
from ._sqp import descend
from ._transcriptions import Transcription, transcribe
from ._variants import has_hard_constraints, softened

# In units of each constraint's range.
_MARGIN = 1.2e-3


def track(transcription: Transcription, paths: list[Path]) -> list[Loop]:
    system, loops = transcription.system, dict[int, Loop]()
    if has_hard_constraints(system):
        # A path that rides its limits would be followed across them.
        transcription = transcribe(softened(system, _MARGIN))
        weights = np.ones(len(paths))
        paths = [
            own.path
            for own in descend(transcription, paths, weights, tolerance=1e-4, most_iterations=30)
        ]
    for members in similar_lengths(paths):
        batch = Batch.of([paths[i] for i in members])
        inputs = _TrackingInputs(system, batch, *transcription.tracking_law(batch))
        loops |= dict(zip(members, simulate_home(system, inputs, batch.x[0])))
    return [loops[i] for i in range(len(paths))]


class _TrackingInputs(Inputs):
    """u = ū(t) + K(t)·(x − x̄(t)), each linear between the nodes; and LQR after the last."""

    def __init__(self, system: System, batch: Batch, inputs: Array, gains: Array) -> None:
        self._system, self._lqr = system, LinearFeedback(system)
        self._times = np.vstack([np.zeros(len(batch)), np.cumsum(batch.h, axis=0)])
        self._nodes = inputs, gains, batch.x[..., : system.n_states]

    def drive(self, loops: Array, X: Array, t: Array) -> Drive:
        times, system = self._times[:, loops], self._system
        is_after = t >= times[-1] * (1 - 1e-9)
        k = np.where(is_after, 0, (times[1:] <= t * (1 + 1e-9)).sum(axis=0))
        begins, ends = self._times[k, loops], self._times[k + 1, loops]
        sides = [(part[k, loops], part[k + 1, loops]) for part in self._nodes]

        def with_gain(Y: Array, elapsed: Array | float) -> tuple[Array, Array]:
            along = (t + elapsed - begins) / (ends - begins)
            u, K, x = (((1 - along) * left.T + along * right.T).T for left, right in sides)
            U = self._lqr.output(Y, u + small_matvec(K, Y[:, : system.n_states] - x))
            K = K * system.actuator.is_free(U)[..., None]
            if is_after.any():
                U[is_after], K[is_after] = self._lqr.linearize(Y[is_after])
            return U, K

        U, K = with_gain(X, 0.0)
        longest = np.where(is_after, np.inf, ends - t)
        return Drive(U, K, lambda Y, elapsed: with_gain(Y, elapsed)[0], longest)

    def stepped(self, loops: Array, is_accepted: Array) -> None:
        """The gains are known, so there is nothing to learn from a step."""
