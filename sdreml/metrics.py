"""Scorers of the gradient and of the control, for cross-validation and searches.

Each is the paper's pooled ``r² = 1 − Σ‖f − f_θ‖²/Σ‖f − f̄‖²`` on the held-out rows. Call one as
``scorer(estimator, X, y, grad_y=grad_y)``, or pass it as ``scoring=`` with scikit-learn's metadata
routing enabled. It then requests `grad_y` and `sample_weight`.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from ._utils.scores import pooled_r2
from ._utils.validation import Array, as_finite, as_real
from ._utils.wrappers import best_of, transformers
from .estimators._base import count_states, model_of, regressor_of
from .estimators._labels.samples import read_gradient, read_weights, unmasked_rows

__all__ = ["control_r2_scorer", "gradient_r2_scorer"]


class _Scorer:
    """Pooled r², called as ``scorer(estimator, X, y, grad_y=None, sample_weight=None)``."""

    def __init__(self, name: str, compare: Callable[..., tuple[Array, Array]]) -> None:
        self._name, self._compare = name, compare

    def __call__(
        self,
        estimator: BaseEstimator,
        X: ArrayLike,
        y: ArrayLike,
        grad_y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        estimator = best_of(estimator)
        if type(estimator) is Pipeline and not transformers(estimator):
            estimator = estimator[-1]  # no step has changed the coordinates
        if not hasattr(estimator, "predict_gradient"):
            raise TypeError(
                f"{self} needs an sdreml regressor or a gradient pipeline; got "
                f"{type(estimator).__name__}. Build pipelines with make_gradient_pipeline."
            )
        true, predicted = self._compare(estimator, X, y, grad_y)
        weight = read_weights(sample_weight, len(predicted))
        if (counts := unmasked_rows(true)) is not None:
            weight = counts * (1.0 if weight is None else weight)
        return pooled_r2(np.asarray(true), predicted, weight)

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=self._name)
        for name in ("grad_y", "sample_weight"):
            request.score.add_request(param=name, alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        """Return True. scikit-learn calls this on the scorers in a dict when routing is off."""
        return True

    def __repr__(self) -> str:
        return self._name


def _labels(grad_y: ArrayLike | None, count: int, k: int, n: int) -> Array:
    if grad_y is None:
        raise ValueError(
            "This scorer needs grad_y for the rows it scores, and got none. In cross-validation, "
            "call sklearn.set_config(enable_metadata_routing=True) and pass grad_y as a parameter."
        )
    return read_gradient(grad_y, count, k, n).reshape(count, k, n)


def _gradients(
    estimator: BaseEstimator, X: ArrayLike, y: ArrayLike, grad_y: ArrayLike | None
) -> tuple[Array, Array]:
    predicted = estimator.predict_gradient(X)
    predicted = predicted.reshape(len(predicted), -1, count_states(estimator, X))
    return _labels(grad_y, *predicted.shape), predicted


def _controls(
    estimator: BaseEstimator, X: ArrayLike, y: ArrayLike, grad_y: ArrayLike | None
) -> tuple[Array, Array]:
    predicted = estimator.predict_control(X)
    model, states = model_of(regressor_of(estimator)), as_real(X, "X")
    true = model.controls_from(
        states,
        y=lambda: as_finite(y, "y").reshape(len(states), -1),
        grad=lambda: np.asarray(_labels(grad_y, len(states), 1, count_states(estimator, X))),
    )
    return true, predicted


#: r² of ``predict_gradient`` against `grad_y`.
gradient_r2_scorer = _Scorer("gradient_r2_scorer", _gradients)

#: r² of ``predict_control`` against the control that the labels imply, within the same bounds.
#: That is `y` for a feedback model, and ``uₑ − ½R⁻¹Bᵀ·grad_y`` for a value model.
control_r2_scorer = _Scorer("control_r2_scorer", _controls)
