"""A Pipeline that transforms gradient labels through its steps by the chain rule."""

import copy
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn import config_context, get_config
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.metadata_routing import get_routing_for_object, process_routing
from sklearn.utils.validation import has_fit_parameter

from .._utils import Array, as_real
from .._utils.wrappers import transformers
from ..estimators._base import GradientRegressor
from ..problems import ControlProblem
from ..runtime import Controller
from ._frame import Frame, measure
from ._last_step import LastStep, last_step

Params = dict[str, Any]


class GradientPipeline(Pipeline):
    """A Pipeline of invertible affine steps and a regressor, which supports gradient labels.

    It takes and returns data in the original coordinates. Together the steps compute
    ``z = Mx + c``. A regressor with ``architecture="mlp"`` is fitted to z and ``grad_y·M⁻¹``, and
    is then composed with that transformation. The architectures that are built on the `problem` do
    their own scaling, and learn from x.

    Scalers, full-rank PCA and chains of them are accepted. Any other step raises an error that
    names it.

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
        """Fit the steps, then the regressor. A fit that fails leaves the pipeline unchanged.

        Parameters
        ----------
        X, y, grad_y
            In the original coordinates, shaped as for the regressor's ``fit``.
        sample_weight : array_like of shape (N,), optional
            Passed to the regressor. With metadata routing enabled, it and `grad_y` are passed to
            the steps that request them, as in any Pipeline.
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
        named = {"grad_y": grad_y, "sample_weight": sample_weight}
        params, given = self._route({k: v for k, v in named.items() if v is not None}, params)

        before, earlier_steps = dict(vars(self)), copy.deepcopy(self.steps[:-1])
        final_before = dict(vars(final))
        try:
            Z = self._fit_steps(_as_double(X), y, params)
            self._last_step().fit(X, Z, y, given)
        except BaseException:
            self.__dict__ = {**before, "steps": [*earlier_steps, (last, final)]}
            final.__dict__ = final_before
            raise
        return self

    def predict(self, X: ArrayLike, **params: Any) -> Array:
        """Return the regressor's prediction at states (N, n) in the original coordinates."""
        if not self._has_sdreml_regressor():
            return super().predict(_as_double(X), **params)
        regressor, states = self._predictor_for(X)
        return regressor.predict(states, **params)

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        **params: Any,
    ) -> float:
        """Return the regressor's score at states (N, n) in the original coordinates."""
        if not self._has_sdreml_regressor():
            return super().score(_as_double(X), y, sample_weight=sample_weight, **params)
        regressor, states = self._predictor_for(X)
        if sample_weight is not None:
            params["sample_weight"] = sample_weight
        if _is_routing():
            params = process_routing(self, "score", **params)[self.steps[-1][0]]["score"]
        return regressor.score(states, y, **params)

    def predict_gradient(self, X: ArrayLike) -> Array:
        """Return the predicted gradient at states (N, n), all in the original coordinates."""
        return self._last_step().predict_gradient(X, self._through_steps(X))

    def predict_control(self, X: ArrayLike) -> Array:
        """Return the control, (N, m) and within its bounds, at untransformed states (N, n)."""
        regressor, states = self._predictor_for(X)
        return regressor.predict_control(states)

    def to_controller(
        self,
        problem: ControlProblem | None = None,
        *,
        self_contained: bool = False,
        safety_filter: bool = False,
    ) -> Controller:
        """Return the law as a NumPy-only callable of the original state, steps included.

        The arguments are as for the regressor's ``to_controller``.
        """
        # A subclass of a regressor may not take an option that is left at its default.
        flags = {"self_contained": self_contained, "safety_filter": safety_filter}
        options = {name: flag for name, flag in flags.items() if flag}
        return self._last_step().composed().to_controller(problem, **options)

    def __sdreml_set_frame__(self, frame: Frame) -> None:
        self._frame = frame

    def _route(self, named: Params, others: Params) -> tuple[Params, Params]:
        """Return the arguments of fit for the steps, and those for the regressor."""
        prefix = f"{self.steps[-1][0]}__"
        direct = {k.removeprefix(prefix): v for k, v in others.items() if k.startswith(prefix)}
        others = {k: v for k, v in others.items() if not k.startswith(prefix)}
        if not _is_routing():
            return others, named | direct
        metadata = named | {k: v for k, v in others.items() if "__" not in k}
        routed = process_routing(self, "fit", **metadata)
        wanted = get_routing_for_object(self._head()).consumes("fit", metadata)
        for_steps = {k: v for k, v in (others | named).items() if k in wanted or "__" in k}
        return for_steps, {**routed[self.steps[-1][0]]["fit"], **direct}

    def _head(self) -> Pipeline:
        steps = [*self.steps[:-1], (self.steps[-1][0], "passthrough")]
        return Pipeline(steps, memory=self.memory, verbose=self.verbose)

    def _fit_steps(self, X: Any, y: Any, params: dict[str, Any]) -> Any:
        head = self._head()
        is_routed = _is_routing() and not any("__" in key for key in params)
        with config_context(enable_metadata_routing=is_routed):
            head.fit(_as_double(X), y, **params)
        self.steps = [*head.steps[:-1], self.steps[-1]]
        n = np.shape(X)[1]
        frame = Frame(matrix=np.eye(n), offset=np.zeros(n))
        for name, step in transformers(self):
            X, step_frame = measure(name, step, X)
            frame = frame.then(step_frame)
        self._frame = frame
        return X

    def _has_sdreml_regressor(self) -> bool:
        """Whether a fitted frame precedes an sdreml regressor. A pipeline's slice has no frame."""
        return hasattr(self, "_frame") and isinstance(self[-1], GradientRegressor)

    def _predictor_for(self, X: ArrayLike) -> tuple[Any, Any]:
        return self._last_step().predictor_for(X, self._through_steps(X))

    def _through_steps(self, X: ArrayLike) -> Any:
        """Transform X by the steps, which also check the number and the names of its columns."""
        Z = _as_double(X)
        for _, step in transformers(self):
            Z = step.transform(Z)
        return Z

    def _last_step(self) -> LastStep:
        if not hasattr(self, "_frame"):
            raise NotFittedError("This GradientPipeline is not fitted yet. Call fit first.")
        return last_step(self[-1], self._frame)


def make_gradient_pipeline(*steps: Any) -> GradientPipeline:
    """Return a :class:`GradientPipeline`, with steps named as by scikit-learn's ``make_pipeline``.

    Parameters
    ----------
    *steps
        Invertible affine transformers, then an sdreml regressor.

    See Also
    --------
    GradientPipeline : The class.

    References
    ----------
    The scikit-learn manual, ``sklearn.pipeline.make_pipeline``.

    Examples
    --------
    >>> from sklearn.preprocessing import StandardScaler
    >>> from sdreml import ValueFunctionRegressor, make_dataset, make_gradient_pipeline
    >>> from sdreml.problems import van_der_pol
    >>> X, V, grad_V = make_dataset(van_der_pol(), 100, random_state=0)
    >>> pipeline = make_gradient_pipeline(StandardScaler(), ValueFunctionRegressor(epochs=2))
    >>> pipeline.fit(X, V, grad_y=grad_V).predict_gradient(X).shape
    (100, 2)
    """
    return GradientPipeline(make_pipeline(*steps).steps)


def _is_routing() -> bool:
    return get_config()["enable_metadata_routing"]


def _as_double(X: Any) -> Any:
    """Return a float64 copy. A step may work in place, and probing it needs double precision."""
    if hasattr(X, "iloc"):
        return X.astype(np.float64).copy()
    return X if hasattr(X, "columns") else as_real(X, "X").copy()


#: An estimator that can be fitted to values and gradients.
Learner: TypeAlias = GradientRegressor | GradientPipeline


def check_learner(estimator: object) -> None:
    if not isinstance(estimator, Learner):
        raise TypeError(
            "estimator must be an sdreml regressor, or a pipeline from make_gradient_pipeline "
            f"that ends in one; got {type(estimator).__name__}."
        )
