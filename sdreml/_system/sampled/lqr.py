"""Discrete-time LQR on the state and previous input, with the cost integrated over a sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils import Array
from ..._utils.linalg import diagonal, symmetrize, transpose
from ...riccati._discrete import is_stabilizing, riccati_step, solve_by_doubling
from ..linearization import Linearization
from ..system import System
from ..timing import Sampling

# A faster mode, such as a deadbeat one, is treated as decaying by this factor per sample.
_FASTEST_DECAY = 0.05
# With a larger relative residual after doubling, SciPy solves the equation.
_RESIDUAL = 1e-10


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


def linear_samples(plant: System, sampling: Sampling, equilibria: Array) -> tuple[Array, Array]:
    """Return z⁺ and the cost of a sample at each equilibrium, as matrices on w = (u, z)."""
    m, n, count = plant.n_controls, plant.n_states, len(equilibria)
    A, B, Q, R = plant.coefficients.at(equilibria)
    N = (
        np.zeros((count, n, m))
        if plant.coefficients.N is None
        else plant.coefficients.N(equilibria)
    )
    generator = np.block([[np.zeros((count, m, m + n))], [B, A]])
    weight = np.block([[R, transpose(N)], [N, Q]])

    def stacked(matrix: Array) -> Array:
        return np.broadcast_to(matrix, (count, *matrix.shape))

    layout = sampling.layout(plant.layout)
    state, cost = stacked(layout.pick_x()), sampling.input_change_weight(layout)
    for length, input_age in sampling.spans:
        both = np.concatenate([stacked(layout.pick_input(input_age)), state], axis=1)
        transition, integral = sampling.discretize(generator, weight, length)
        state, cost = transition[:, m:] @ both, cost + transpose(both) @ integral @ both
    return np.concatenate([state, stacked(layout.pick_next_previous())], axis=1), symmetrize(cost)


def discrete_lqr(plant: System, sampling: Sampling, equilibrium: Array) -> DiscreteLinearization:
    """Solve the discrete-time LQR problem at an equilibrium of the plant, given as one row."""
    from scipy.linalg import solve_discrete_are

    (step,), (cost,) = linear_samples(plant, sampling, equilibrium)
    m, period = plant.n_controls, sampling.period
    F, G = step[:, m:], step[:, :m]
    try:
        P = solve_discrete_are(F, G, cost[m:, m:], cost[:m, :m], s=cost[m:, :m])
        _, gain, input_weight = riccati_step(step, cost, P)
        is_stable = bool(is_stabilizing(step, gain))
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
        R=input_weight / period,
        P=P,
        gain=gain,
        period=period,
    )


def stacked_lqr(plant: System, sampling: Sampling, guess: Array, p: Array) -> Array:
    """Return P stacked above the gain, for each p. `guess` is the P of another member."""
    equilibria = plant.set_point.equilibria_at(p)
    step, cost = linear_samples(plant, sampling, equilibria)
    P, gain, _ = solve_by_doubling(step, cost, guess)
    sizes = np.sqrt(np.abs(diagonal(P)))
    residual = np.abs(riccati_step(step, cost, P).P - P)
    is_solved = (residual <= _RESIDUAL * sizes[:, None] * sizes[..., None]).all(axis=(1, 2))
    for i in np.flatnonzero(~(is_solved & is_stabilizing(step, gain))):
        lqr = discrete_lqr(plant, sampling, equilibria[i : i + 1])
        P[i], gain[i] = lqr.P, lqr.gain
    return np.concatenate([P, gain], axis=1)
