"""What an evaluation found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from .._utils import Array
from ._table import as_html, as_text


def _nothing() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The figures of one controller, with its baselines. It prints as a table.

    Attributes
    ----------
    kept_fraction, kept_lower_bound : float
        The fraction of initial states from which no constraint is violated, and its exact
        one-sided 95 % bound. All count that violate nothing from the outset, `feasible` or not.
    worst_violations : ndarray of shape (c,)
        For each of `constraint_names`, the largest violation from those states, in its own units
        and between output times too; zero if there is none. It also covers the states of a search,
        and any that were simulated and then dropped for lack of time.
    violations : ndarray of shape (N, c)
        The same from each initial state.
    kept : ndarray of bool, of shape (N,)
    worst_violation_start : ndarray of shape (n + k,)
        Where the largest violation, relative to its range, begins. Empty if there is none.
    stabilized_fraction : float
        The share of all starts that end within 1 % of the domain's half-width of xₑ.
    stabilized_lower_bound : float
        The exact one-sided 95 % bound on that share, for random starts.
    optimal_cost_ratio, worst_optimal_cost_ratio : float
        The median and the maximum of `optimal_cost_ratios`.
    optimal_cost_ratios : ndarray of shape (N,)
        Cost over the optimum: infinite for a start that is lost, NaN where no optimum is known. A
        loop that breaks a constraint can be below 1.
    feasible : ndarray of bool, of shape (N,), or None
        Whether the solver, the controller or a baseline found a trajectory from each initial state
        that satisfies the constraints and converges. False is no proof that there is none.
        None with ``optimum=False``.
    n_beating_optimum : int
        The starts at which some loop was cheaper than the solver's answer. The solver then went on
        from that loop, and the cheapest of all is the optimum.
    worst_start : ndarray of shape (n + k,)
        The start, and its p, with the highest ratio; with ``search=True``, the worst one found.
    worst_start_cost_ratio : float
        Its cost over the optimum.
    cost_ratio, worst_cost_ratio : float
        The median and the maximum of `cost_ratios`.
    cost_ratios : ndarray of shape (N,)
        Cost over SDRE's cost: infinite where only SDRE stabilises, NaN where it does not.
    control_r2 : float
        Pooled r² against the SDRE control, on fresh uniform states of the domain.
    control_r2_by_input : ndarray of shape (m,)
    spectral_abscissa : float
        The largest real part of the closed loop's eigenvalues at the equilibrium; for a family,
        the worst over the box. For a sampled or late loop it is the equivalent rate of growth.
    max_sample_time, max_delay : float
        The longest of each, alone, at which the linearised loop is stable. It is zero if the loop
        is unstable anyway, and may be infinite.
    worst_offset : float
        How far from the set-point the linearised loop rests, in half-widths of the domain.
    worst_pole_parameters, worst_offset_parameters : ndarray of shape (k,)
        The p at which `spectral_abscissa` and `worst_offset` occur.
    remaining_offset, remaining_chatter : ndarray of shape (n,)
        For each state, the largest offset and amplitude in the last quarter of a loop's time.
        A trajectory that is still in a transient then has neither.
    saturated_fraction : float
        The share of the time away from the equilibrium for which some input is at a limit.
    left_domain_fraction : float
        The share of loops that leave the domain by more than 1 % of its half-width.
    starts : ndarray of shape (N, n)
    parameters : ndarray of shape (N, k)
    t_final : float
        The longest that a trajectory ran before it was judged.
    baselines : mapping of str to Evaluation
        The same figures for ``"lqr"``, ``"linear"`` (the least-squares law) and ``"sdre"``, as far
        as there was time for them. A sampled problem has ``"lqr"``, the discrete one, and
        ``"continuous_lqr"`` under the same hold.
    sample_time : float or None
        That of a sampled problem. Its margins then vary the sample time or the delay from its own.
    notes : tuple of str
        Findings in words, such as an unstable equilibrium.
    """

    control_r2: float
    spectral_abscissa: float
    stabilized_fraction: float
    cost_ratio: float
    worst_cost_ratio: float
    cost_ratios: Array
    saturated_fraction: float
    starts: Array
    t_final: float
    baselines: Mapping[str, Evaluation] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    optimal_cost_ratio: float = np.nan
    worst_optimal_cost_ratio: float = np.nan
    optimal_cost_ratios: Array = field(default_factory=_nothing)
    feasible: Array | None = None
    control_r2_by_input: Array = field(default_factory=_nothing)
    left_domain_fraction: float = np.nan
    stabilized_lower_bound: float = np.nan
    worst_start: Array = field(default_factory=_nothing)
    worst_start_cost_ratio: float = np.nan
    max_sample_time: float = np.nan
    max_delay: float = np.nan
    worst_offset: float = np.nan
    worst_pole_parameters: Array = field(default_factory=_nothing)
    worst_offset_parameters: Array = field(default_factory=_nothing)
    remaining_offset: Array = field(default_factory=_nothing)
    remaining_chatter: Array = field(default_factory=_nothing)
    parameters: Array = field(default_factory=_nothing)
    n_beating_optimum: int = 0
    constraint_names: tuple[str, ...] = ()
    sample_time: float | None = None
    kept_fraction: float = 1.0
    kept_lower_bound: float = np.nan
    worst_violations: Array = field(default_factory=_nothing)
    violations: Array = field(default_factory=_nothing)
    kept: Array = field(default_factory=_nothing)
    worst_violation_start: Array = field(default_factory=_nothing)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)
