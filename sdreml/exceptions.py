"""The errors and warnings that sdreml raises, for ``except`` clauses and warning filters.

Bad input raises ValueError or TypeError. Training that increases the loss warns with scikit-learn's
``ConvergenceWarning``. Any warning that has no class here is a plain UserWarning.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

__all__ = [
    "ApproximationWarning",
    "LabelWarning",
    "LooksDiscreteWarning",
    "NoOptimumError",
    "NotConvergedWarning",
    "OnlyLQRWarning",
    "ResampledWarning",
    "RiccatiError",
]


class NoOptimumError(ValueError, RuntimeError):
    """No optimal trajectory was found from some initial states.

    The search is local, so a feasible trajectory may still exist.

    Attributes
    ----------
    indices : list of int
        The rows of those initial states.
    """

    indices: list[int]


class RiccatiError(np.linalg.LinAlgError):
    """Some Riccati equations of a stack have no stabilising solution.

    Attributes
    ----------
    indices : list
        The index of every failed equation: an integer, or a tuple if there are several leading
        axes.
    causes : list of str
        The cause for each entry of `indices`.
    """

    def __init__(
        self, message: str, indices: Sequence[Any] = (), causes: Sequence[str] = ()
    ) -> None:
        super().__init__(message)
        self.indices = list(indices)
        self.causes = [str(cause) for cause in causes]


class NotConvergedWarning(UserWarning):
    """Some trajectories reach the set-point, but are not shown to be optimal."""


class OnlyLQRWarning(UserWarning):
    """``learn_controller`` returned LQR, and no learned law."""


class ResampledWarning(UserWarning):
    """Some states could not be labelled, and were replaced by newly sampled states."""


class ApproximationWarning(UserWarning):
    """SDRE solves an approximation of the given problem, such as one without its constraints."""


class LabelWarning(UserWarning):
    """The labels seem inconsistent with the states, or with the problem."""


class LooksDiscreteWarning(UserWarning):
    """A function that was given as ẋ may be the state update of a discrete-time model."""
