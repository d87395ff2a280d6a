"""Hyperparameter search with Optuna."""

from ._objective import make_objective
from ._tune import TuningResult, tune

__all__ = ["TuningResult", "make_objective", "tune"]
