"""``architecture="optimal"``: a smooth correction to LQR, for labels with true derivatives."""

import numpy as np

from ...._system import System
from ....datasets._optimal import ROWS_PER_TRAJECTORY
from ..._labels.consistency import coordinate_faults
from ..._labels.origin import are_sdre_labels
from ..._labels.samples import Samples
from ..._targets import Target
from .._interface import Architecture, ArchitectureKind, Blueprint
from .._network import Network
from .bounded import BoundedFeedback
from .feedback import OptimalFeedback
from .predictor import PredictorFeedback, on_reduced_problem, predictable_delay
from .value import OptimalValue


def _variant(system: System, target: Target) -> type[OptimalValue] | type[OptimalFeedback]:
    if target.control_needs_gradient:
        return OptimalValue
    has_limits = np.isfinite(system.scales.allowed_inputs.scale).any()
    return BoundedFeedback if has_limits else OptimalFeedback


class OptimalKind(ArchitectureKind):
    name = "optimal"
    needs_problem = True
    precedence = 2
    max_learning_rate = 1e-2
    n_steps = 2000
    max_batch_size = 256
    rows_per_group = ROWS_PER_TRAJECTORY
    # The optimal law can be discontinuous. With squared errors, rows near a jump would dominate.
    criterion_options = {"absolute_from": 0.05}

    def suits(self, samples: Samples, system: System, target: Target) -> bool:
        return not are_sdre_labels(samples, system, target)

    def label_faults(self, samples: Samples, system: System | None, target: Target) -> list[str]:
        assert system is not None
        return coordinate_faults(samples, system)

    def design(
        self,
        samples: Samples,
        system: System | None,
        target: Target,
        blueprint: Blueprint,
        rng: np.random.Generator,
    ) -> tuple[Architecture, Network]:
        assert system is not None
        if target.control_needs_gradient and system.layout.n_preview:
            raise ValueError(
                'architecture="optimal" makes V zero at the set-point, but with preview a change '
                'of p to come has a cost there too. Use architecture="mlp", or a FeedbackRegressor.'
            )
        if target.control_needs_gradient or (delay := predictable_delay(system)) is None:
            return _variant(system, target).design(samples, system, blueprint, rng)
        reduced = on_reduced_problem(delay, samples)
        inner, network = _variant(system, target).design(reduced, delay.reduced, blueprint, rng)
        return PredictorFeedback(delay, inner), network


KIND = OptimalKind()
