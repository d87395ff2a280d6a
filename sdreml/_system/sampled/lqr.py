"""Discrete-time LQR on the state and previous input, with the cost integrated over a sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils import Array
from ..linearization import Linearization
from ..system import System
from ..timing import Sampling

# A faster mode, such as a deadbeat one, is treated as decaying by this factor per sample.
_FASTEST_DECAY = 0.05


@dataclass(frozen=True, eq=False)
class DiscreteLinearization(Linearization):
    """The linear model z⁺ = z + T(Az + Bu), with its LQR law.

    R is such that an input error δu costs T·δuᵀRδu, including its effect on the cost-to-go.
    """

    period: float

    @cached_property
    def poles(self) -> Array:
        """The continuous-time poles that are equivalent to the discrete-time ones."""
        factors = 1 + self.period * np.linalg.eigvals(self.A - self.B @ self.gain).astype(complex)
        return (
            np.log(np.where(np.abs(factors) > _FASTEST_DECAY, factors, _FASTEST_DECAY))
            / self.period
        )


def discrete_lqr(plant: System, sampling: Sampling, equilibrium: Array) -> DiscreteLinearization:
    """Solve the discrete-time LQR problem at an equilibrium of the plant, given as one row."""
    from scipy.linalg import solve_discrete_are

    m, n = plant.n_controls, plant.n_states
    A, B, Q, R = (stack[0] for stack in plant.coefficients.at(equilibrium))
    N = np.zeros((n, m)) if plant.coefficients.N is None else plant.coefficients.N(equilibrium)[0]
    generator, weight = np.block([[np.zeros((m, m + n))], [B, A]]), np.block([[R, N.T], [N, Q]])

    # `state` and `cost` are matrices that act on w = (u, x, previous).
    layout = sampling.layout(plant.layout)
    state, cost = layout.pick_x(), sampling.input_change_weight(layout)
    for length, input_age in sampling.spans:
        both = np.vstack([layout.pick_input(input_age), state])
        transition, integral = sampling.discretize(generator, weight, length)
        state, cost = transition[m:] @ both, cost + both.T @ integral @ both
    step, cost = np.vstack([state, layout.pick_next_previous()]), (cost + cost.T) / 2
    F, G, period = step[:, m:], step[:, :m], sampling.period
    try:
        P = solve_discrete_are(F, G, cost[m:, m:], cost[:m, :m], s=cost[m:, :m])
        by_input = cost[:m, :m] + G.T @ P @ G
        gain = np.linalg.solve(by_input, G.T @ P @ F + cost[:m, m:])
        is_stable = np.abs(np.linalg.eigvals(F - G @ gain)).max() < 1 - 1e-12
    except (np.linalg.LinAlgError, ValueError):
        is_stable = False
    if not is_stable:
        raise ValueError(
            f"At sample_time={period:g} the linearisation has no discrete LQR law: the inputs "
            "cannot reach some mode, or the cost does not penalise a mode on the unit circle. "
            "Choose another sample_time, or check the model and Q."
        )
    return DiscreteLinearization(
        A=(F - np.eye(len(F))) / period,
        B=G / period,
        Q=cost[m:, m:] / period,
        R=by_input / period,
        P=P,
        gain=gain,
        period=period,
    )
