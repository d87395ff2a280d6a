"""The base of the two regressors: the scikit-learn interface, and the stages of a fit."""

import copy
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data
from skorch.history import History

from .._system import Fingerprint, System
from .._system.identity import is_same_problem
from .._utils import warn
from .._utils.scores import pooled_r2
from .._utils.validation import Array, Seed, as_finite, as_generator, check_flag
from .._utils.wrappers import final_estimator
from ..problems._problem import ControlProblem, optional_system_of, system_of
from ..runtime import Controller
from ..runtime._context import self_contained_law
from ..runtime._filter.steps import warn_if_left_out, with_safety_filter
from ._labels.consistency import warn_of
from ._labels.origin import other_target
from ._labels.samples import Samples, read_gradient, read_weights
from ._model import Model, Shapes
from ._settings import Settings, choose_kind, resolve_settings
from ._targets import Target
from ._training.run import as_dataset, cpu_by_default, make_net, restore_net, train


class GradientRegressor(RegressorMixin, BaseEstimator):
    history_: History
    n_features_in_: int
    __sdreml_target__: ClassVar[Target]
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"grad_y": True}

    def __init__(
        self,
        problem: ControlProblem | None = None,
        *,
        architecture: str = "auto",
        features: str = "auto",
        n_layers: int = 2,
        width: int = 96,
        activation: str = "silu",
        epochs: int | str = "auto",
        batch_size: int | str | None = "auto",
        optimizer: str = "adam",
        learning_rate: float | str = "auto",
        mu_value: float = 1.0,
        mu_gradient: float = 1.0,
        validation_fraction: float | None = 0.1,
        early_stopping: bool = False,
        patience: int | str = "auto",
        warm_start: bool = False,
        device: str = "cpu",
        callbacks: list[Any] | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> None:
        self.problem = problem
        self.architecture = architecture
        self.features = features
        self.n_layers = n_layers
        self.width = width
        self.activation = activation
        self.epochs = epochs
        self.batch_size = batch_size
        self.optimizer = optimizer
        self.learning_rate = learning_rate
        self.mu_value = mu_value
        self.mu_gradient = mu_gradient
        self.validation_fraction = validation_fraction
        self.early_stopping = early_stopping
        self.patience = patience
        self.warm_start = warm_start
        self.device = device
        self.callbacks = callbacks
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        grad_y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the network, by minimising ``mu_value·L₀(y) + mu_gradient·L₀(grad_y)``.

        ``L₀`` is the mean squared error. A fit that fails or is interrupted leaves the estimator
        unchanged.

        Parameters
        ----------
        X : array_like of shape (N, n)
            For a family of problems, each row is a state followed by the parameters p, and with
            preview by the rest of their window. The same
            holds in the other methods.
        y : array_like of shape (N,) for a value, (N, m) for a control
        grad_y : array_like of shape (N, n) for a value, (N, m, n) for a control, optional
            The gradient labels. Without them, only the first term is minimised. The masked rows of
            a masked array are also left out of the second term.
        sample_weight : array_like of shape (N,), optional

        Returns
        -------
        self

        Raises
        ------
        FloatingPointError
            If training diverges.
        """
        with (
            self._undone_on_failure(),
            torch.inference_mode(False),
            torch.enable_grad(),
            cpu_by_default(),
        ):
            self._fit(X, y, grad_y, sample_weight)
        return self

    def predict(self, X: ArrayLike) -> Array:
        """Predict V, of shape (N,), or u in the shape of `y`, at states (N, n).

        u is clipped to the control bounds only with ``architecture="optimal"``, whose labels
        satisfy them.
        """
        X = self._states(X)
        return self._model.outputs(X).reshape(len(X), *self._model.shapes.y)

    def predict_gradient(self, X: ArrayLike) -> Array:
        """Predict `grad_y`, in the shape that it had in :meth:`fit`, at states (N, n).

        This is the true derivative of :meth:`predict`, except with ``architecture="sdre"``. There
        it is the frozen derivative, which treats Π or K as constant: ``2Π_θ(x)(x − xₑ)`` or
        ``−K_θ(x)``.
        """
        X = self._states(X)
        return self._model.gradients(X).reshape(len(X), *self._model.shapes.gradient)

    def predict_control(self, X: ArrayLike) -> Array:
        """Return the control, of shape (N, m) and within the control bounds, at states (N, n).

        A value model gives ``u = uₑ − ½R⁻¹Bᵀ∇V``, and needs `problem` for it.
        """
        X = self._states(X)
        return self._model.controls(X)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return ``r² = 1 − Σ‖y − y_θ‖²/Σ‖y − ȳ‖²``, pooled over the outputs."""
        predicted = self.predict(X)
        return pooled_r2(as_finite(y, "y"), predicted, read_weights(sample_weight, len(predicted)))

    def to_controller(
        self,
        problem: ControlProblem | None = None,
        *,
        self_contained: bool = False,
        safety_filter: bool = False,
    ) -> Controller:
        """Return the control law as a NumPy-only callable, which later fits do not change.

        Parameters
        ----------
        problem : ControlProblem, optional
            Supplies B, R, uₑ and the bounds to a model that was fitted without a problem. If the
            model was fitted with a problem, this must be the same one.
        self_contained : bool
            If True, the law itself computes the state-dependent coefficients that it uses, so that
            it and its exports need only x. The problem must be traced, as the built-in ones are.
        safety_filter : bool
            If True, the law ends with a filter that changes u as little as it can, so that the
            problem's constraints hold over a short look-ahead. It warns of any constraint that it
            cannot enforce.
        """
        check_is_fitted(self)
        system = self._model.system
        if system is None and problem is not None:
            system = system_of(problem)
            if system.parameters is not None:
                raise ValueError("problem has parameters, so the model must be fitted with it.")
            self._check_sizes(system, self.n_features_in_, self._model.shapes.n_outputs)
        elif (
            system is not None
            and problem is not None
            and not is_same_problem(system_of(problem), system)
        ):
            Fingerprint.of(system).check(system_of(problem))
        law = self._model.write_law(self.n_features_in_, system)
        if check_flag(self_contained, "self_contained") and system is not None:
            law = self_contained_law(law, system)
        if check_flag(safety_filter, "safety_filter"):
            law = with_safety_filter(law, system)
            warn_if_left_out(system)
        return Controller(law, system)

    @contextmanager
    def _undone_on_failure(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _fit(
        self, X: ArrayLike, y: ArrayLike, grad_y: ArrayLike | None, sample_weight: ArrayLike | None
    ) -> None:
        previous: Model | None = getattr(self, "_model", None) if self.warm_start else None
        system, target = optional_system_of(self.problem), self.__sdreml_target__
        samples, shapes = self._read(X, y, grad_y, sample_weight, reset=previous is None)
        params = parameters_of(self)
        kind = choose_kind(params, samples, target, previous.structure if previous else None)
        settings = resolve_settings(params, kind, len(samples.X), is_warm=previous is not None)
        samples = self._labels_in_loss(samples, settings)
        warn_of(other_target(samples, system, target) or kind.label_faults(samples, system, target))
        samples = kind.prepare(samples, system)

        rng = as_generator(self.random_state)
        split_seed = previous.split_seed if previous else int(rng.integers(2**32))
        order = kind.shuffled_rows(len(samples.X), np.random.default_rng(split_seed))
        held_out, kept = np.split(order, [settings.n_validation])
        training = samples.take(kept)
        if previous:
            _check_warm_start(previous, settings, system, n_outputs=shapes.n_outputs)
            architecture, network = previous.architecture, copy.deepcopy(previous.network)
        else:
            architecture, network = kind.design(training, system, target, settings.blueprint, rng)
        if self.epochs == "auto" and architecture.is_exact:
            settings = replace(settings, epochs=1)

        # Set before training, so that callbacks can ask the estimator for predictions.
        self._model = Model(
            architecture=architecture,
            network=network,
            system=system,
            target=target,
            shapes=previous.shapes if previous else shapes,
            structure=settings.structure,
            split_seed=split_seed,
        )
        history = copy.deepcopy(list(self.history_)) if previous else []
        self.net_ = make_net(network, settings, seed=int(rng.integers(2**32)) + len(history))
        train(
            self.net_,
            settings,
            training=as_dataset(architecture, training),
            validation=as_dataset(architecture, samples.take(held_out)) if held_out.size else None,
            callbacks=self.callbacks,
            history=history,
            verbose=self.verbose,
        )
        self.history_ = self.net_.history

    def _read(
        self,
        X: ArrayLike,
        y: ArrayLike,
        grad_y: ArrayLike | None,
        sample_weight: ArrayLike | None,
        reset: bool,
    ) -> tuple[Samples, Shapes]:
        """Return the samples of non-zero weight, and the given shapes of y and grad_y."""
        target = self.__sdreml_target__
        target.check_shape(getattr(y, "shape", ()))
        states, labels = validate_data(
            self,
            X,
            y,
            reset=reset,
            y_numeric=True,
            dtype=np.float64,
            order="C",
            multi_output=target.multi_output,
        )
        labels = np.ascontiguousarray(as_finite(labels, "y"))
        count, n = len(states), count_states(self, states)
        columns = labels.reshape(count, -1)
        if self.problem is not None:
            self._check_sizes(system_of(self.problem), states.shape[1], n_outputs=columns.shape[1])
        grad, gradient_shape = None, (*labels.shape[1:], n)
        if grad_y is not None:
            given = read_gradient(grad_y, count, columns.shape[1], n)
            grad, gradient_shape = given.reshape(count, -1, n), given.shape[1:]
        samples = Samples.of(states, columns, grad, read_weights(sample_weight, count))
        return samples.weighted(), Shapes(y=labels.shape[1:], gradient=gradient_shape)

    def _labels_in_loss(self, samples: Samples, settings: Settings) -> Samples:
        """Drop grad_y if the loss ignores it, and check the loss weights against the labels."""
        if samples.grad is None and settings.mu_gradient not in (0, 1):
            warn(
                f"mu_gradient={self.mu_gradient} has no effect, as fit got no grad_y. Pass "
                "fit(X, y, grad_y=grad_y)."
            )
        if not settings.mu_gradient:
            samples = samples._replace(grad=None)
        if samples.grad is None and not settings.mu_value:
            raise ValueError(
                "mu_value=0 leaves nothing to fit unless there is a grad_y and mu_gradient is "
                "positive. Pass grad_y, or raise mu_value."
            )
        return samples

    def _check_sizes(self, system: System, n_columns: int, n_outputs: int) -> None:
        if n_columns != system.layout.n_features:
            further = f" and then {system.n_parameters} parameters" * bool(system.parameters)
            further += f" at each of {system.layout.n_preview + 1} samples" * bool(
                system.layout.n_preview
            )
            raise ValueError(
                f"X has {n_columns} features, but problem has {system.n_states} states{further}. "
                "Pass the problem that the states belong to."
            )
        self.__sdreml_target__.check_outputs(system, n_outputs)

    def _states(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        states = validate_data(self, X, reset=False, dtype=np.float64, order="C")
        self._model.warn_if_far_outside(states)
        if self._model.system is not None:
            self._model.system.source.check_usable()
        return states

    def __sdreml_model__(self) -> Model:
        check_is_fitted(self)
        return self._model

    def __sdreml_set_model__(self, model: Model) -> None:
        self._model = model

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.__sdreml_target__.multi_output
        return tags


def model_of(regressor: GradientRegressor) -> Model:
    """Return the `Model` of a fitted regressor."""
    return regressor.__sdreml_model__()


def set_model(regressor: GradientRegressor, model: Model) -> None:
    regressor.__sdreml_set_model__(model)


def restore(regressor: GradientRegressor, model: Model, history: list[dict[str, Any]]) -> None:
    """Put `regressor` in the fitted state, with a model that it did not train itself."""
    set_model(regressor, model)
    regressor.net_ = restore_net(model, parameters_of(regressor), History(history))
    regressor.history_ = regressor.net_.history


def target_of(regressor: GradientRegressor) -> Target:
    return regressor.__sdreml_target__


def parameters_of(regressor: GradientRegressor) -> dict[str, Any]:
    """Return all parameters, including those that a subclass fixes and get_params omits."""
    names = list(inspect.signature(GradientRegressor).parameters)
    return {name: getattr(regressor, name) for name in names}


def count_states(estimator: object, X: ArrayLike) -> int:
    """Return the number of state columns of X, which excludes the parameters of a family."""
    problem = getattr(final_estimator(estimator), "problem", None)
    if not isinstance(problem, ControlProblem):
        return np.shape(X)[1]
    return np.shape(X)[1] - problem.n_parameters * (problem.preview + 1)


def regressor_of(estimator: object) -> GradientRegressor:
    """Return the sdreml regressor that `estimator` is, or that ends its pipeline or search."""
    regressor = final_estimator(estimator)
    if not isinstance(regressor, GradientRegressor):
        raise TypeError(
            "estimator must be an sdreml regressor, or a pipeline from make_gradient_pipeline "
            f"that ends in one; got {type(regressor).__name__}."
        )
    return regressor


def _check_warm_start(
    previous: Model, settings: Settings, system: System | None, n_outputs: int
) -> None:
    before, now = previous.structure._asdict(), settings.structure._asdict()
    changed = [name for name in now if now[name] != before[name]]
    if n_outputs != previous.shapes.n_outputs:
        changed.append("the number of columns of y")
    if settings.kind.needs_problem and not is_same_problem(system, previous.system):
        changed.append("problem")
    if changed:
        raise ValueError(
            f"warm_start=True continues the fitted network, but {' and '.join(changed)} "
            "changed. Set warm_start=False to train a new network."
        )
