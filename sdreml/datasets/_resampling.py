"""Replace the draws that got no label."""

from collections.abc import Callable

from .._utils.warnings import warn
from ..exceptions import ResampledWarning

# Fewer failures than this say little about the share that fails.
_HANDFUL = 20


def resample(
    failed: list[int],
    n_drawn: int,
    *,
    redraw: Callable[[list[int]], list[int]],
    most_failing: float,
    refusal: Callable[[str], Exception],
    example: str,
) -> None:
    """Have `redraw` fill the `failed` rows anew, and return those that fail again, until none do.

    Give up once more than the share `most_failing` of all draws has failed.
    """
    n_failed = len(failed)
    while failed:
        if n_failed > max(most_failing * n_drawn, _HANDFUL):
            raise refusal(
                f"Resampling gave up, as most states fail: {n_failed} of {n_drawn} drawn."
            )
        n_drawn, failed = n_drawn + len(failed), redraw(failed)
        n_failed += len(failed)
    warn(
        f"{n_failed} of {n_drawn} states drawn had no usable label and were resampled, so a model "
        f"learns nothing about them. {example}",
        ResampledWarning,
    )
