"""Compare times that may differ by rounding, as 0.1 * 3 and 0.3 do."""

import math

#: Two times are the same if they differ by less than this fraction of the larger.
TIME_TOLERANCE = 1e-9


def is_same_time(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=TIME_TOLERANCE)


def is_same_delay(first: float, second: float, period: float) -> bool:
    """Compare delays relative to the sample time, since a delay may be zero."""
    return abs(first - second) <= TIME_TOLERANCE * period
