"""Plots of closed-loop trajectories and their costs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils.validation import as_vector, check_choice, check_flag
from ..closed_loop import Evaluation, Trajectory
from ..closed_loop._table import LABELS
from ._display import AxesLike, Display, panels, signed_colors

_MAX_IN_LEGEND = 6
_DIVISORS = {"sdre": ("SDRE", "cost_ratios"), "optimum": ("the optimum", "optimal_cost_ratios")}


def plot_trajectories(
    trajectories: Trajectory | Mapping[str, Trajectory],
    *,
    states: Sequence[int] | None = None,
    parameters: bool = False,
    ax: AxesLike = None,
) -> Display:
    """Draw states above and controls below, with one column for each controller.

    A family's set-point is dashed, and the state bounds are dotted. The times at which a soft
    constraint is violated are shaded.

    Parameters
    ----------
    trajectories : Trajectory, or dict of name to Trajectory
    states : sequence of int, optional
        The states to draw; by default all.
    parameters : bool
        Whether to draw p in a third row, as for a disturbance or a limit that is not a reference.
    ax : Axes, or array of Axes of shape (2 or 3, number of trajectories), optional
    """
    named = {"": trajectories} if isinstance(trajectories, Trajectory) else trajectories
    if not isinstance(named, Mapping) or not named:
        raise TypeError(f"trajectories must be a Trajectory or a dict of them; got {named!r}.")
    # On a shared scale, one diverging trajectory would make all the others unreadable.
    is_shared = all(run.status == "finished" for run in named.values())
    if check_flag(parameters, "parameters") and any(
        run.parameters is None for run in named.values()
    ):
        raise ValueError("parameters=True needs trajectories of a family, and one has no p.")
    axes = panels(
        ax, 2 + parameters, len(named), sharex="col", sharey="row" if is_shared else False
    )
    lines = []
    for column, (name, run) in zip(axes.T, named.items()):
        outcome = f"cost {run.cost:.4g}" if run.status == "finished" else run.status
        if run.violations.any():
            outcome = f"violates a constraint, {outcome}"
        column[0].set_title(f"{name}: {outcome}" if name else outcome, parse_math=False)
        if run.soft_violations.any():
            is_passed, place = run.soft_violations.any(axis=1), column[0].get_xaxis_transform()
            style: dict[str, Any] = {"color": "C1", "alpha": 0.15, "label": "soft limit passed"}
            column[0].fill_between(run.t, 0, 1, is_passed, transform=place, linewidth=0, **style)
        chosen = range(run.x.shape[1]) if states is None else states
        signals = [("x", run.x, chosen), ("u", run.u, range(run.u.shape[1]))]
        if run.parameters is not None:
            signals.append(("p", run.parameters, range(run.parameters.shape[1])))
        for panel, (letter, values, indices) in zip(column, signals):
            is_few = len(indices) <= _MAX_IN_LEGEND
            for i in indices:
                style = {} if is_few else {"color": "C0", "alpha": 0.5, "linewidth": 0.8}
                lines += panel.plot(run.t, values[:, i], label=f"{letter}[{i}]", **style)
                if letter == "x" and run.state_bounds is not None:
                    limits = [side[i] for side in run.state_bounds if np.isfinite(side[i])]
                    color = lines[-1].get_color()
                    lines += [panel.axhline(limit, color=color, linestyle=":") for limit in limits]
                if letter == "x" and run.set_point is not None:
                    color = lines[-1].get_color()
                    lines += panel.plot(
                        run.t, run.set_point[:, i], "--", color=color, linewidth=0.8
                    )
            if is_few and len(indices) > 1:
                panel.legend(fontsize="small", loc="upper right")
            panel.grid(alpha=0.3)
        column[-1].set_xlabel("time")
    for panel, label in zip(axes[:, 0], ("state", "control", "parameters")):
        panel.set_ylabel(label)
    return Display(axes[0, 0].figure, axes, lines)


def plot_space_time(
    trajectory: Trajectory,
    *,
    nodes: ArrayLike | None = None,
    limit: float | None = None,
    colorbar: bool = True,
    ax: AxesLike = None,
) -> Display:
    """Draw the state of a discretised PDE over time and space.

    Parameters
    ----------
    trajectory : Trajectory
    nodes : array_like of shape (n,), optional
        The position of each state; by default evenly spaced in [0, 1].
    limit : float, optional
        Colours run from −limit to limit; by default, to the largest magnitude.
    colorbar : bool
    ax : Axes, optional
        A three-dimensional Axes gets a surface, and any other a colour map.
    """
    ax = panels(ax)[0, 0]
    n, x = trajectory.x.shape[1], trajectory.x.T
    nodes = np.linspace(0, 1, n) if nodes is None else as_vector(nodes, n, "nodes")
    colors = signed_colors(x if limit is None else np.array([limit]))
    if ax.name == "3d":
        grid = np.meshgrid(trajectory.t, nodes)
        artist = ax.plot_surface(*grid, x, ccount=200, edgecolor="0.4", linewidth=0.05, **colors)
    else:
        artist = ax.pcolormesh(trajectory.t, nodes, x, shading="gouraud", rasterized=True, **colors)
    ax.set(xlabel="time", ylabel="position")
    if colorbar:
        ax.figure.colorbar(artist, ax=ax, label="state")
    return Display(ax.figure, ax, [artist])


def plot_cost_ratios(
    evaluation: Evaluation, *, relative_to: str = "sdre", ax: AxesLike = None
) -> Display:
    """Draw the cost ratio from each initial state, for the controller and the baselines.

    Parameters
    ----------
    evaluation : Evaluation
    relative_to : {"sdre", "optimum"}
        Whether each cost is divided by SDRE's cost or by the optimal cost. An economic cost
        needs the second, and is drawn as a difference.
    ax : Axes, optional
    """
    check_choice(relative_to, "relative_to", _DIVISORS)
    if relative_to == "optimum" and evaluation.feasible is None:
        raise ValueError('relative_to="optimum" needs an evaluation made with optimum=True.')
    divisor, attribute = _DIVISORS[relative_to]
    quantity, equal = f"cost relative to {divisor}", 1
    if evaluation.is_economic:
        if relative_to != "optimum":
            raise ValueError('SDRE does not apply to an economic cost. Pass relative_to="optimum".')
        attribute, quantity, equal = "excess_costs", "cost above the optimum", 0
    ax = panels(ax)[0, 0]
    rows = {"controller": evaluation}
    rows |= {LABELS[key]: row for key, row in evaluation.baselines.items() if key != relative_to}
    points, labels = [], []
    for height, (name, row) in enumerate(rows.items()):
        ratios = getattr(row, attribute)
        finite = ratios[np.isfinite(ratios)]
        heights = height + np.linspace(-0.25, 0.25, len(finite))
        points.append(ax.scatter(finite, heights, s=12, alpha=0.7))
        if row.constraint_names:
            is_violating = ~row.kept[np.isfinite(ratios)]
            style = {
                "marker": "s",
                "facecolors": "none",
                "edgecolors": "C3",
                "label": "violates a constraint" if not height else None,
            }
            points.append(ax.scatter(finite[is_violating], heights[is_violating], s=36, **style))
        labels.append(_label(name, row, n_unconverged=np.isinf(ratios).sum()))
    if evaluation.constraint_names:
        ax.legend(fontsize="small")
    ax.axvline(equal, color="0.3", linewidth=0.8, linestyle="--")
    ax.set_yticks(range(len(rows)), labels)
    ax.set(
        xlabel=f"{quantity}, one point per initial state",
        ylim=(len(rows) - 0.5, -0.5),
    )
    ax.ticklabel_format(axis="x", useOffset=False)
    return Display(ax.figure, ax, points)


def _label(name: str, row: Evaluation, n_unconverged: int) -> str:
    """Label a law with its failure counts, since only finite ratios are drawn as points."""
    lines = [name]
    if n_violating := np.count_nonzero(row.violations.any(axis=-1)):
        lines.append(f"({n_violating} with a violation)")
    elif row.worst_violations.any():
        lines.append("(a violation from another initial state)")
    if n_unconverged:
        lines.append(f"({n_unconverged} not stabilised)")
    return "\n".join(lines)
