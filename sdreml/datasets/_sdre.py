"""Labels from the state-dependent Riccati equation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._system.system import System
from .._utils.parallel import progress_bar
from .._utils.validation import Array, brief
from .._utils.warn import ResampledWarning, warn
from ..sdre._stack import solve_states, state_report
from ._sampling import BoxSampler, TrajectorySampler
from ._singular import SpikeWatch

DERIVATIVES = {"value": "gradient", "control": "jacobian"}


def sdre_dataset(
    system: System,
    n_samples: int,
    *,
    target: str,
    sampling: str,
    gradient: str,
    starts: Array,
    on_failure: str,
    rng: np.random.Generator,
    n_jobs: int | None,
    verbose: bool,
) -> tuple[Array, Array, Array]:
    names = [target, f"{gradient}_{DERIVATIVES[target]}", "size"]
    sampler: BoxSampler | TrajectorySampler
    if sampling == "trajectory":
        sampler = TrajectorySampler(system, rng, n_jobs)
        with progress_bar(n_samples, "Sampling", "state", verbose) as bar:
            X = sampler.draw(n_samples, bar)
    else:
        sampler = BoxSampler(system, sampling, rng)
        X = sampler.draw(n_samples)
    X[: len(starts)] = starts
    labels, unsolved = solve_states(system, X, names, n_jobs=n_jobs, verbose=verbose)
    watch = SpikeWatch(system, X, labels["size"])
    failures = unsolved | watch.failures(labels["size"])
    if failures and on_failure == "raise":
        raise state_report(system, failures, X, 'pass on_failure="resample" to replace them')

    def draw_more(count: int) -> tuple[dict[str, Array], dict[int, str]]:
        states = sampler.draw(count)
        parts, failed = solve_states(system, states, names, n_jobs=n_jobs)
        return {**parts, "state": states}, failed | watch.failures(parts["size"])

    if failures:
        _replace_failures(system, {**labels, "state": X}, failures, draw_more)
    return X, labels[names[0]], labels[names[1]]


def _replace_failures(
    system: System,
    table: dict[str, Array],
    failures: dict[int, str],
    draw_more: Callable[[int], tuple[dict[str, Array], dict[int, str]]],
) -> None:
    X, first = table["state"], min(failures)
    example = f"The first was x = {brief(X[first])}: {failures[first]}."
    n_drawn, n_failed = len(X), len(failures)
    while failures:
        # A handful of draws says little about the share that fails.
        if n_failed > max(n_drawn / 2, 20):
            error = state_report(system, failures, X, "check the coefficients")
            reason = f"Resampling gave up, as most states fail: {n_failed} of {n_drawn} drawn."
            error.args = (f"{reason}\n{error}",)
            raise error
        rows = sorted(failures)
        parts, failed = draw_more(len(rows))
        for name, column in table.items():
            column[rows] = parts[name]
        failures = {rows[i]: cause for i, cause in failed.items()}
        n_drawn, n_failed = n_drawn + len(rows), n_failed + len(failed)
    warn(
        f"{n_failed} of {n_drawn} states drawn had no usable Riccati solution and were "
        f"resampled, so a model learns nothing about them. {example}",
        ResampledWarning,
    )
