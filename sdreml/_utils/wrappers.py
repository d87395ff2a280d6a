"""Unwrap scikit-learn's searches and pipelines, without importing scikit-learn."""

from typing import Any


def best_of(estimator: Any) -> Any:
    """Return the best estimator of a fitted search, and any other estimator unchanged."""
    return getattr(estimator, "best_estimator_", estimator)


def final_estimator(estimator: Any) -> Any:
    """Return the regressor inside nested pipelines and fitted searches."""
    estimator = best_of(estimator)
    return final_estimator(estimator.steps[-1][1]) if hasattr(estimator, "steps") else estimator


def transformers(pipeline: Any) -> list[tuple[str, Any]]:
    """Return the named steps before the last, except for "passthrough" steps."""
    return [(name, step) for name, step in pipeline.steps[:-1] if step not in (None, "passthrough")]
