"""The result of an evaluation, and the content of its printed report."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._utils import Array, brief
from ._statistics import fraction
from ._table import (
    LABELS,
    Page,
    Remark,
    as_html,
    as_text,
    format_percent,
    format_r2,
    format_ratio,
    list_violations,
)

# Printed before a cost ratio of a law that violates a constraint.
_MARK = "*"


def _nothing() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The closed-loop performance of one controller and its baselines. It prints as a table.

    Attributes
    ----------
    kept_fraction, kept_lower_bound : float
        Constraint satisfaction: the fraction of initial states from which no constraint is
        violated, and its exact one-sided 95 % lower bound. Every initial state that itself
        satisfies the constraints counts, `feasible` or not.
    worst_violations : ndarray of shape (c,)
        For each of `constraint_names`, the largest constraint violation from those initial states,
        in the constraint's units; zero if there is none. It includes violations between output
        times, from the initial states of a search, and from any that were simulated and then
        dropped for lack of time.
    violations : ndarray of shape (N, c)
        The same from each initial state.
    kept : ndarray of bool, of shape (N,)
        Whether each trajectory satisfies all constraints.
    worst_violation_start : ndarray of shape (n + k,)
        The initial state that leads to the largest violation, relative to the constraint's range.
        Empty if there is no violation.
    stabilized_fraction : float
        The fraction of initial states from which the closed loop converges: it ends within 1 % of
        the domain's half-width of xₑ.
    stabilized_lower_bound : float
        The exact one-sided 95 % lower bound on that fraction, for random initial states.
    optimal_cost_ratio, worst_optimal_cost_ratio : float
        The median and the maximum of `optimal_cost_ratios`.
    optimal_cost_ratios : ndarray of shape (N,)
        The cost divided by the optimal cost: infinite where the closed loop does not converge, NaN
        where no optimum is known. It can be below 1 for a trajectory that violates a constraint.
    optimal_costs, excess_costs : ndarray of shape (N,)
        The optimal cost from each initial state, and the controller's cost minus that.
    excess_cost, worst_excess_cost : float
        The median and the maximum of `excess_costs`.
    is_economic : bool
        Whether the cost is economic. It can then be negative, so all cost ratios are NaN.
    soft_violations : ndarray of shape (N, s)
        The largest violation of each of `soft_constraint_names` at the steps of each simulation,
        in its own units. These count in the costs, and not in `kept_fraction`.
    feasible : ndarray of bool, of shape (N,), or None
        Whether the solver, the controller or a baseline found a trajectory from each initial state
        that satisfies the constraints and converges. False is no proof that there is none.
        None with ``optimum=False``.
    n_beating_optimum : int
        The number of initial states from which a closed-loop trajectory cost less than the solver's
        solution. The solver was then restarted from that trajectory, and the lowest cost of all is
        taken as the optimum.
    worst_start : ndarray of shape (n + k,)
        The initial state, followed by its p, with the highest cost ratio; with ``search=True``, the
        worst one found.
    worst_start_cost_ratio : float
        The cost from that initial state, divided by the optimal cost.
    cost_ratio, worst_cost_ratio : float
        The median and the maximum of `cost_ratios`.
    cost_ratios : ndarray of shape (N,)
        The cost divided by SDRE's: infinite where only SDRE stabilises, NaN where SDRE does not.
    control_r2 : float
        Pooled r² against the SDRE control, on new states that are uniform in the domain.
    control_r2_by_input : ndarray of shape (m,)
        The same for each input.
    spectral_abscissa : float
        The largest real part of the closed loop's eigenvalues at the equilibrium; for a family, the
        worst over the box of parameters. With a sample time or a delay it is the equivalent
        continuous-time growth rate.
    max_sample_time, max_delay : float
        The longest sample time, and the longest delay (the delay margin), at which the linearised
        closed loop is stable. Each is varied alone. They are zero if the closed loop is already
        unstable, and may be infinite.
    worst_offset : float
        The steady-state offset of the linearised closed loop, in half-widths of the domain.
    worst_pole_parameters, worst_offset_parameters : ndarray of shape (k,)
        The p at which `spectral_abscissa` and `worst_offset` occur.
    remaining_offset, remaining_chatter : ndarray of shape (n,)
        For each state, the largest offset and oscillation amplitude in the last quarter of a
        simulation. A trajectory that is still in a transient then counts toward neither.
    saturated_fraction : float
        The fraction of the time away from the equilibrium for which some input is at a limit.
    filtered_fraction : float
        The fraction of that time for which the controller's safety filter changes the input.
    left_domain_fraction : float
        The fraction of trajectories that leave the domain by more than 1 % of its half-width.
    starts : ndarray of shape (N, n)
        The initial states.
    parameters : ndarray of shape (N, k)
        The p of each trajectory, at its beginning.
    signals : ndarray of shape (N, length, k)
        The p of each trajectory at each sample. The last row is held, so a constant p has one.
    short_window_cost : float
        With preview, an estimate of the fraction by which the cost is higher because the window
        ends, even for an exact law. NaN if it was not estimated.
    t_final : float
        The longest simulation time of any trajectory.
    baselines : mapping of str to Evaluation
        The same results for ``"lqr"``, ``"linear"`` (the least-squares law) and ``"sdre"``, as far
        as there was time for them. A sampled problem has ``"lqr"``, the discrete-time LQR, and
        ``"continuous_lqr"``, the continuous-time LQR under the same zero-order hold (ZOH). With
        preview, ``"lqr"`` has it too, and ``"no_preview"`` is the controller with a constant p.
    sample_time : float or None
        That of a sampled problem. `max_sample_time` is then at the problem's delay, and `max_delay`
        at its sample time.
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
    filtered_fraction: float = 0.0
    optimal_costs: Array = field(default_factory=_nothing)
    excess_costs: Array = field(default_factory=_nothing)
    excess_cost: float = np.nan
    worst_excess_cost: float = np.nan
    is_economic: bool = False
    soft_constraint_names: tuple[str, ...] = ()
    soft_violations: Array = field(default_factory=_nothing)
    signals: Array = field(default_factory=_nothing)
    short_window_cost: float = np.nan

    def __sdreml_page__(self) -> Page:
        return _page(self)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def _page(report: Evaluation) -> Page:
    bound = np.floor(1e3 * report.stabilized_lower_bound) / 10
    along = ", each with a signal of p" * (report.signals.ndim == 3 and report.signals.shape[1] > 1)
    summary = [
        f"{len(report.starts)} initial states{along}, simulated to t = {report.t_final:.3g}: "
        f"{format_percent(report.stabilized_fraction)} stabilised (at least {bound:g}% with 95% "
        "confidence). Each cost ratio covers the initial states that its reference stabilises."
    ]
    summary *= bool(len(report.starts))
    for key, row in report.baselines.items():
        if violated := list_violations(row.constraint_names, row.worst_violations):
            summary.append(f"The baseline {LABELS[key]} violates {violated}.")
    laws = (report, *report.baselines.values())
    if any(_MARK in _against_optimum(row) for row in laws):
        summary.insert(0, f"{_MARK} The law violates a constraint, which can lower its cost.")
    if report.sample_time is not None and report.spectral_abscissa < 0:
        radius = np.exp(report.spectral_abscissa * report.sample_time)
        longer = f", or up to a sample time of {report.max_sample_time:.3g}"
        summary.append(
            f"The largest discrete-time pole has modulus {radius:.4g}. The linearised closed loop "
            "is stable up to a delay of "
            f"{report.max_delay:.3g}{'' if np.isnan(report.max_sample_time) else longer}."
        )
    elif report.max_delay > 0:
        summary.append(
            "The linearised closed loop is stable up to a sample time of "
            f"{report.max_sample_time:.3g}, or up to a delay of {report.max_delay:.3g}."
        )
    if report.worst_pole_parameters.size:
        summary.append(
            f"The leading pole is worst at p = {brief(report.worst_pole_parameters, 3)}. "
            f"The largest steady-state offset is {report.worst_offset:.2g} half-widths of the "
            f"domain, at p = {brief(report.worst_offset_parameters, 3)}."
        )
    return Page(
        warnings=[note for note in report.notes if not isinstance(note, Remark)],
        cells=_table(report),
        remarks=summary + [note for note in report.notes if isinstance(note, Remark)],
    )


def _table(report: Evaluation) -> list[list[str]]:
    """Return the cells, row by row, under two rows of headings."""
    rows = {"controller": report} | {LABELS[key]: row for key, row in report.baselines.items()}
    sign = "−" if report.is_economic else "/"
    columns: dict[tuple[str, str], Callable[[Evaluation], str]] = {
        ("", "stabilised"): lambda row: format_percent(row.stabilized_fraction),
        (f"median {sign}", "optimum"): _against_optimum,
        (f"worst {sign}", "optimum"): partial(_against_optimum, is_worst=True),
        ("median", "/ SDRE"): lambda row: format_ratio(row.cost_ratio),
        ("worst", "/ SDRE"): lambda row: format_ratio(row.worst_cost_ratio),
        ("r² to", "SDRE"): lambda row: format_r2(row.control_r2),
        ("leading", "pole"): lambda row: f"{row.spectral_abscissa:+.3g}",
    }
    if report.sample_time is not None or report.is_economic or report.soft_constraint_names:
        columns = {key: cell for key, cell in columns.items() if "SDRE" not in key[1]}
    if report.constraint_names:
        first = {("constraints", "satisfied"): _satisfied}
        columns = first | {key: cell for key, cell in columns.items() if "SDRE" not in key[1]}
    if report.feasible is None:
        columns = {heading: cell for heading, cell in columns.items() if "optimum" not in heading}
    if report.soft_constraint_names:
        columns["soft limits", "passed"] = lambda row: format_percent(
            fraction(np.asarray(row.soft_violations.any(axis=1)))
        )
    if any(row.saturated_fraction for row in rows.values()):
        columns["", "saturated"] = lambda row: f"{row.saturated_fraction:.1%}"
    headings = [["", *line] for line in zip(*columns)]
    body = [[label, *(cell(row) for cell in columns.values())] for label, row in rows.items()]
    return headings + body


def _against_optimum(row: Evaluation, is_worst: bool = False) -> str:
    ratio = row.worst_optimal_cost_ratio if is_worst else row.optimal_cost_ratio
    excess = row.worst_excess_cost if is_worst else row.excess_cost
    text = format_ratio(ratio)
    if row.is_economic and not np.isnan(excess):
        text = f"{excess:.3g}"
    return f"{_MARK}{text}" if row.worst_violations.any() and not np.isnan(excess) else text


def _satisfied(row: Evaluation) -> str:
    """Format the fraction that satisfies the constraints. It is never rounded up to 100%."""
    if row.kept_fraction < 1:
        return f"{np.floor(1000 * row.kept_fraction + 1e-9) / 10:g}%"
    if row.worst_violations.any():
        return "not all"
    if np.isnan(row.kept_fraction):
        return "n/a"
    # A trajectory that has not converged may still violate a constraint later.
    is_undecided = row.stabilized_fraction < row.kept.mean()
    return "so far" if is_undecided else "100%"
