"""Lay out a report, a table between two lists of notes, as text or as HTML."""

import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._utils import Array

LABELS = {"lqr": "LQR", "linear": "least-squares linear", "sdre": "SDRE"}
LABELS["continuous_lqr"] = "continuous LQR with ZOH"
LABELS["no_preview"] = "controller, no preview"
_WIDTH = 96


class Remark(str):
    """A note for information only, unlike a warning. It prints below the table."""


class Page(NamedTuple):
    warnings: list[str]
    #: Two rows of headings, and then one for each law.
    cells: list[list[str]]
    remarks: list[str]


class Printable(Protocol):
    def __sdreml_page__(self) -> Page: ...


def list_violations(names: Sequence[str], sizes: Array) -> str:
    """Name each violated constraint, with the size of its violation."""
    return ", ".join(f"{name} by up to {size:.3g}" for name, size in zip(names, sizes) if size)


def as_text(report: Printable) -> str:
    warnings, cells, remarks = report.__sdreml_page__()
    widths = [max(map(len, column)) for column in zip(*cells)]
    table = [
        "  ".join([label.ljust(widths[0]), *map(str.rjust, row, widths[1:])]).rstrip()
        for label, *row in cells
    ]
    above = [textwrap.fill(note, _WIDTH) for note in warnings]
    below = [textwrap.fill(note, _WIDTH) for note in remarks]
    return "\n".join([*above, *[""] * bool(above), *table, "", *below])


def as_html(report: Printable) -> str:
    warnings, cells, remarks = report.__sdreml_page__()
    headings = [" ".join(pair).strip() for pair in zip(*cells[:2])]

    def line(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    rows = "".join(f"<tr>{line('th', row[:1])}{line('td', row[1:])}</tr>" for row in cells[2:])
    table = f"<table><thead><tr>{line('th', headings)}</tr></thead><tbody>{rows}</tbody></table>"
    return f"<div><strong>{line('p', warnings)}</strong>{table}{line('p', remarks)}</div>"


def format_ratio(value: float) -> str:
    if np.isnan(value):
        return "n/a"
    return f"{value:.4f}" if abs(value) < 10 else f"{value:.3g}"


def format_percent(value: float) -> str:
    """Format a fraction as a percentage. It is never rounded up to 100%."""
    if np.isnan(value):
        return "n/a"
    return f"{min(value, 0.99):.0%}" if value < 1 else "100%"


def format_r2(value: float) -> str:
    return f"{value:.6f}" if value >= 0 else format_ratio(value)
