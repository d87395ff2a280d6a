"""The regressors that take part: the learner, and LQR in the same form."""

import math
import time
from typing import NamedTuple

import numpy as np
from sklearn.base import clone
from skorch.callbacks import Callback

from .._system.gradient_control import require_gradient_control
from .._utils import Array
from .._utils.deadline import tick
from ..estimators import FeedbackRegressor
from ..estimators._architectures import KINDS
from ..estimators._architectures.optimal.feedback import OptimalFeedback
from ..estimators._base import parameters_of, regressor_of, restore, target_of
from ..estimators._labels.samples import Samples
from ..estimators._model import Model, Shapes
from ..estimators._settings import resolve_settings
from ..estimators._targets import CONTROL
from ..estimators._training.net import GradientNet, StopTraining
from ..pipeline._pipeline import Learner, check_learner
from ..problems._problem import ControlProblem, system_of
from ..runtime._output_stage import OutputStage
from ._options import LearnerOptions

_LEARNING_RATE, _MAX_EPOCHS = 3e-2, 150
# Each input adds a row of slopes to a sample, so more inputs get smaller batches.
_LARGEST_BATCH, _SMALLEST_BATCH = 512, 128


class Size(NamedTuple):
    """A default network, and the steps of each of its fits."""

    n_layers: int
    width: int
    n_steps: int
    mu_gradient: float = 1.0


# Depth makes the jumps that laws of few states have: two layers of as many weights leave the
# limited Van der Pol with four times the mean excess cost. Many states need the width.
MAX_STATES_FOR_DEPTH = 16
_DEEP, _WIDE = (Size(2, 16, 400), Size(4, 48, 900)), (Size(2, 24, 300), Size(2, 96, 600))


def default_sizes(problem: ControlProblem, options: LearnerOptions) -> tuple[Size, ...]:
    small, large = _DEEP if problem.n_states <= MAX_STATES_FOR_DEPTH else _WIDE
    if problem.n_states < options.min_states_for_gradients:
        large = large._replace(mu_gradient=0.0)
    return (small, large) if options.tries_small_network else (large,)


def default_learner(problem: ControlProblem, size: Size, seed: int) -> FeedbackRegressor:
    return FeedbackRegressor(
        problem,
        architecture="optimal",
        n_layers=size.n_layers,
        width=size.width,
        optimizer="soap",
        batch_size=_batch_size(problem),
        learning_rate=_LEARNING_RATE,
        validation_fraction=None,
        mu_gradient=size.mu_gradient,
        warm_start=True,
        random_state=seed,
    )


def own_learner(problem: ControlProblem, estimator: Learner, seed: int) -> Learner:
    """Return an unfitted copy of the user's estimator, completed."""
    check_learner(estimator)
    learner = clone(estimator)
    regressor = regressor_of(learner)
    if regressor.problem is not None and regressor.problem != problem:
        raise ValueError(
            f"estimator was made for {regressor.problem!r}, which differs from the problem "
            "passed to learn_controller. Give the estimator the same problem, or problem=None."
        )
    if target_of(regressor).control_needs_gradient:
        require_gradient_control(system_of(problem))
    regressor.problem = problem
    if regressor.random_state is None:
        regressor.random_state = seed
    return learner


def default_epochs(problem: ControlProblem, n_steps: float, n_rows: int) -> int:
    return min(math.ceil(n_steps / math.ceil(n_rows / _batch_size(problem))), _MAX_EPOCHS)


def _batch_size(problem: ControlProblem) -> int:
    return max(_LARGEST_BATCH // math.ceil(math.sqrt(problem.n_controls)), _SMALLEST_BATCH)


def fit_within(learner: Learner, data: tuple[Array, Array, Array, Array], seconds: float) -> None:
    """Fit to X, y, grad_y and weights, and stop after the batch in which the time is up."""
    regressor = regressor_of(learner)
    own_callbacks, stopper = regressor.callbacks, _StopAt(time.monotonic() + seconds)
    regressor.callbacks = [*(own_callbacks or []), stopper]
    try:
        learner.fit(*data)
    finally:
        regressor.callbacks = own_callbacks


class _StopAt(Callback):
    def __init__(self, deadline: float) -> None:
        self.deadline = deadline

    def on_batch_end(self, net: GradientNet, **kwargs: object) -> None:
        if time.monotonic() > self.deadline:
            raise StopTraining
        tick()


def lqr_model(problem: ControlProblem) -> FeedbackRegressor:
    """Return LQR as a fitted regressor: an untrained correction to it is zero."""
    system, kind = system_of(problem), KINDS["optimal"]
    regressor = FeedbackRegressor(
        problem, architecture=kind.name, n_layers=1, width=1, random_state=0
    )
    settings = resolve_settings(parameters_of(regressor), kind, n_samples=1)
    X = system.row_box.probes(8)
    samples = Samples(
        X=system.layout.with_window(X),
        y=OutputStage.of(system)(X, system.lqr.control(X)),
        grad=None,
        weight=None,
    )
    # Under input limits the kind would choose the bounded linear term, which is not LQR's.
    architecture, network = OptimalFeedback.design(
        samples, system, settings.blueprint, np.random.default_rng(0)
    )
    model = Model(
        architecture=architecture,
        network=network,
        system=system,
        target=CONTROL,
        shapes=Shapes(y=(system.n_controls,), gradient=(system.n_controls, system.n_states)),
        structure=settings.structure,
        split_seed=0,
    )
    regressor.n_features_in_ = system.layout.n_features
    restore(regressor, model, history=[])
    return regressor
