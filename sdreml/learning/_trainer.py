"""What is fitted in each round: the user's estimator, or a network that grows as the check asks."""

import copy
import time
from typing import Protocol

from .._utils import Array
from .._utils.deadline import seconds_left
from ..pipeline._pipeline import Learner
from ..problems import ControlProblem
from ._models import default_epochs, default_learner, default_sizes, fit_within, own_learner

Data = tuple[Array, Array, Array, Array]
# Of the time left. A fit is planned for the first share, and stopped at the second.
_PLANNED_SHARE, _MOST_SHARE = 0.4, 0.6
# Each further fit of a network takes this share more steps, up to so many times those of the first.
_LONGER, _LONGEST = 0.4, 3.0
# A first guess at the time of one step of training.
_SECONDS_A_STEP = 5e-3


class Trainer(Protocol):
    learner: Learner

    def fit(self, data: Data) -> Learner:
        """Return a fitted model that later fits do not change."""

    def grow(self) -> bool:
        """Take a larger network from now on, and say whether there was one."""


class GivenTrainer:
    def __init__(self, problem: ControlProblem, estimator: Learner, seed: int) -> None:
        self.learner = own_learner(problem, estimator, seed)

    def fit(self, data: Data) -> Learner:
        fit_within(self.learner, data, _MOST_SHARE * seconds_left())
        return copy.deepcopy(self.learner)

    def grow(self) -> bool:
        return False


class GrowingTrainer:
    def __init__(self, problem: ControlProblem, seed: int) -> None:
        self._problem, self._seed, self._sizes = problem, seed, list(default_sizes(problem))
        self.learner: Learner = default_learner(problem, self._sizes[0], seed)
        self._seconds_a_step, self._n_fits = _SECONDS_A_STEP, 0

    def fit(self, data: Data) -> Learner:
        # A short schedule that runs to its end does far better than a long one that is cut.
        fitting = _PLANNED_SHARE * seconds_left() / self._seconds_a_step
        wanted = self._sizes[0].n_steps * min(1 + _LONGER * self._n_fits, _LONGEST)
        n_steps, began = max(1.0, min(wanted, fitting)), time.monotonic()
        self._n_fits += 1
        self.learner.set_params(epochs=default_epochs(self._problem, n_steps, n_rows=len(data[0])))
        fit_within(self.learner, data, _MOST_SHARE * seconds_left())
        self._seconds_a_step = (time.monotonic() - began) / n_steps
        return copy.deepcopy(self.learner).set_params(warm_start=False)

    def grow(self) -> bool:
        if len(self._sizes) == 1:
            return False
        del self._sizes[0]
        self._n_fits = 0
        self.learner = default_learner(self._problem, self._sizes[0], self._seed)
        return True
