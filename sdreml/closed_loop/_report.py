"""What an evaluation found, and how it prints."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from .._utils.validation import Array

LABELS = {"lqr": "LQR", "linear": "least-squares linear", "sdre": "SDRE"}


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The figures of one controller, with its baselines. It prints as a table.

    Attributes
    ----------
    control_r2 : float
        Pooled r² against the SDRE control, on fresh uniform states of the domain.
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

    def __repr__(self) -> str:
        rows = {"controller": self} | {LABELS[key]: row for key, row in self.baselines.items()}
        table = [["", "control r²", "leading pole", "stabilised", "median cost", "worst cost"]]
        limited = any(row.saturated_fraction for row in rows.values())
        table[0] += ["saturated"] * limited
        for label, row in rows.items():
            cells = [label, f"{row.control_r2:.6f}", f"{row.spectral_abscissa:+.4g}"]
            cells += [f"{row.stabilized_fraction:.0%}"]
            cells += [_ratio(row.cost_ratio), _ratio(row.worst_cost_ratio)]
            table.append(cells + [f"{row.saturated_fraction:.1%}"] * limited)
        widths = [max(map(len, column)) for column in zip(*table)]
        lines = [
            "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for label, *cells in table
        ]
        scope = f"{len(self.starts)} starts, run to t = {self.t_final:.3g}."
        lines.append(f"{scope} Costs are relative to SDRE's, on the starts that it stabilises.")
        return "\n".join(lines + [textwrap.fill(note, 88) for note in self.notes])


def _ratio(value: float) -> str:
    return "n/a" if np.isnan(value) else f"{value:.4f}"
