"""The two regressors, and the criterion that they train with."""

from ._regressors import FeedbackRegressor, ValueFunctionRegressor
from ._training.criterion import GradientAugmentedLoss

__all__ = ["FeedbackRegressor", "GradientAugmentedLoss", "ValueFunctionRegressor"]
