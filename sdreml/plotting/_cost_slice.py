"""Plot a controller's cost ratio over a grid of initial states."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._loops.controllers import ControllerLike
from .._system.rows import violates_constraints
from ..closed_loop import evaluate
from ..problems._problem import ControlProblem, system_of
from ._constraints import draw_constraints
from ._display import AxesLike, Display, panels
from ._models import slice_of


def plot_cost_slice(
    problem: ControlProblem,
    controller: ControllerLike,
    *,
    states: tuple[int, int] = (0, 1),
    through: ArrayLike | None = None,
    resolution: int = 16,
    ax: AxesLike = None,
    **options: Any,
) -> Display:
    """Colour a two-dimensional slice of initial states by the cost relative to the optimum.

    A cross marks an initial state from which the closed loop does not converge, and a ring one from
    which no feasible trajectory was found. `artists_` holds the mesh, the crosses and the rings.
    Constraints are hatched, and a square marks each state outside the hatching from which the
    controller violates one. Soft constraints are dashed. An economic cost is drawn as a difference.

    Parameters
    ----------
    problem : ControlProblem
    controller : callable, fitted estimator or gradient pipeline
    states : (int, int)
        The two states that vary. A family's parameters follow its states.
    through : array_like of shape (n + k,), optional
        The values of the other states and parameters; by default the equilibrium.
    resolution : int
        The number of initial states along each side. Each takes an optimal solve.
    ax : Axes, optional
    **options
        For :func:`~sdreml.evaluate`, such as `plant` or `sample_time`.
    """
    sides, X = slice_of(system_of(problem), states, through, resolution)
    report = evaluate(problem, controller, starts=X, **{"n_samples": 10, **options}, optimum=True)
    if report.feasible is None or len(report.starts) < len(X):
        raise ValueError(
            f"timeout={options.get('timeout')!r} is too short to solve from all {len(X)} initial "
            "states. Raise it, or lower resolution."
        )
    ratios, least, label = report.optimal_cost_ratios, 1.0, "cost relative to the optimum"
    if report.is_economic:
        ratios, least, label = report.excess_costs, 0.0, "cost above the optimum"
    ax = panels(ax)[0, 0]
    known = np.ma.masked_invalid(ratios).reshape(len(sides[1]), -1)
    highest = ratios[np.isfinite(ratios)].max(initial=1.01 * least + 1e-12)
    artists = [ax.pcolormesh(*sides, known, shading="nearest", vmin=least, vmax=highest)]
    ax.figure.colorbar(artists[0], ax=ax, label=label)
    marks = {
        "does not converge": (np.isinf(ratios), {"marker": "x", "color": "C3"}),
        "no feasible trajectory found": (
            ~report.feasible,
            {"marker": "o", "facecolors": "none", "edgecolors": "0.4"},
        ),
    }
    if report.constraint_names:
        style = {"marker": "s", "facecolors": "none", "edgecolors": "C3"}
        is_allowed = ~violates_constraints(system_of(problem), X)
        marks["violates a constraint"] = (is_allowed & ~report.kept, style)
    for label, (rows, style) in marks.items():
        points = X[rows][:, list(states)].T
        artists.append(ax.scatter(*points, s=16, label=label if rows.any() else None, **style))
    artists += draw_constraints(ax, system_of(problem), states, through)
    if any(rows.any() for rows, _ in marks.values()):
        ax.legend(
            fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False
        )
    ax.set(xlabel=f"x[{states[0]}]", ylabel=f"x[{states[1]}]")
    return Display(ax.figure, ax, artists)
