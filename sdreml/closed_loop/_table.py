"""An evaluation as text and as HTML."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._utils import Array, brief

if TYPE_CHECKING:
    from ._report import Evaluation

LABELS = {"lqr": "LQR", "linear": "least-squares linear", "sdre": "SDRE"}
LABELS["continuous_lqr"] = "continuous LQR, held"
_WIDTH = 96
# Stands before a cost ratio of a law that violates a constraint.
_MARK = "*"


class Remark(str):
    """A note that informs, and asks for no action. It prints below the table."""


class _Page(NamedTuple):
    warnings: list[str]
    #: Two rows of headings, and then one for each law.
    cells: list[list[str]]
    remarks: list[str]


def list_violations(names: Sequence[str], sizes: Array) -> str:
    """Name each violated constraint, with the size of its violation."""
    return ", ".join(f"{name} by up to {size:.3g}" for name, size in zip(names, sizes) if size)


def as_text(report: Evaluation) -> str:
    warnings, cells, remarks = _page(report)
    widths = [max(map(len, column)) for column in zip(*cells)]
    table = [
        "  ".join([label.ljust(widths[0]), *map(str.rjust, row, widths[1:])]).rstrip()
        for label, *row in cells
    ]
    above = [textwrap.fill(note, _WIDTH) for note in warnings]
    below = [textwrap.fill(note, _WIDTH) for note in remarks]
    return "\n".join([*above, *[""] * bool(above), *table, "", *below])


def as_html(report: Evaluation) -> str:
    warnings, cells, remarks = _page(report)
    headings = [" ".join(pair).strip() for pair in zip(*cells[:2])]

    def line(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    rows = "".join(f"<tr>{line('th', row[:1])}{line('td', row[1:])}</tr>" for row in cells[2:])
    table = f"<table><thead><tr>{line('th', headings)}</tr></thead><tbody>{rows}</tbody></table>"
    return f"<div><strong>{line('p', warnings)}</strong>{table}{line('p', remarks)}</div>"


def _page(report: Evaluation) -> _Page:
    bound = np.floor(1e3 * report.stabilized_lower_bound) / 10
    summary = [
        f"{len(report.starts)} starts, run to t = {report.t_final:.3g}: "
        f"{_percent(report.stabilized_fraction)} stabilised, and at least {bound:g}% with 95% "
        "confidence. A cost ratio counts the starts that its divisor stabilises."
    ]
    summary *= bool(len(report.starts))
    for key, row in report.baselines.items():
        if violated := list_violations(row.constraint_names, row.worst_violations):
            summary.append(f"The baseline {LABELS[key]} violates {violated}.")
    laws = (report, *report.baselines.values())
    if any(_MARK in _over_optimum(row, row.optimal_cost_ratio) for row in laws):
        summary.insert(0, f"{_MARK} The law violates a constraint, which can lower its cost.")
    if report.sample_time is not None and report.spectral_abscissa < 0:
        radius = np.exp(report.spectral_abscissa * report.sample_time)
        longer = f", or up to a sample time of {report.max_sample_time:.3g}"
        summary.append(
            f"The largest discrete pole has the modulus {radius:.4g}. The linearised loop is "
            "stable up to a delay of "
            f"{report.max_delay:.3g}{'' if np.isnan(report.max_sample_time) else longer}."
        )
    elif report.max_delay > 0:
        summary.append(
            f"The linearised loop is stable up to a sample time of {report.max_sample_time:.3g}, "
            f"or up to a delay of {report.max_delay:.3g}."
        )
    if report.worst_pole_parameters.size:
        summary.append(
            f"The leading pole is worst at p = {brief(report.worst_pole_parameters, 3)}. "
            f"The offset at rest is at most {report.worst_offset:.2g} half-widths, at "
            f"p = {brief(report.worst_offset_parameters, 3)}."
        )
    return _Page(
        warnings=[note for note in report.notes if not isinstance(note, Remark)],
        cells=_table(report),
        remarks=summary + [note for note in report.notes if isinstance(note, Remark)],
    )


def _table(report: Evaluation) -> list[list[str]]:
    """Return the cells, row by row, under two rows of headings."""
    rows = {"controller": report} | {LABELS[key]: row for key, row in report.baselines.items()}
    columns: dict[tuple[str, str], Callable[[Evaluation], str]] = {
        ("", "stabilised"): lambda row: _percent(row.stabilized_fraction),
        ("median /", "optimum"): lambda row: _over_optimum(row, row.optimal_cost_ratio),
        ("worst /", "optimum"): lambda row: _over_optimum(row, row.worst_optimal_cost_ratio),
        ("median", "/ SDRE"): lambda row: _ratio(row.cost_ratio),
        ("worst", "/ SDRE"): lambda row: _ratio(row.worst_cost_ratio),
        ("r² to", "SDRE"): lambda row: _r2(row.control_r2),
        ("leading", "pole"): lambda row: f"{row.spectral_abscissa:+.3g}",
    }
    if report.sample_time is not None:
        columns = {key: cell for key, cell in columns.items() if "SDRE" not in key[1]}
    if report.constraint_names:
        first = {("constraints", "satisfied"): _satisfied}
        columns = first | {key: cell for key, cell in columns.items() if "SDRE" not in key[1]}
    if report.feasible is None:
        columns = {heading: cell for heading, cell in columns.items() if "optimum" not in heading}
    if any(row.saturated_fraction for row in rows.values()):
        columns["", "saturated"] = lambda row: f"{row.saturated_fraction:.1%}"
    headings = [["", *line] for line in zip(*columns)]
    body = [[label, *(cell(row) for cell in columns.values())] for label, row in rows.items()]
    return headings + body


def _ratio(value: float) -> str:
    if np.isnan(value):
        return "n/a"
    return f"{value:.4f}" if abs(value) < 10 else f"{value:.3g}"


def _over_optimum(row: Evaluation, ratio: float) -> str:
    is_marked = row.worst_violations.any() and not np.isnan(ratio)
    return f"{_MARK}{_ratio(ratio)}" if is_marked else _ratio(ratio)


def _percent(value: float) -> str:
    """Format a fraction, so that 100% means all."""
    if np.isnan(value):
        return "n/a"
    return f"{min(value, 0.99):.0%}" if value < 1 else "100%"


def _satisfied(row: Evaluation) -> str:
    """Format the fraction that satisfies the constraints, so that 100% means all."""
    if row.kept_fraction < 1:
        return f"{np.floor(1000 * row.kept_fraction + 1e-9) / 10:g}%"
    if row.worst_violations.any():
        return "not all"
    if np.isnan(row.kept_fraction):
        return "n/a"
    # A trajectory that has not converged may yet violate one.
    is_open = row.stabilized_fraction < row.kept.mean()
    return "so far" if is_open else "100%"


def _r2(value: float) -> str:
    return f"{value:.6f}" if value >= 0 else _ratio(value)
