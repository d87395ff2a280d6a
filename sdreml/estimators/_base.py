"""What the two regressors share: the scikit-learn interface, and the course of a fit."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._utils.scores import pooled_r2
from .._utils.validation import Array, Seed, as_finite, as_generator
from ..problems._problem import ControlProblem, check_problem
from ..runtime import Controller
from ._architectures.mlp import MLPArchitecture, rounded
from ._architectures.sdre.anchored import AnchoredArchitecture
from ._labels.consistency import warn_if_far_outside, warn_if_inconsistent
from ._labels.samples import Frame, Samples, read_gradient, read_weights
from ._model import Model
from ._settings import Settings, resolve_settings
from ._training.run import as_dataset, make_net, train


class GradientRegressor(RegressorMixin, BaseEstimator):
    history_: Any
    n_features_in_: int
    _is_value: ClassVar[bool]
    # A gradient pipeline sets this for the length of a fit.
    _incoming_frame: Frame | None = None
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
        """Minimise ``mu_value·L₀(y) + mu_gradient·L₀(grad_y)``.

        A fit that fails or is interrupted leaves the estimator as it was.

        Parameters
        ----------
        X : array_like of shape (N, n)
        y : array_like of shape (N,) for a value, (N, m) for a control
        grad_y : array_like of shape (N, n) for a value, (N, m, n) for a control, optional
            Without it, the value term alone is minimised.
        sample_weight : array_like of shape (N,), optional

        Returns
        -------
        self

        Raises
        ------
        FloatingPointError
            If training diverges.
        """
        with self._undone_on_failure(), torch.inference_mode(False), torch.enable_grad():
            self._fit(X, y, grad_y, sample_weight)
        return self

    def predict(self, X: ArrayLike) -> Array:
        """Return V, of shape (N,), or the unclipped u in the shape of `y`, at states (N, n)."""
        X = self._states(X)
        return self._model.predict(X)

    def predict_gradient(self, X: ArrayLike) -> Array:
        """Return what `grad_y` stood for, in its shape, at states (N, n).

        With ``"mlp"`` this is the true derivative of :meth:`predict`. With ``"sdre"`` it is the
        frozen derivative, ``2Π_θ(x)(x − xₑ)`` or ``−K_θ(x)``, which is not.
        """
        X = self._states(X)
        return self._model.predict_gradient(X)

    def predict_control(self, X: ArrayLike) -> Array:
        """Return the control, of shape (N, m) and within the control bounds, at states (N, n).

        A value model gives ``u = uₑ − ½R⁻¹Bᵀ∇V``, and needs `problem` for it.
        """
        X = self._states(X)
        return self._model.predict_control(X)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return ``r² = 1 − Σ‖y − y_θ‖²/Σ‖y − ȳ‖²``, pooled over the outputs."""
        predicted = self.predict(X)
        return pooled_r2(as_finite(y, "y"), predicted, read_weights(sample_weight, len(predicted)))

    def to_controller(self, problem: ControlProblem | None = None) -> Controller:
        """Return the control law as a NumPy-only callable, which later fits do not change.

        Parameters
        ----------
        problem : ControlProblem, optional
            Supplies B, R, uₑ and the bounds to a model that was fitted without a problem.
        """
        check_is_fitted(self)
        if self._model.problem is None and problem is not None:
            self._check_sizes(problem, self.n_features_in_, int(np.prod(self._model.y_shape)))
        problem = self._model.problem or problem
        return Controller(self._model.write_law(self.n_features_in_, problem), problem)

    @contextmanager
    def _undone_on_failure(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _fit(self, X: Any, y: Any, grad_y: Any, sample_weight: Any) -> None:
        previous = getattr(self, "_model", None) if self.warm_start else None
        samples, shapes = self._read(X, y, grad_y, sample_weight, reset=previous is None)
        settings = resolve_settings(self, len(samples.X), is_warm=previous is not None)
        if samples.grad is None and settings.mu_gradient not in (0, 1):
            warnings.warn(
                f"mu_gradient={self.mu_gradient} has no effect, as fit got no grad_y. Pass "
                "fit(X, y, grad_y=grad_y).",
                stacklevel=3,
            )
        if not settings.mu_gradient:
            samples = samples._replace(grad=None)
        if samples.grad is None and not settings.mu_value:
            raise ValueError(
                "mu_value=0 leaves nothing to fit unless there is a grad_y and mu_gradient is "
                "positive. Pass grad_y, or raise mu_value."
            )

        frame, is_anchored = self._incoming_frame, settings.architecture == "sdre"
        original = frame.samples_to_original(samples) if frame else samples
        warn_if_inconsistent(original, self.problem, self._is_value, needs_frozen=is_anchored)
        samples = original if is_anchored else samples.map(rounded)

        rng = as_generator(self.random_state)
        split_seed = previous.split_seed if previous else int(rng.integers(2**32))
        order = np.random.default_rng(split_seed).permutation(len(samples.X))
        held_out, kept = np.split(order, [settings.n_validation])
        training = samples.take(kept)
        if previous:
            self._check_warm_start(previous, settings, samples)
            model = replace(
                previous, network=copy.deepcopy(previous.network), frame=frame, problem=self.problem
            )
        else:
            parts = self._design(training, settings, rng)
            model = Model(
                *parts, self.problem, frame, self._is_value, *shapes, settings.structure, split_seed
            )
        if self.epochs == "auto" and getattr(model.architecture, "is_linear", False):
            settings = replace(settings, epochs=1)

        history = copy.deepcopy(list(self.history_)) if previous else []
        # Set before training, so that callbacks can ask the estimator for predictions.
        self._model = model
        self.net_ = make_net(model.network, settings, int(rng.integers(2**32)) + len(history))
        validation = as_dataset(model, samples.take(held_out)) if held_out.size else None
        datasets = as_dataset(model, training), validation
        train(self.net_, datasets, settings, self.callbacks, history, self.verbose)
        self.history_ = self.net_.history

    def _read(
        self, X: Any, y: Any, grad_y: Any, sample_weight: Any, reset: bool
    ) -> tuple[Samples, tuple[tuple[int, ...], tuple[int, ...]]]:
        """Return the samples that carry weight, and the shapes of one row of y and of grad_y."""
        shape: Any = getattr(y, "shape", ())
        if self._is_value and len(shape) == 2 and shape[1] > 1:
            raise ValueError(
                f"y must hold one value a sample, shape (N,); got {shape}. For control "
                "labels, use FeedbackRegressor."
            )
        options = {"dtype": np.float64, "order": "C", "multi_output": not self._is_value}
        X, y = validate_data(self, X, y, reset=reset, y_numeric=True, **options)
        y, (count, n) = np.ascontiguousarray(as_finite(y, "y")), X.shape
        columns = y.reshape(count, -1)
        if self.problem is not None:
            self._check_sizes(self.problem, n, columns.shape[1])
        grad, gradient_shape = None, (*y.shape[1:], n)
        if grad_y is not None:
            grad = read_gradient(grad_y, count, columns.shape[1], n)
            grad, gradient_shape = grad.reshape(count, -1, n), grad.shape[1:]
        samples = Samples(X, columns, grad, read_weights(sample_weight, count))
        if samples.weight is not None:
            samples = samples.take(samples.weight > 0)
        return samples, (y.shape[1:], gradient_shape)

    def _check_sizes(self, problem: ControlProblem, n_states: int, n_outputs: int) -> None:
        check_problem(problem)
        if n_states != problem.n_states:
            raise ValueError(
                f"X has {n_states} features, but problem has {problem.n_states} states. "
                "Pass the problem that the states belong to."
            )
        if not self._is_value and n_outputs != problem.n_controls:
            raise ValueError(
                f"y has {n_outputs} columns, but problem has {problem.n_controls} inputs. "
                'FeedbackRegressor needs labels from make_dataset(problem, target="control").'
            )

    def _design(self, samples: Samples, settings: Settings, rng: Any) -> tuple[Any, Any]:
        body = [settings.width] * settings.n_layers, settings.activation, rng
        if self.problem is not None and settings.architecture == "sdre":
            reads = settings.features
            return AnchoredArchitecture.design(samples, self.problem, reads, self._is_value, *body)
        share = settings.mu_gradient / (settings.mu_value + settings.mu_gradient)
        return MLPArchitecture.design(samples, share, *body)

    def _check_warm_start(self, previous: Model, settings: Settings, samples: Samples) -> None:
        changed = [k for k, value in settings.structure.items() if previous.structure[k] != value]
        if samples.y.shape[1] != np.prod(previous.y_shape):
            changed.append("the number of columns of y")
        if settings.architecture == "sdre" and self.problem != previous.problem:
            changed.append("problem")
        if changed:
            raise ValueError(
                f"warm_start=True continues the fitted network, but {' and '.join(changed)} "
                "changed. Set warm_start=False to start afresh."
            )

    def _states(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, dtype=np.float64, order="C")
        if self._model.problem is not None:
            frame = self._model.frame
            warn_if_far_outside(frame.to_original(X) if frame else X, self._model.problem)
        return X

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = not self._is_value
        return tags
