"""Labels from the state-dependent Riccati equation."""

import numpy as np

from .._system import System
from .._utils import Array, brief
from .._utils.parallel import progress_bar
from ..sdre._stack import solve_states, state_report
from ._resampling import resample
from ._sampling import BoxSampler, TrajectorySampler
from ._singular import SingularityDetector

DERIVATIVES = {"value": "gradient", "control": "jacobian"}


def sdre_dataset(
    system: System,
    n_samples: int,
    *,
    target: str,
    sampling: str,
    gradient: str,
    required: Array,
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
    X[: len(required)] = required
    system.source.audit.check(X[:1000], system.set_point.control_rows(X[:1000]))
    labels, unsolved = solve_states(system, X, names, n_jobs=n_jobs, verbose=verbose)
    detector = SingularityDetector(system, X, labels["size"])
    failures = unsolved | detector.failures(labels["size"])
    if failures and on_failure == "raise":
        raise state_report(system, failures, X, 'pass on_failure="resample" to replace them')

    def redraw(rows: list[int]) -> list[int]:
        nonlocal failures
        X[rows] = sampler.draw(len(rows))
        parts, unsolved = solve_states(system, X[rows], names, n_jobs=n_jobs)
        for name in names:
            labels[name][rows] = parts[name]
        failures = {
            rows[i]: why for i, why in (unsolved | detector.failures(parts["size"])).items()
        }
        return sorted(failures)

    def make_error(reason: str) -> Exception:
        error = state_report(system, failures, X, "check the coefficients")
        error.args = (f"{reason}\n{error}",)
        return error

    if failures:
        first = min(failures)
        resample(
            sorted(failures),
            n_samples,
            redraw=redraw,
            max_failure_fraction=0.5,
            make_error=make_error,
            example=f"The first was x = {brief(X[first])}: {failures[first]}.",
        )
    return X, labels[names[0]], labels[names[1]]
