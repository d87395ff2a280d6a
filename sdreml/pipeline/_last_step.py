"""Adapters for a pipeline's last step: one for sdreml regressors, and one for any other."""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils import Array, as_real
from ..estimators._architectures import KINDS
from ..estimators._base import (
    GradientRegressor,
    count_states,
    model_of,
    parameters_of,
    set_model,
    target_of,
)
from ..estimators._labels.consistency import warn_of
from ..estimators._labels.origin import other_target
from ..estimators._labels.samples import Samples, masked_like, read_gradient, read_weights
from ..estimators._settings import candidate_kinds
from ..exceptions import LabelWarning
from ._composition import as_last_step, in_original_coordinates
from ._frame import Frame


@dataclass(frozen=True)
class LastStep:
    """Any regressor whose fit takes grad_y. X are the original states, and Z the steps' output."""

    regressor: Any
    frame: Frame

    def fit(self, X: Any, Z: Any, y: Any, params: dict[str, Any]) -> None:
        """Fit to Z, with grad_y transformed to those coordinates by the chain rule."""
        if "grad_y" in params:
            given = self._read_gradient(params["grad_y"], Z, y)
            rows = np.asarray(given).reshape(len(given), -1, count_states(self.regressor, Z))
            carried = self.frame.gradient_from_original(rows).reshape(given.shape)
            params = {**params, "grad_y": masked_like(carried, given)}
        self.regressor.fit(Z, y, **params)

    def predictor_for(self, X: Any, Z: Any) -> tuple[Any, Any]:
        """Return a regressor, and the data to pass to it in order to predict at X."""
        return self.regressor, Z

    def predict_gradient(self, X: Any, Z: Any) -> Array:
        gradient = self.regressor.predict_gradient(Z)
        rows = gradient.reshape(len(gradient), -1, count_states(self.regressor, Z))
        return self.frame.gradient_to_original(rows).reshape(gradient.shape)

    def composed(self) -> Any:
        """Return the regressor whose ``to_controller`` is the pipeline's."""
        return self.regressor

    def _read_gradient(self, grad_y: Any, X: Any, y: Any) -> Array:
        n_outputs = int(np.prod(as_real(y, "y").shape[1:]))
        return read_gradient(grad_y, np.shape(X)[0], n_outputs, count_states(self.regressor, X))


class SdremlLastStep(LastStep):
    """An sdreml regressor. Its model is composed with the frame, and so takes X itself."""

    regressor: GradientRegressor

    def fit(self, X: Any, Z: Any, y: Any, params: dict[str, Any]) -> None:
        if candidate_kinds(parameters_of(self.regressor), target_of(self.regressor))[
            0
        ].needs_problem:
            self.regressor.fit(_named_like(Z, X), y, **params)
        else:
            # The regressor would check Z against a problem that is stated in the coordinates of X.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", LabelWarning)
                super().fit(X, Z, y, params)
            warn_of(self._label_faults(X, y, params))
        set_model(self.regressor, as_last_step(model_of(self.regressor), self.frame))

    def predictor_for(self, X: Any, Z: Any) -> tuple[Any, Any]:
        return self.composed(), _named_like(Z, X)

    def predict_gradient(self, X: Any, Z: Any) -> Array:
        return self.composed().predict_gradient(_named_like(Z, X))

    def composed(self) -> GradientRegressor:
        view = copy.copy(self.regressor)
        set_model(view, in_original_coordinates(model_of(self.regressor), self.frame))
        return view

    def _label_faults(self, X: Any, y: Any, params: dict[str, Any]) -> list[str]:
        model, states = model_of(self.regressor), as_real(X, "X")
        count, n = len(states), count_states(self.regressor, states)
        grad = None
        if "grad_y" in params and self.regressor.mu_gradient:
            grad = self._read_gradient(params["grad_y"], states, y).reshape(count, -1, n)
        weight = read_weights(params.get("sample_weight"), count)
        samples = Samples.of(states, as_real(y, "y").reshape(count, -1), grad, weight)
        kind = KINDS[model.structure.architecture]
        arguments = samples.weighted(), model.system, model.target
        return other_target(*arguments) or kind.label_faults(*arguments)


def last_step(regressor: Any, frame: Frame) -> LastStep:
    kind = SdremlLastStep if isinstance(regressor, GradientRegressor) else LastStep
    return kind(regressor, frame)


def _named_like(Z: Any, X: Any) -> Any:
    """Return the numbers of X under the column names of Z, which a last step expects."""
    states = as_real(X, "X")
    return type(Z)(dict(zip(Z.columns, states.T))) if hasattr(Z, "columns") else states
