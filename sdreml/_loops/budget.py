"""The work that one loop may take, so that one which spins, chatters or creeps is given up."""

import numpy as np

from .._utils import Array
from .outcome import Outcome

# A loop is reviewed so many times in its budget.
_N_REVIEWS = 12
# It has come nearer if the least of LQR's cost-to-go has fallen to this share since the last one.
_NEARER = 0.8


class Budget:
    """A loop is given up early if it comes no nearer, and is too slow to reach its deadline."""

    def __init__(self, count: int, most_steps: float) -> None:
        self.most_steps = most_steps
        self.least = np.full(count, np.inf)
        #: The step count, the time and the least cost-to-go at each loop's last review.
        self.reviewed_steps, self.reviewed_time = np.zeros((2, count))
        self.reviewed_least = np.full(count, np.inf)

    def is_spent(self, loops: Array, outcome: Outcome, n_steps: Array, deadline: Array) -> Array:
        is_spent, window = n_steps >= self.most_steps, self.most_steps / _N_REVIEWS
        if n_steps.max(initial=0) < window / 2:
            return is_spent
        self.least[loops] = np.minimum(self.least[loops], outcome.to_go[loops])
        is_due = n_steps - self.reviewed_steps[loops] >= window
        if is_due.any():
            due, t = loops[is_due], outcome.end_time[loops[is_due]]
            steps_needed = window * (deadline[is_due] - t) / (t - self.reviewed_time[due] + 1e-300)
            is_too_slow = n_steps[is_due] + steps_needed > self.most_steps
            is_spent[is_due] |= is_too_slow & (self.least[due] > _NEARER * self.reviewed_least[due])
            self.reviewed_steps[due], self.reviewed_time[due] = n_steps[is_due], t
            self.reviewed_least[due] = self.least[due]
        return is_spent
