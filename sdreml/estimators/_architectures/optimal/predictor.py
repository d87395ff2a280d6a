"""The feedback variant for a delay of several samples: u = κ(ẑ).

The model predicts the row ẑ at the time when u takes effect, and κ is one of the other variants, on
the reduced problem. So the network is no larger than without the delay.
"""

from dataclasses import dataclass

import numpy as np

from ...._system import System
from ...._system.sampled.delay import LongDelay
from ...._utils import Array
from ....runtime._context import linear_law
from ....runtime._delay import after_prediction, predictor_graph
from ....runtime._law import Law
from ..._labels.samples import Samples
from .._interface import Architecture, Encoded
from .._network import Network


def predictable_delay(system: System) -> LongDelay | None:
    """Return the system's long delay, if a law can hold the model and the set-point as graphs."""
    if predictor_graph(system) is None:
        return None
    reads_set_point = linear_law(system.unsampled, np.ones_like(system.unsampled.lqr.nominal.gain))
    return None if reads_set_point.computed_inputs else LongDelay.of(system)


def on_reduced_problem(delay: LongDelay, samples: Samples) -> Samples:
    """Predict each row. By the chain rule grad = ĝ·∂ẑ/∂z, which gives the reduced gradient ĝ."""
    grad, scale = samples.grad, delay.system.domain.scale
    if grad is not None:
        jacobian, _ = delay.slopes(samples.X)
        units = delay.reduced.domain.scale
        grad = (
            (grad * scale) @ np.linalg.pinv(jacobian * scale / units[:, None], rcond=1e-7) / units
        )
    return samples._replace(X=_predicted(delay, samples.X), grad=grad)


@dataclass(frozen=True)
class PredictorFeedback(Architecture[Network]):
    delay: LongDelay
    inner: Architecture

    def encode(self, samples: Samples) -> Encoded:
        return self.inner.encode(on_reduced_problem(self.delay, samples))

    def outputs(self, network: Network, X: Array) -> Array:
        return self.inner.outputs(network, _predicted(self.delay, X))

    def gradients(self, network: Network, X: Array) -> Array:
        return self.inner.gradients(network, _predicted(self.delay, X)) @ self.delay.slopes(X)[0]

    def write_readout(self, law: Law, network: Network, mix: Array) -> int:
        return self.inner.write_readout(after_prediction(law, self.delay), network, mix)


def _predicted(delay: LongDelay, X: Array) -> Array:
    return delay.reduced.set_point.canonical(delay.predict(X).rows)
