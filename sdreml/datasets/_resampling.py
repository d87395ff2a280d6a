"""Replace the sampled states that could not be labelled."""

from collections.abc import Callable

from .._utils.warnings import warn
from ..exceptions import ResampledWarning

# Up to this many failures are too few to estimate the fraction that fails.
_MIN_FAILURES_TO_STOP = 20


def resample(
    failed: list[int],
    n_drawn: int,
    *,
    redraw: Callable[[list[int]], list[int]],
    max_failure_fraction: float,
    make_error: Callable[[str], Exception],
    example: str,
) -> None:
    """Replace the `failed` rows until none fails. `redraw` returns the rows that fail again.

    Raise `make_error(reason)` once more than `max_failure_fraction` of all draws have failed.
    """
    n_failed = len(failed)
    while failed:
        if n_failed > max(max_failure_fraction * n_drawn, _MIN_FAILURES_TO_STOP):
            raise make_error(
                f"Resampling gave up, as most states fail: {n_failed} of {n_drawn} drawn."
            )
        n_drawn, failed = n_drawn + len(failed), redraw(failed)
        n_failed += len(failed)
    warn(
        f"{n_failed} of {n_drawn} states drawn had no usable label and were resampled, so a model "
        f"learns nothing about them. {example}",
        ResampledWarning,
    )
