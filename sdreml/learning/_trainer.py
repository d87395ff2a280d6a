"""What is fitted in each round: the user's estimator, or a small network and then a larger one."""

import copy
import time
from typing import Protocol

from .._utils import Array
from .._utils.deadline import seconds_left
from ..pipeline._pipeline import Learner
from ..problems import ControlProblem
from ._models import Size, default_epochs, default_learner, default_sizes, fit_within, own_learner
from ._options import LearnerOptions

Data = tuple[Array, Array, Array, Array]
# Of the time left. A fit is planned for the first fraction, and stopped at the second.
_PLANNED_FRACTION, _MAX_FRACTION = 0.4, 0.6
# A first guess at the time of one step of training.
_SECONDS_A_STEP = 5e-3


class Trainer(Protocol):
    learner: Learner

    def fit(self, data: Data) -> Learner:
        """Return a fitted model that later fits do not change."""


class GivenTrainer:
    def __init__(self, problem: ControlProblem, estimator: Learner, seed: int) -> None:
        self.learner = own_learner(problem, estimator, seed)

    def fit(self, data: Data) -> Learner:
        fit_within(self.learner, data, _MAX_FRACTION * seconds_left())
        return copy.deepcopy(self.learner)


class DefaultTrainer:
    """Fits each size of network once, and then goes on training the last."""

    def __init__(self, problem: ControlProblem, sizes: tuple[Size, ...], seed: int) -> None:
        self._problem, self._sizes, self._seed = problem, sizes, seed
        self.learner: Learner = default_learner(problem, sizes[0], seed)
        self._seconds_a_step, self._n_fits = _SECONDS_A_STEP, 0

    def fit(self, data: Data) -> Learner:
        size = self._sizes[min(self._n_fits, len(self._sizes) - 1)]
        if 0 < self._n_fits < len(self._sizes):
            self.learner = default_learner(self._problem, size, self._seed)
        # A short schedule that runs to its end does far better than a long one that is cut.
        affordable = _PLANNED_FRACTION * seconds_left() / self._seconds_a_step
        n_steps, began = max(1.0, min(size.n_steps, affordable)), time.monotonic()
        self._n_fits += 1
        self.learner.set_params(epochs=default_epochs(self._problem, n_steps, n_rows=len(data[0])))
        fit_within(self.learner, data, _MAX_FRACTION * seconds_left())
        self._seconds_a_step = (time.monotonic() - began) / n_steps
        return copy.deepcopy(self.learner).set_params(warm_start=False)


def trainer_for(
    problem: ControlProblem, estimator: Learner | None, options: LearnerOptions, seed: int
) -> Trainer:
    if estimator is not None:
        return GivenTrainer(problem, estimator, seed)
    return DefaultTrainer(problem, default_sizes(problem, options), seed)
