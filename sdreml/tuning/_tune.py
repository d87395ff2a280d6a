"""Run a complete Optuna study in one call."""

import itertools
import os
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import optuna
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from optuna.storages import InMemoryStorage

from .._utils.parallel import check_n_jobs, progress_bar, run_jobs
from .._utils.validation import Seed, as_generator, check_integer, check_positive
from ..estimators._base import regressor_of
from ..estimators._training.callbacks import DivergenceError
from ..pipeline._pipeline import Learner
from ._objective import DIVERGED, Objective, SearchSpace, check_direction
from ._storage import connect, locate, open_study, quiet_optuna


@dataclass(frozen=True, eq=False)
class TuningResult:
    """The result of :func:`tune`.

    Attributes
    ----------
    best_estimator : regressor or gradient pipeline
        The estimator with the best settings, refitted on all the data.
    best_params : dict
    best_score : float
        The best trial's held-out r².
    study : optuna.Study
    """

    best_estimator: Learner
    best_params: dict[str, Any]
    best_score: float
    study: optuna.Study


def tune(
    estimator: Learner,
    X: ArrayLike,
    y: ArrayLike,
    grad_y: ArrayLike | None = None,
    *,
    n_trials: int | None = 30,
    timeout: float | None = None,
    scoring: str = "value",
    cv: Any = None,
    search_space: SearchSpace = None,
    storage: Any = None,
    study_name: str | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: bool = False,
) -> TuningResult:
    """Tune the hyperparameters with Optuna, and refit the estimator with the best ones.

    The sampler is the tree-structured Parzen estimator (TPE). Trials that score below the median
    are pruned.

    Parameters
    ----------
    estimator, X, y, grad_y, scoring, cv, search_space
        As for :func:`make_objective`.
    n_trials : int or None
        Trials to add to those that `storage` already holds. None runs until `timeout`.
    timeout : float, optional
        Seconds after which no further trial starts.
    storage : str, path-like or Optuna storage, optional
        A database URL, a ``.db`` file for SQLite, or any other path for a journal file.
        ``":memory:"`` is the same as None. A second call resumes the study, and several processes
        can share it.
    study_name : str, optional
        By default ``"sdreml"``.
    n_jobs : int, optional
        The number of trials that run in parallel, on joblib's workers.
    random_state : int, Generator or RandomState, optional
        Seeds the sampler, and the estimator if it has no seed. Only a serial study is exactly
        reproducible.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    TuningResult

    See Also
    --------
    make_objective : The objective alone, for a study of your own.

    References
    ----------
    The Optuna manual, ``optuna.samplers.TPESampler`` and ``optuna.pruners.MedianPruner``.

    Examples
    --------
    >>> from sdreml import FeedbackRegressor, make_dataset, tune
    >>> from sdreml.problems import van_der_pol
    >>> problem = van_der_pol()
    >>> data = make_dataset(problem, 100, target="control", random_state=0)
    >>> model, space = FeedbackRegressor(problem, epochs=5), {"width": [8, 16]}
    >>> result = tune(model, *data, n_trials=2, search_space=space, random_state=0)
    >>> len(result.study.trials)
    2
    """
    check_n_jobs(n_jobs)
    if n_trials is not None or timeout is None:
        n_trials = check_integer(n_trials, "n_trials", 0 if storage is not None else 1)
    deadline = time.time() + (
        float("inf") if timeout is None else check_positive(timeout, "timeout")
    )
    objective = Objective(estimator, X, y, grad_y, scoring, cv, search_space)
    seed, model_seed = map(int, as_generator(random_state).integers(2**31, size=2))
    if regressor_of(objective.estimator).random_state is None:
        regressor_of(objective.estimator).random_state = model_seed

    name, location = study_name or "sdreml", locate(storage)
    is_parallel = effective_n_jobs(n_jobs) > 1
    if is_parallel and isinstance(storage, InMemoryStorage):
        raise ValueError(
            f"n_jobs={n_jobs} runs other processes, which cannot reach an InMemoryStorage. "
            "Pass a file or a URL as storage, or None."
        )
    with quiet_optuna(), tempfile.TemporaryDirectory() as scratch:
        is_temporary = location is None and is_parallel
        if is_temporary:
            location = os.path.join(scratch, "study.log")
        study = open_study(location, name, seed)
        check_direction(study)
        _check_same_task(study, {"scoring": scoring, "shape": list(objective.X.shape)})

        source = (location, name, seed) if is_parallel else study
        counts = itertools.count() if n_trials is None else range(n_trials)
        due = itertools.takewhile(lambda count: not count or time.time() < deadline, counts)
        work = partial(_run_trial, source, objective, deadline)
        with progress_bar(n_trials, "Tuning", "trial", verbose) as bar:
            for _ in run_jobs(work, due, n_jobs, "generator_unordered", pre_dispatch="n_jobs"):
                bar.update()
        if is_temporary:
            memory = InMemoryStorage()
            optuna.copy_study(
                from_study_name=name, from_storage=connect(location), to_storage=memory
            )
            study = open_study(memory, name, seed)

    best = _best_trial(study)
    params = objective.params_of(best)
    refitted = objective.configured(params).fit(objective.X, objective.y, objective.grad_y)
    return TuningResult(refitted, dict(params), best.values[0], study)


def _run_trial(source: Any, objective: Objective, deadline: float, count: int) -> None:
    if not count or time.time() < deadline:
        with quiet_optuna():
            study = open_study(*source) if isinstance(source, tuple) else source
            study.optimize(objective, n_trials=1)


def _check_same_task(study: optuna.Study, task: dict[str, Any]) -> None:
    earlier = study.user_attrs.get("sdreml", task)
    if earlier != task:
        raise ValueError(
            f"The study {study.study_name!r} was created with {earlier}, and this call has {task}, "
            "so their scores cannot be compared. Choose another study_name."
        )
    study.set_user_attr("sdreml", task)


def _best_trial(study: optuna.Study) -> optuna.trial.FrozenTrial:
    if not study.get_trials(deepcopy=False, states=[optuna.trial.TrialState.COMPLETE]):
        raise ValueError("No trial of the study has finished. Raise n_trials or timeout.")
    if study.best_value <= DIVERGED:
        raise DivergenceError.because("this happened in every trial")
    return study.best_trial
