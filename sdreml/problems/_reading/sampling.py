"""Read the sample time, the delay, the preview, the weight on input changes and the rate limit."""

import numpy as np
from numpy.typing import ArrayLike

from ..._system import System
from ..._system.coefficient import conform
from ..._system.sampled.system import sample
from ..._system.timing import DiscreteTime, ZeroOrderHold
from ..._utils.validation import Array, as_finite, brief, check_integer, check_positive
from .box_forms import BoxLike
from .boxes import read_rate_limits

_MAX_PREVIEW = 1000


def sampled(
    plant: System,
    model_sample_time: float | None,
    *,
    sample_time: float,
    delay: float = 0.0,
    move_weight: ArrayLike | None = None,
    move_bounds: BoxLike | None = None,
    preview: int = 0,
) -> System:
    """Return the sampled system. `model_sample_time` is None unless the model is discrete-time."""
    m = plant.n_controls
    weight = None if move_weight is None else _read_weight(move_weight, m)
    period, bounds = check_positive(sample_time, "sample_time"), read_rate_limits(move_bounds, m)
    kind = ZeroOrderHold if model_sample_time is None else DiscreteTime
    timing = kind(
        model_sample_time or period,
        move_weight=weight,
        move_bounds=bounds,
        preview=_read_preview(preview, plant),
    )
    if plant.source.refusal is not None:
        R = plant.coefficients.R(plant.equilibrium_row[None])[0]
        if weight is None or np.linalg.eigvalsh(R + weight)[0] <= 0:
            raise ValueError(plant.source.refusal)
    return sample(plant, timing.with_times(period, delay))


def _read_preview(value: int, plant: System) -> int:
    preview = check_integer(value, "preview", minimum=0)
    if preview and plant.parameters is None:
        raise ValueError(
            f"preview={preview} lets the law see later values of p, but the problem has no "
            "parameters. Declare the reference, disturbance or limit with parameters=(low, high)."
        )
    if preview > _MAX_PREVIEW:
        raise ValueError(
            f"preview must be at most {_MAX_PREVIEW} samples; got {preview}. To see further "
            "ahead, choose a longer sample_time."
        )
    return preview


def _read_weight(value: ArrayLike, m: int) -> Array | None:
    given = as_finite(value, "move_weight")
    weight = conform("R", given, (), (m, m), is_diagonal=True, label="move_weight").copy()
    if (
        not np.allclose(weight, weight.T)
        or np.linalg.eigvalsh(weight)[0] < -1e-12 * np.abs(weight).max()
    ):
        raise ValueError(
            f"move_weight must be symmetric, with no negative eigenvalue; got {brief(given)}."
        )
    return weight
