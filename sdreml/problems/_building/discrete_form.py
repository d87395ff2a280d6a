"""A discrete-time model x⁺ = step(x, u), stored as the rate (x⁺ − x)/T."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._system.dynamics import Dynamics
from ..._utils import Array
from .._reading.rate_function import Rate
from .._reading.signatures import Call
from .._reading.torch_module import ModuleRate
from .rate_form import RateForm


class DiscreteForm(RateForm):
    period: float

    def __init__(
        self,
        step: Rate,
        p: Array,
        period: float,
        periodic: Sequence[int] | None,
        n: int | None = None,
        m: int | None = None,
    ) -> None:
        super().__init__(step, p, n, m)
        self.period, self.periodic = period, periodic

    def rate(self, call: Call) -> Rate:
        return as_rate(super().rate(call), self.period, self.periodic)

    def check_kind(self, dynamics: Dynamics, steady_row: Array, U: Array) -> None:
        """Check nothing: the model is known to be in discrete time."""


def as_rate(step: Rate, period: float, periodic: Sequence[int] | None) -> Rate:
    angles = [] if periodic is None else np.atleast_1d(periodic).tolist()
    if isinstance(step, ModuleRate):
        return step.as_step(period, angles)

    def rate(x: Array, u: Array, *p: Array) -> Any:
        after = step(x.copy(), u, *p)  # it may write to x
        if x.ndim == 1 and isinstance(after, list | tuple):
            after = np.concatenate([np.ravel(item) for item in after])
        if np.size(after) != x.size:
            return after  # the caller reports a result of the wrong size
        change = np.reshape(after, x.shape) - x
        for angle in angles:
            # The model may already have wrapped its angles, so remove whole turns from the change.
            change[..., angle] -= 2 * np.pi * np.floor(change[..., angle] / (2 * np.pi) + 0.5)
        return change / period

    return rate
