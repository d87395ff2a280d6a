"""Samplers that stay right when a study is resumed or shared."""

from __future__ import annotations

from typing import Any

import numpy as np
from optuna.samplers import BaseSampler, TPESampler

from ._space import contains


class PerTrialTPE(BaseSampler):
    """TPE, seeded afresh from each trial's number.

    One seed for the whole run would make a resumed study, or a second process, repeat the first
    trials. The storage hands out each number once.
    """

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._samplers: dict[int, TPESampler] = {}

    def _for(self, trial: Any) -> TPESampler:
        if trial.number not in self._samplers:
            seed = int(np.random.default_rng([self._seed, trial.number]).integers(2**32))
            self._samplers[trial.number] = TPESampler(seed=seed)
        return self._samplers[trial.number]

    def infer_relative_search_space(self, study: Any, trial: Any) -> dict[str, Any]:
        return self._for(trial).infer_relative_search_space(study, trial)

    def sample_relative(self, study: Any, trial: Any, search_space: Any) -> dict[str, Any]:
        return self._for(trial).sample_relative(study, trial, search_space)

    def sample_independent(self, study: Any, trial: Any, name: str, distribution: Any) -> Any:  # type: ignore[override]
        return self._for(trial).sample_independent(study, trial, name, distribution)

    def after_trial(self, study: Any, trial: Any, state: Any, values: Any) -> None:
        self._samplers.pop(trial.number, None)


class OwnSettingsFirst:
    """Stands in for a study's sampler, and answers for trial 0 with the given settings.

    Enqueuing them would not do: two processes that start together would both enqueue.
    """

    def __init__(self, sampler: Any, settings: dict[str, Any]) -> None:
        self._sampler, self._settings = sampler, settings

    def sample_relative(self, study: Any, trial: Any, search_space: Any) -> dict[str, Any]:
        return self._sampler.sample_relative(study, trial, search_space) if trial.number else {}

    def sample_independent(self, study: Any, trial: Any, name: str, distribution: Any) -> Any:
        is_own = not trial.number and name in self._settings
        if is_own and contains(distribution, self._settings[name]):
            return self._settings[name]
        return self._sampler.sample_independent(study, trial, name, distribution)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sampler, name)
