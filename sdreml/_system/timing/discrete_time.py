"""A discrete-time model, stored as x⁺ = x + T·rate(x, u)."""

from dataclasses import dataclass

import numpy as np

from ..._utils import Array
from .sampling import Sampling
from .substeps import Substep


@dataclass(frozen=True, eq=False)
class DiscreteTime(Sampling):
    """The timing of a discrete-time model. The cost is a sum, and only the samples are defined."""

    @property
    def model_sample_time(self) -> float:
        return self.period

    @property
    def cost_interval(self) -> float:
        return self.period

    def model_output(self, x: Array, rates: Array) -> Array:
        return x + self.period * rates

    def check_sample_time(self, sample_time: float) -> None:
        if sample_time != self.period:
            raise ValueError(
                "sample_time must be the discrete-time model's own sample time, "
                f"{self.period:.12g}; got {sample_time!r}."
            )

    def check_delay(self) -> None:
        if len(self.spans) > 1:
            raise ValueError(
                "delay must be a whole number of the discrete-time model's samples, of "
                f"{self.period:.12g} each; got {self.delay:.12g}. Round it, or sample the ODE."
            )

    def discretize(self, generator: Array, weight: Array, length: float) -> tuple[Array, Array]:
        return np.eye(generator.shape[1]) + length * generator, weight

    def substeps(self, L: Array, count: int) -> list[Substep]:
        """Return one Euler step, which reproduces the model exactly. `count` is ignored."""
        identity = np.eye(len(L))
        step = Substep(
            h=self.period,
            from_start=[identity, identity + self.period * L],
            from_stage=[{}, {0: self.period * identity}],
            weights=[1.0],
            input_age=self.first_input_age,
        )
        return [step]
