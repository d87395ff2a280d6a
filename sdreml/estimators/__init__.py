"""The two regressors, and the criterion that they train with."""

from ._criterion import GradientAugmentedLoss
from ._regressors import FeedbackRegressor, ValueFunctionRegressor

__all__ = ["FeedbackRegressor", "GradientAugmentedLoss", "ValueFunctionRegressor"]
