"""From a problem to a checked controller in one call."""

from ._learn import learn_controller
from ._result import LearningResult

__all__ = ["LearningResult", "learn_controller"]
