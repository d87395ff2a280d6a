"""What an evaluation found, and how it prints."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from .._utils.validation import Array

LABELS = {"lqr": "LQR", "linear": "least-squares linear", "sdre": "SDRE"}


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The figures of one controller, with its baselines. It prints as a table.

    Attributes
    ----------
    optimal_cost_ratio, worst_optimal_cost_ratio : float
        The median and the maximum of `optimal_cost_ratios`.
    optimal_cost_ratios : ndarray of shape (n_trajectories,)
        Cost over the optimum: infinite for a start that is lost, NaN where no optimum is known.
    feasible : ndarray of bool, of shape (n_trajectories,), or None
        Whether any way back was found from each start. None with ``optimum=False``.
    control_r2 : float
        Pooled r² against the SDRE control, on fresh uniform states of the domain.
    control_r2_by_input : ndarray of shape (m,)
    left_domain_fraction : float
        The share of loops that leave the domain by more than 1 % of its half-width.
    spectral_abscissa : float
        The largest real part of the closed loop's eigenvalues at the equilibrium.
    stabilized_fraction : float
        The share of all starts that end within 1 % of the domain's half-width of xₑ.
    cost_ratio, worst_cost_ratio : float
        The median and the maximum of `cost_ratios`.
    cost_ratios : ndarray of shape (n_trajectories,)
        Cost over SDRE's cost: infinite where only SDRE stabilises, NaN where it does not.
    saturated_fraction : float
        The share of the time away from the equilibrium for which some input is at a limit.
    starts : ndarray of shape (n_trajectories, n)
    t_final : float
        The longest that a loop ran before it counted as settled.
    baselines : mapping of str to Evaluation
        The same figures for ``"lqr"``, ``"linear"`` (the least-squares law) and ``"sdre"``.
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
    optimal_cost_ratios: Array = field(default_factory=lambda: np.empty(0))
    feasible: Array | None = None
    control_r2_by_input: Array = field(default_factory=lambda: np.empty(0))
    left_domain_fraction: float = np.nan

    def __repr__(self) -> str:
        table = _table(self)
        widths = [max(map(len, column)) for column in zip(*table)]
        lines = [
            "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for label, *cells in table
        ]
        scope = f"{len(self.starts)} starts, run to t = {self.t_final:.3g}."
        lines.append(f"{scope} A cost ratio counts the starts that its divisor stabilises.")
        return "\n".join(lines + [textwrap.fill(note, 88) for note in self.notes])


def _table(report: Evaluation) -> list[list[str]]:
    """Return the cells, row by row, under two rows of headings."""
    rows = {"controller": report} | {LABELS[key]: row for key, row in report.baselines.items()}
    columns: dict[tuple[str, str], Callable[[Evaluation], str]] = {
        ("", "stabilised"): lambda row: f"{row.stabilized_fraction:.0%}",
        ("median /", "optimum"): lambda row: _ratio(row.optimal_cost_ratio),
        ("worst /", "optimum"): lambda row: _ratio(row.worst_optimal_cost_ratio),
        ("median", "/ SDRE"): lambda row: _ratio(row.cost_ratio),
        ("worst", "/ SDRE"): lambda row: _ratio(row.worst_cost_ratio),
        ("r² to", "SDRE"): lambda row: _r2(row.control_r2),
        ("leading", "pole"): lambda row: f"{row.spectral_abscissa:+.3g}",
    }
    if report.feasible is None:
        columns = {heading: cell for heading, cell in columns.items() if "optimum" not in heading}
    if any(row.saturated_fraction for row in rows.values()):
        columns["", "saturated"] = lambda row: f"{row.saturated_fraction:.1%}"
    headings = [["", *line] for line in zip(*columns)]
    return headings + [
        [label, *(cell(row) for cell in columns.values())] for label, row in rows.items()
    ]


def _ratio(value: float) -> str:
    if np.isnan(value):
        return "n/a"
    return f"{value:.4f}" if abs(value) < 10 else f"{value:.3g}"


def _r2(value: float) -> str:
    return f"{value:.6f}" if value >= 0 else _ratio(value)
