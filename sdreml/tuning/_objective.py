"""One trial: choose settings, train, report each epoch, and score."""

import copy
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import optuna
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupShuffleSplit, ShuffleSplit, check_cv
from skorch.callbacks import Callback

from .._utils.validation import Array, as_finite, check_choice
from ..estimators._base import (
    GradientRegressor,
    count_states,
    parameters_of,
    regressor_of,
    target_of,
)
from ..estimators._labels.samples import Samples, read_gradient
from ..estimators._settings import choose_kind
from ..estimators._training.callbacks import DivergenceError
from ..metrics import control_r2_scorer, gradient_r2_scorer
from ..pipeline import GradientPipeline
from ..pipeline._pipeline import Learner, check_learner
from ._params import NotStored, from_json, to_json
from ._samplers import CurrentSettingsFirst, has_free_choice
from ._space import build_space, contains, current_settings, suggest

SearchSpace: TypeAlias = Mapping[str, Any] | Callable[[optuna.Trial], Mapping[str, Any]] | None
# The score of a diverged trial. TPE ignores a failed one, and so would propose it again.
DIVERGED = -1e9


def make_objective(
    estimator: Learner,
    X: ArrayLike,
    y: ArrayLike,
    grad_y: ArrayLike | None = None,
    *,
    scoring: str = "value",
    cv: Any = None,
    search_space: SearchSpace = None,
) -> Callable[[optuna.Trial], float]:
    """Return an objective for ``optuna.create_study(direction="maximize").optimize``.

    Trial 0 uses the estimator's current settings, where they lie in the search space, unless the
    sampler prescribes its points, as a grid sampler does. The held-out r² of the first fold is
    reported after every epoch, for the study's pruner. A trial that diverges scores −10⁹.

    Parameters
    ----------
    estimator : sdreml regressor or gradient pipeline
    X, y, grad_y
        As for its ``fit``.
    scoring : {"value", "gradient", "control"}
        The pooled r² of ``predict``, ``predict_gradient`` or ``predict_control``.
    cv : int, splitter or iterable of splits, optional
        The default is one fixed 80/20 split, which does not separate the rows of an optimal
        trajectory.
    search_space : dict or callable, optional
        A dict changes the default space: `n_layers`, `width`, `activation`, `epochs` and, given
        `grad_y`, `mu_value` and `mu_gradient`. Its values are Optuna distributions, ranges
        ``(low, high)``, lists of choices, fixed values, or None to keep the estimator's setting.
        A function ``trial -> parameters`` replaces the default space.

    Returns
    -------
    callable
        Maps a trial to its mean held-out r².
    """
    return Objective(estimator, X, y, grad_y, scoring, cv, search_space)


class Objective:
    def __init__(
        self,
        estimator: Learner,
        X: Any,
        y: ArrayLike,
        grad_y: ArrayLike | None,
        scoring: str,
        cv: Any,
        search_space: Any,
    ) -> None:
        self.estimator, self.scoring = clone(estimator), scoring
        check_learner(estimator)
        regressor = regressor_of(self.estimator)
        self.X = X if hasattr(X, "iloc") else as_finite(X, "X")
        self.y, self.grad_y = as_finite(y, "y"), None
        if self.X.ndim != 2 or self.y.shape[:1] != self.X.shape[:1]:
            raise ValueError(
                f"X must be (N, n) and y have N rows; got {self.X.shape} and {self.y.shape}."
            )
        if grad_y is not None:
            n = count_states(regressor, self.X)
            self.grad_y = read_gradient(grad_y, len(self.y), self.y[0].size, n)
        _check_scoring(scoring, regressor, self.grad_y is not None)
        if cv is None:
            self.splits = [_default_split(regressor, self._samples(np.arange(len(self.y))))]
        else:
            self.splits = list(check_cv(cv).split(self.X, self.y))

        self.current = current_settings(regressor, self._samples(self.splits[0][0]))
        self.current |= {k: v for k, v in self.estimator.get_params().items() if "__" in k}
        self.space = search_space
        if not callable(search_space):
            if isinstance(search_space, Mapping):
                search_space = {self._short(name): value for name, value in search_space.items()}
            self.space = build_space(self.current, self.grad_y is not None, search_space)
            if unknown := set(self.space) - set(self.current):
                raise ValueError(
                    f"search_space names {sorted(unknown)}, which {type(regressor).__name__} "
                    f"does not have. Its parameters are {sorted(regressor.get_params())}."
                )

    def __call__(self, trial: optuna.Trial) -> float:
        study = getattr(trial, "study", None)
        if study is not None:
            check_direction(study)
        params = self._choose(trial, study)
        trial.set_user_attr("estimator_params", to_json(params))
        scores = []
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore", ConvergenceWarning)  # the score shows it
                for fold, (train, test) in enumerate(self.splits):
                    scores.append(self._run_fold(params, train, test, None if fold else trial))
        except DivergenceError as error:
            trial.set_user_attr("diverged", str(error))
            return DIVERGED
        return _bounded(float(np.mean(scores)))

    def params_of(self, trial: optuna.trial.FrozenTrial) -> dict[str, Any]:
        """Return the estimator's parameters in a finished trial."""
        try:
            return from_json(trial.user_attrs.get("estimator_params", trial.params))
        except NotStored:
            replay: Any = optuna.trial.FixedTrial(trial.params, trial.number)
            return self._sample(replay, use_current=False)

    def configured(self, params: Mapping[str, Any]) -> Learner:
        """Return a fresh copy of the estimator with `params` set."""
        estimator = clone(self.estimator)
        regressor_of(estimator).set_params(**{k: v for k, v in params.items() if "__" not in k})
        return estimator.set_params(**{k: v for k, v in params.items() if "__" in k})

    def _short(self, name: str) -> str:
        is_pipeline = isinstance(self.estimator, GradientPipeline)
        return name.removeprefix(f"{self.estimator.steps[-1][0]}__") if is_pipeline else name

    def _choose(self, trial: optuna.Trial, study: optuna.Study | None) -> dict[str, Any]:
        if study is None or trial.number or not has_free_choice(study.sampler):
            return self._sample(trial, use_current=False)
        sampler, study.sampler = study.sampler, CurrentSettingsFirst(study.sampler, self.current)
        try:
            return self._sample(trial, use_current=True)
        finally:
            study.sampler = sampler

    def _sample(self, trial: optuna.Trial, use_current: bool) -> dict[str, Any]:
        if callable(self.space):
            return dict(self.space(trial))
        space = copy.copy(self.space)
        for name in ("mu_value", "mu_gradient") if use_current else ():
            # A logarithmic range cannot contain μ = 0, so use the estimator's setting directly.
            if self.current[name] == 0 and name in space and not contains(space[name], 0):
                space[name] = None
        return {
            name: self.current[name] if values is None else suggest(trial, name, values)
            for name, values in space.items()
        }

    def _rows(self, rows: Array) -> tuple[Any, Array, Array | None]:
        X = self.X.iloc[rows] if hasattr(self.X, "iloc") else self.X[rows]
        return X, self.y[rows], None if self.grad_y is None else self.grad_y[rows]

    def _samples(self, rows: Array) -> Samples:
        X, y, grad_y = self._rows(rows)
        grad = None if grad_y is None else grad_y.reshape(len(y), y[0].size, -1)
        return Samples.of(as_finite(X, "X"), y.reshape(len(y), -1), grad)

    def _run_fold(
        self, params: dict[str, Any], train: Array, test: Array, trial: optuna.Trial | None
    ) -> float:
        estimator, held_out = self.configured(params), self._rows(test)
        regressor = regressor_of(estimator)
        regressor.verbose = False

        def score() -> float:
            if self.scoring == "value":
                return estimator.score(*held_out[:2])
            scorer = gradient_r2_scorer if self.scoring == "gradient" else control_r2_scorer
            return scorer(estimator, *held_out)

        if trial is not None:
            regressor.callbacks = [*(regressor.callbacks or []), _Report(trial, score)]
        estimator.fit(*self._rows(train))
        return score()


class _Report(Callback):
    def __init__(self, trial: optuna.Trial, score: Callable[[], float]) -> None:
        self.trial, self.score = trial, score

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        self.trial.report(_bounded(self.score()), len(net.history))
        # Never prune trial 0, which is the baseline, or a last epoch, which would save no time.
        if self.trial.number and len(net.history) < net.max_epochs and self.trial.should_prune():
            raise optuna.TrialPruned


def check_direction(study: optuna.Study) -> None:
    if len(study.directions) > 1:
        raise ValueError(
            f"The study has {len(study.directions)} objectives, but this objective returns a "
            'single r². Use a study with direction="maximize".'
        )
    if study.direction == optuna.study.StudyDirection.MINIMIZE:
        raise ValueError('The objective is an r²: create the study with direction="maximize".')


def _default_split(regressor: GradientRegressor, samples: Samples) -> tuple[Array, Array]:
    """Hold out a fifth of the rows. Grouping depends on the labels, not on the architecture."""
    params = {**parameters_of(regressor), "architecture": "auto"}
    group_size = choose_kind(params, samples, target_of(regressor)).rows_per_group
    groups = np.arange(len(samples.X)) // group_size
    if group_size > 1 and groups[-1] >= 4:
        splitter = GroupShuffleSplit(1, test_size=0.2, random_state=0)
        return next(splitter.split(groups, groups=groups))
    return next(ShuffleSplit(1, test_size=0.2, random_state=0).split(groups))


def _check_scoring(scoring: str, regressor: GradientRegressor, has_gradient: bool) -> None:
    check_choice(scoring, "scoring", ("value", "gradient", "control"))
    from_gradient = scoring == "control" and target_of(regressor).control_needs_gradient
    if (scoring == "gradient" or from_gradient) and not has_gradient:
        raise ValueError(f'scoring={scoring!r} needs grad_y; got None. Pass it, or score "value".')
    if from_gradient and regressor.problem is None:
        raise ValueError('scoring="control" needs a value model with a problem; got problem=None.')


def _bounded(score: float) -> float:
    return score if score > DIVERGED else DIVERGED
