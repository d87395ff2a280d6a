"""Between the trajectories of a problem with a long delay, and those of its reduced problem."""

import numpy as np

from .._loops.outcome import Loop
from .._system import System
from .._system.sampled.delay import LongDelay, Prediction
from .._utils import Array
from ._reporting.interpolation import Reported
from ._result import Result


def committed_peaks(system: System, prediction: Prediction) -> Array:
    """Return the constraint values that the inputs on their way take the state to: (N, c)."""
    if system.constraints is None:
        return prediction.peaks
    return np.where(system.constraints.is_on_input, -np.inf, prediction.peaks)


def reduced_loop(delay: LongDelay, loop: Loop, committed_cost: float) -> Loop:
    """Return a simulation in the reduced problem's rows. Its first cost-to-go is exact."""
    layout, count, (h, X, U) = delay.system.layout, delay.n_samples, loop.path
    # The rows keep their own inputs, and take x and p from so many samples later.
    later = layout.with_signal(X[:-count], X[count:, None, layout.p])
    rows = delay.reduced_rows(later, X[count:, layout.x])
    to_go = np.append(loop.cost - committed_cost, loop.to_go[count + 1 :])
    path = loop.path._replace(h=h[count:], x=rows, u=U[:-count])
    return Loop(path, loop.inputs[:-count], to_go, loop.peak)


def delayed_rows(delay: LongDelay, result: Result, reported: Reported, samples: Array) -> Array:
    """Return the rows, with their windows, at some samples of the reduced problem's solution."""
    layout, origin = delay.system.layout, result.origin
    assert origin is not None
    x = np.vstack([delay.predict(origin[None]).states[0], reported.x[:, layout.x]])
    inputs = np.vstack([origin[layout.previous].reshape(-1, layout.n_controls), reported.u])
    previous = inputs[np.add.outer(samples, np.arange(layout.n_past_inputs))]
    # The prediction needs the p of its own samples, even beyond the window.
    length = max(layout.n_preview, delay.n_samples * layout.has_signal(origin)) + 1
    signal = layout.signal_at(origin, np.add.outer(samples, np.arange(length)))
    return layout.with_signal(np.hstack([x[samples], previous.reshape(len(samples), -1)]), signal)


def with_delay(delay: LongDelay, result: Result, reported: Reported) -> Reported:
    """Return the reduced problem's samples as those of the problem itself."""
    X = delayed_rows(delay, result, reported, np.arange(len(reported.t)))
    jacobian, of_prediction = delay.slopes(X)
    costate = of_prediction + (reported.costate[:, None] @ jacobian)[:, 0]
    return Reported(reported.t, X[:, : delay.system.n_states], reported.u, costate)
