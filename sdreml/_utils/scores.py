"""The pooled R² score, which the paper uses to measure a fit."""

import numpy as np

from .validation import Array


def pooled_r2(true: Array, predicted: Array, weights: Array | None = None) -> float:
    """Return 1 − Σ‖f − f_θ‖²/Σ‖f − f̄‖², summed over all outputs, constant ones included."""
    true, predicted = true.reshape(len(true), -1), predicted.reshape(len(true), -1)
    if true.shape != predicted.shape:
        raise ValueError(
            f"The labels have {true.shape[1]} numbers per sample, but the model predicts "
            f"{predicted.shape[1]}. Score a model on the kind of label that it was fitted to."
        )
    error = np.average(((true - predicted) ** 2).sum(axis=1), weights=weights)
    mean = np.average(true, axis=0, weights=weights)
    spread = np.average(((true - mean) ** 2).sum(axis=1), weights=weights)
    # For constant labels, such as the gains of a linear problem, the score is either 1 or 0.
    rounding = 1e-20 * (mean**2).sum()
    return float(1 - error / spread) if spread > rounding else float(error <= rounding)
