"""When a controller reads the state, and when its output reaches the plant."""

from .base import ContinuousTime, Hold, Timing
from .discrete_time import DiscreteTime
from .sampling import Sampling
from .zero_order_hold import ZeroOrderHold

__all__ = ["ContinuousTime", "DiscreteTime", "Hold", "Sampling", "Timing", "ZeroOrderHold"]
