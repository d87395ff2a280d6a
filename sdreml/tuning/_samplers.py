"""Samplers that remain correct when a study is resumed, or shared between processes."""

from typing import Any

import numpy as np
import optuna
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, TPESampler
from optuna.trial import FrozenTrial

from ._space import contains


class PerTrialTPE(BaseSampler):
    """TPE, with a separate seed derived from each trial's number.

    One seed for the whole run would make a resumed study, or a second process, repeat the first
    trials. The storage assigns each trial number only once.
    """

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._samplers: dict[int, TPESampler] = {}

    def _for(self, trial: FrozenTrial) -> TPESampler:
        if trial.number not in self._samplers:
            seed = int(np.random.default_rng([self._seed, trial.number]).integers(2**32))
            # Optuna's constant liar would avoid a killed trial, which stays listed as running.
            self._samplers[trial.number] = TPESampler(seed=seed, constant_liar=False)
        return self._samplers[trial.number]

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, Any]:
        return self._for(trial).infer_relative_search_space(study, trial)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Any
    ) -> dict[str, Any]:
        return self._for(trial).sample_relative(study, trial, search_space)

    def sample_independent(
        self, study: Study, trial: FrozenTrial, name: str, distribution: BaseDistribution
    ) -> Any:  # type: ignore[override]
        return self._for(trial).sample_independent(study, trial, name, distribution)

    def after_trial(self, study: Study, trial: FrozenTrial, state: Any, values: Any) -> None:
        self._samplers.pop(trial.number, None)


def has_free_choice(sampler: BaseSampler) -> bool:
    """Whether trial 0 may be any point. A grid sampler or fixed parameters prescribe it."""
    free = ("RandomSampler", "TPESampler", "CmaEsSampler", "GPSampler", "QMCSampler")
    free_kinds = tuple(getattr(optuna.samplers, name) for name in (*free, "NSGAIISampler"))
    return isinstance(sampler, (PerTrialTPE, *free_kinds))


class CurrentSettingsFirst:
    """Wraps a study's sampler, and returns the given settings for trial 0.

    ``enqueue_trial`` is not used, since two processes that start together would both call it.
    """

    def __init__(self, sampler: BaseSampler, settings: dict[str, Any]) -> None:
        self._sampler, self._settings = sampler, settings

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Any
    ) -> dict[str, Any]:
        return self._sampler.sample_relative(study, trial, search_space) if trial.number else {}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, name: str, distribution: BaseDistribution
    ) -> Any:
        use_current = not trial.number and name in self._settings
        if use_current and contains(distribution, self._settings[name]):
            return self._settings[name]
        return self._sampler.sample_independent(study, trial, name, distribution)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sampler, name)
