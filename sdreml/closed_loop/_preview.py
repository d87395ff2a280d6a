"""What preview gains in a closed loop, and whether its window is long enough."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._loops.feedback import Feedback
from .._system import System
from .._utils import Array
from ..optimal._result import Result
from ..optimal._search.signals import closed_loops
from ..optimal._stack import Solver
from ..optimal._transcription import Transcription
from ._report import Evaluation
from ._table import Remark

# The states at which the two optimal inputs are compared, and how far ahead the second one sees.
_N_COMPARED, _N_WINDOWS = 60, 3
# A window looks too short if it adds this fraction to the cost.
_NOTICEABLE = 0.01


def short_window_cost(solver: Solver, law: Feedback, starts: Array, optimal_costs: Array) -> float:
    """Estimate the fraction of the cost that a longer window would save.

    At states of the closed loop, the optimal input that sees only the window is compared with one
    that sees further. A difference δu costs δuᵀRδu per unit of time.
    """
    system, layout = solver.system, solver.system.layout
    is_solved = np.isfinite(optimal_costs)
    starts, size = starts[is_solved], np.abs(optimal_costs[is_solved]).sum()
    ahead = np.arange(max(_N_WINDOWS * layout.n_preview, 40) + 1)
    rows = [
        layout.with_signal(
            loop.path.x[:count],
            layout.signal_at(start, np.add.outer(np.arange(min(count, len(loop.path.x))), ahead)),
        )
        for start, count, loop in zip(
            starts, layout.signal_lengths(starts), closed_loops(law, starts, law.system)
        )
    ]
    if not size or not sum(map(len, rows)):
        return np.nan
    visited, solver = np.vstack(rows), replace(solver, laws=[law])
    X = solver.rng.permutation(visited)[:_N_COMPARED]
    further, within = (
        np.array(list(solver.solve(own, _first_inputs))) for own in (X, layout.with_window(X))
    )
    errors = (further - within)[np.isfinite(further - within).all(axis=1)]
    if not len(errors):
        return np.nan
    loss = ((errors @ system.lqr.nominal.R) * errors).sum(axis=1).mean()
    return float(loss * len(visited) * system.flow.sampling.period / size)


def _first_inputs(transcription: Transcription, results: list[Result]) -> list[Array]:
    unknown = np.full(transcription.system.n_controls, np.nan)
    return [own.path.u[0] if own.is_converged else unknown for own in results]


def too_short(system: System, cost: float) -> str:
    percent = float(f"{100 * cost:.2g}")
    return (
        f"The window of {system.layout.n_preview} samples looks too short: what lies beyond it "
        f"changes the optimal input, by enough to add about {percent:g}% to the cost. Raise "
        "preview."
    )


def about_preview(system: System, result: Evaluation, blind: Evaluation | None) -> Iterator[str]:
    """`blind` is the same law without preview."""
    if result.short_window_cost > _NOTICEABLE:
        yield too_short(system, result.short_window_cost)
    is_known = np.isfinite(result.optimal_costs)
    if blind is None or not is_known.any():
        return
    optimum = result.optimal_costs[is_known].sum()
    excess, of_blind = (row.excess_costs[is_known].sum() for row in (result, blind))
    if system.is_economic or not optimum > 0:
        figures = f"{excess:.3g} more than the optimum", f"{of_blind:.3g} more"
    else:
        figures = (
            f"{1 + excess / optimum:.4f} times the optimum",
            f"{1 + of_blind / optimum:.4g} times",
        )
    yield Remark(
        f"Over all {is_known.sum()} signals, the controller costs {figures[0]} that knows each "
        f"whole signal. Without preview it costs {figures[1]}."
    )
