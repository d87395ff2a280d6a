"""The result of a plot function, and the axes that it draws on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .._utils import Array
from .._utils.extras import import_extra

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

AxesLike: TypeAlias = "Axes | Sequence[Axes] | Array | None"


@dataclass(frozen=True, eq=False)
class Display:
    """The figure, axes and artists of a plot.

    Attributes
    ----------
    figure_ : matplotlib.figure.Figure
    ax_ : matplotlib.axes.Axes, or an array of them for a plot with several panels
    artists_ : list
        The lines, meshes or point sets that show the data.
    """

    figure_: Figure
    ax_: Any
    artists_: list[Artist]


def panels(ax: AxesLike, rows: int = 1, columns: int = 1, **options: Any) -> Any:
    """Return a (rows, columns) array of axes: new, as given, or cut from one given Axes."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    if ax is None:
        size = (1.6 + 3.6 * columns, 1.2 + 2.4 * rows)
        _, ax = pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)
    elif isinstance(ax, pyplot.Axes) and rows * columns > 1 and ax.get_subplotspec():
        ax.set_axis_off()
        ax = ax.get_subplotspec().subgridspec(rows, columns).subplots(**options)
    axes = np.array(ax, dtype=object)
    if axes.size != rows * columns or not all(isinstance(a, pyplot.Axes) for a in axes.flat):
        raise ValueError(
            f"ax must be one Axes, or {rows * columns} for a {rows} × {columns} grid; got {ax!r}."
        )
    return axes.reshape(rows, columns)


def signed_colors(values: Array) -> dict[str, Any]:
    """Return a colour scale with white at zero."""
    limit = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
