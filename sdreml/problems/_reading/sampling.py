"""Read the timing of a controller, and the rules on its moves."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..._system import System
from ..._system.coefficient import conform
from ..._system.sampled import SampledSystem, sample
from ..._system.timing.sampling import Sampling
from ..._utils.times import is_same_delay, is_same_time
from ..._utils.validation import Array, as_finite, brief, check_number, check_positive
from .box_forms import BoxLike
from .boxes import read_move_bounds


def sampled(
    plant: System,
    sample_time: float,
    delay: float,
    move_weight: ArrayLike | None,
    move_bounds: BoxLike | None,
    *,
    is_map: bool,
) -> SampledSystem:
    m = plant.n_controls
    weight = None if move_weight is None else _read_weight(move_weight, m)
    period = check_positive(sample_time, "sample_time")
    plain = Sampling(period, 0.0, weight, read_move_bounds(move_bounds, m), is_map)
    if plant.refusal is not None:
        R = plant.coefficients.R(plant.rest_row[None])[0]
        if weight is None or np.linalg.eigvalsh(R + weight)[0] <= 0:
            raise ValueError(plant.refusal)
    return sample(plant, with_timing(plain, period, delay))


def with_timing(sampling: Sampling, sample_time: float, delay: float) -> Sampling:
    """Times that differ only by rounding from those of `sampling` are taken as the same."""
    period, delay = check_positive(sample_time, "sample_time"), check_number(delay, "delay")
    if is_same_time(period, sampling.period):
        period = sampling.period
    exact_delays = (0.0, period, sampling.delay)
    delay = next((exact for exact in exact_delays if is_same_delay(delay, exact, period)), delay)
    check_positive(delay, "delay", or_zero=True)
    if delay > period or (sampling.is_map and 0 < delay < period):
        allowed = "0 or one sample_time" if sampling.is_map else "between 0 and sample_time"
        raise ValueError(
            f"delay must be {allowed}, {period:.12g}; got {delay:.12g}. For a longer one, "
            "make the inputs on their way into states."
        )
    return replace(sampling, period=period, delay=delay)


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
