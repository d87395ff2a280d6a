"""A Pipeline that carries gradient labels through its steps by the chain rule."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import config_context
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.validation import has_fit_parameter

from .._utils.validation import Array, as_real
from ..estimators._base import GradientRegressor
from ..estimators._labels.samples import Frame, read_gradient, root_mean_square
from ..problems import ControlProblem
from ..runtime import Controller

__all__ = ["GradientPipeline", "make_gradient_pipeline"]


class GradientPipeline(Pipeline):
    """Invertible affine steps, then a regressor; it answers in the original coordinates.

    The steps make ``z = Mx + c``. The regressor is fitted to ``grad_y·M⁻¹``, and its gradients
    are multiplied by M on the way back. Its `problem` stays in the original coordinates. Scalers,
    full-rank PCA and chains of them qualify; any other step is refused by name.

    The parameters are those of :class:`sklearn.pipeline.Pipeline`.
    """

    steps: list[tuple[str, Any]]
    _frame: Frame

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        grad_y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Fit the steps, then the regressor. A fit that fails leaves the pipeline as it was.

        Parameters
        ----------
        X, y, grad_y
            In the original coordinates, shaped as for the regressor's ``fit``.
        sample_weight : array_like of shape (N,), optional
            Goes to the regressor.
        **params
            Further arguments of a step's ``fit``, as ``step__argument``.
        """
        self._validate_steps()
        last, final = self.steps[-1]
        if not hasattr(final, "fit") or not has_fit_parameter(final, "grad_y"):
            raise TypeError(
                f"The last step, {last!r}, must be a regressor whose fit takes grad_y; got "
                f"{type(final).__name__}. To search, put the whole pipeline inside the search."
            )
        final_params = {"grad_y": grad_y, "sample_weight": sample_weight}
        for key in [key for key in params if key.startswith(f"{last}__")]:
            final_params[key.removeprefix(f"{last}__")] = params.pop(key)

        before, earlier_steps = dict(vars(self)), copy.deepcopy(self.steps[:-1])
        try:
            Z = self._fit_steps(_as_double(X), y, params)
            if final_params["grad_y"] is not None:
                (count, n), k = np.shape(Z), int(np.prod(as_real(y, "y").shape[1:]))
                given = read_gradient(final_params["grad_y"], count, k, n)
                carried = self._frame.gradient_from_original(given.reshape(count, k, n))
                final_params["grad_y"] = carried.reshape(given.shape)
            if isinstance(final, GradientRegressor):
                final._incoming_frame = self._frame
            final.fit(Z, y, **{k: value for k, value in final_params.items() if value is not None})
        except BaseException:
            self.__dict__ = {**before, "steps": [*earlier_steps, (last, final)]}
            raise
        finally:
            vars(final).pop("_incoming_frame", None)
        return self

    def predict_gradient(self, X: ArrayLike) -> Array:
        """Return the regressor's gradient, by the original states (N, n)."""
        gradient = self[-1].predict_gradient(self._through_steps(X))
        rows = gradient.reshape(len(gradient), -1, len(self._frame.offset))
        return self._frame.gradient_to_original(rows).reshape(gradient.shape)

    def predict_control(self, X: ArrayLike) -> Array:
        """Return the control, (N, m) and within the control bounds, at original states (N, n)."""
        return self[-1].predict_control(self._through_steps(X))

    def to_controller(self, problem: ControlProblem | None = None) -> Controller:
        """Return the law as a NumPy-only callable of the original state, steps included.

        `problem` is as for the regressor's ``to_controller``.
        """
        self._check_fitted()
        return self[-1].to_controller(problem)

    def _fit_steps(self, X: Any, y: Any, params: dict[str, Any]) -> Any:
        head = Pipeline([*self.steps[:-1], (self.steps[-1][0], "passthrough")])
        head.set_params(memory=self.memory, verbose=self.verbose)
        with config_context(enable_metadata_routing=False):
            head.fit(X, y, **params)
        self.steps = [*head.steps[:-1], self.steps[-1]]
        n = np.shape(X)[1]
        matrix, offset = np.eye(n), np.zeros(n)
        for _, name, step in self._iter(with_final=False):
            X, (M, c) = _measure(name, step, X)
            matrix, offset = M @ matrix, M @ offset + c
        self._frame = Frame(matrix, offset)
        return X

    def _through_steps(self, X: Any) -> Any:
        self._check_fitted()
        X = _as_double(X)
        for _, _, step in self._iter(with_final=False):
            X = step.transform(X)
        return X

    def _check_fitted(self) -> None:
        if not hasattr(self, "_frame"):
            raise NotFittedError("This GradientPipeline is not fitted yet. Call fit first.")


def make_gradient_pipeline(*steps: Any) -> GradientPipeline:
    """Return a :class:`GradientPipeline`, with steps named as by scikit-learn's ``make_pipeline``.

    Parameters
    ----------
    *steps
        Invertible affine transformers, then an sdreml regressor.
    """
    return GradientPipeline(make_pipeline(*steps).steps)


def _as_double(X: Any) -> Any:
    """Steps keep float32 if they get it, which would blur the measured map."""
    if hasattr(X, "iloc"):
        return X.astype(np.float64)
    return X if hasattr(X, "columns") else as_real(X, "X")


def _measure(name: str, step: Any, X: Any) -> tuple[Any, Frame]:
    """Return the step's output, and its map z = Mx + c as measured by probing it."""

    def apply(points: Array) -> Array:
        if hasattr(X, "columns"):
            points = type(X)(dict(zip(X.columns, points.T)))
        return as_real(step.transform(points), f"The output of step {name!r}")

    def refusal(reason: str) -> ValueError:
        return ValueError(
            f"A gradient cannot be carried through step {name!r} ({type(step).__name__}): "
            f"{reason}. Use invertible affine steps, such as the scalers and full-rank PCA."
        )

    output, states = step.transform(X), as_real(X, "X")
    n, center = states.shape[1], states.mean(axis=0)
    if np.shape(output)[1:] != (n,):
        raise refusal(f"it turns {n} features into shape {np.shape(output)[1:]}")
    spread = np.maximum(root_mean_square(states - center, 0), 1e-6 * np.abs(center))
    # Points beyond the data show up a step that clips.
    points = np.vstack(
        [states, center + 20 * spread * np.random.default_rng(0).normal(size=(8, n))]
    )
    try:
        with np.errstate(all="ignore"):
            middle, actual = apply(center[None])[0], apply(points)
            scaled = ((apply(center + np.diag(spread)) - apply(center - np.diag(spread))) / 2).T
    except ValueError as error:
        raise refusal("it is not defined everywhere, and so is not affine") from error
    size = np.abs(scaled).sum(axis=1)
    miss = np.abs(actual - middle - (points - center) / spread @ scaled.T)
    if not (miss <= 1e-7 * size + 1e-11 * np.abs(middle)).all():
        raise refusal("it is not affine")
    if not size.all() or np.linalg.cond(scaled / size[:, None]) > 1e10:
        raise refusal("it is not invertible")
    return output, Frame(scaled / spread, middle - scaled / spread @ center)
