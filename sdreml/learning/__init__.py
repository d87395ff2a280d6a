"""Learn a controller for a problem, and evaluate its closed loop, in one call."""

from ._learn import learn_controller
from ._result import LearningResult

__all__ = ["LearningResult", "learn_controller"]
