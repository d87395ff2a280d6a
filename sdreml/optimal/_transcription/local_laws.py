"""The feedback law that comes with a solution, with which a simulation can follow it.

In step k it is u = uₖ + Kₖ(x − zₖ) + vₖ(t − tₖ), about the step's point, and LQR after the last
step. Kₖ is ∂u/∂z and vₖ is zero, which for a linear system is exactly the optimal law.

Along a state constraint ∂u/∂z has no bound. So up to the last step near one, the law follows the
solution's inputs, and corrects them by the gain at the node, on the distance from the step's
straight line.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._utils import Array, small_matvec
from .._result import Result
from .base import Transcription

# As a fraction of a constraint's range.
_NEAR_LIMIT = 0.02


class LocalLaw(NamedTuple):
    """uₖ, zₖ, Kₖ, vₖ and tₖ, with a row for each of some steps."""

    inputs: Array
    points: Array
    gains: Array
    drifts: Array
    times: Array

    def request(self, X: Array, t: Array) -> Array:
        """Return u before the output stage, for rows of floats or of symbols."""
        offsets = X[:, : self.points.shape[1]] - self.points
        feedback = (self.gains * offsets[:, None]).sum(axis=2)
        return np.asanyarray(self.inputs + feedback + self.drifts * (t - self.times)[:, None])


class LocalLaws(NamedTuple):
    """The steps of several solutions, one after another. Each solution's last step is LQR."""

    steps: LocalLaw
    #: The time at which each step ends, and the first step of each solution.
    ends: Array
    firsts: Array

    @classmethod
    def of(cls, transcription: Transcription, results: list[Result]) -> Self:
        laws = [_law_of(transcription, result) for result in results]
        lengths = np.array([len(law.times) for law in laws])
        return cls(
            steps=LocalLaw._make(map(np.concatenate, zip(*laws))),
            ends=np.concatenate([np.append(result.path.t[1:], np.inf) for result in results]),
            firsts=np.cumsum(lengths) - lengths,
        )


def _law_of(transcription: Transcription, result: Result) -> LocalLaw:
    system, path, n = transcription.system, result.path, transcription.system.n_states
    last, points = path.x[-1], transcription.points(path)
    law = LocalLaw(
        inputs=np.vstack([path.u, system.set_point.control_at(last)]),
        points=np.vstack([points[:, :n], last[:n] - system.set_point.offset(last)]),
        gains=np.concatenate([result.gain, -system.lqr.at(last)[1][None]]),
        drifts=np.zeros((len(path.x), system.n_controls)),
        times=np.append(path.t[:-1] + transcription.theta(path.h) * path.h, 0.0),
    )
    if (constraints := system.constraints) is None or result.violation < -_NEAR_LIMIT:
        return law
    is_near = constraints.normalized(path.x[1:], path.u)[:, ~constraints.is_mixed] > -_NEAR_LIMIT
    held = slice(min(np.nonzero(is_near)[0].max(initial=-2) + 2, len(path.h)))
    rates = (np.diff(path.x[:, :n], axis=0) / path.h[:, None])[held]
    law.gains[held] = result.node_gain[held]
    law.drifts[held] = -small_matvec(law.gains[held], rates)
    if system.timing.shapes_input_changes:
        # The input of a long step is then the mean of a ramp.
        law.drifts[held] += rates[:, system.layout.past_input(age=1)]
    else:
        law.drifts[held] += _limited_slopes(law.times[:-1], path.u)[held]
    return law


def _limited_slopes(t: Array, U: Array) -> Array:
    """The minmod limiter: the smaller slope to a row's neighbours, or zero if the signs differ."""
    slopes = np.pad(np.diff(U, axis=0) / np.diff(t)[:, None], ((1, 1), (0, 0)))
    before, after = slopes[:-1], slopes[1:]
    return np.where(np.abs(before) < np.abs(after), before, after) * (before * after > 0)
