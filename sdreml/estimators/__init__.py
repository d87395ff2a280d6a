"""The two regressors, and their training loss."""

from ._regressors import FeedbackRegressor, ValueFunctionRegressor
from ._training.criterion import GradientAugmentedLoss

__all__ = ["FeedbackRegressor", "GradientAugmentedLoss", "ValueFunctionRegressor"]
