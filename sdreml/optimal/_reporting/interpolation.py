"""Report solutions in continuous time, at times that are evenly spread over their nodes.

States and costates follow cubics, and inputs the solution's local feedback law. A step with an
active constraint keeps the solver's constant input, and its straight line if the cubic would
violate it.
"""

from typing import NamedTuple

import numpy as np

from ..._system import System
from ..._utils import Array, row_slices, small_matvec
from ..._utils.hermite import hermite_offsets
from .._result import Result

#: The solver's own grids are about as fine.
N_TIMES = 161
# Within this fraction of its range from a limit, a constraint counts as active.
_ACTIVE = 1e-3
# The entries of the gains that are gathered at once.
_BLOCK_SIZE = 2**18


class Reported(NamedTuple):
    """Arrays (T, ·) for one trajectory. The states include any previous input."""

    t: Array
    x: Array
    u: Array
    costate: Array


def between_nodes(system: System, results: list[Result]) -> list[Reported]:
    blocks = row_slices(len(results), N_TIMES * system.n_states * system.n_controls, _BLOCK_SIZE)
    return [reported for block in blocks for reported in _between_nodes(system, results[block])]


def _between_nodes(system: System, results: list[Result]) -> list[Reported]:
    n, paths = system.n_states, [result.path for result in results]
    # The steps of all solutions, but for the first of each, which is too short to interpolate in.
    h, U = (np.concatenate([path[part][1:] for path in paths]) for part in (0, 2))
    at_nodes = [np.hstack([own.path.x[:, :n], own.costate]) for own in results]
    first = np.concatenate([rows[1:-1] for rows in at_nodes])
    change = np.concatenate([rows[2:] for rows in at_nodes]) - first
    counts = np.array([len(path.h) - 1 for path in paths])
    firsts, h = np.cumsum(counts) - counts, h[:, None]
    is_first, is_last = (np.isin(np.arange(len(h)), own) for own in (firsts, firsts + counts - 1))

    position = np.outer(counts, np.linspace(0, 1, N_TIMES))
    number = np.minimum(position.astype(int), counts[:, None] - 1)
    step, along = (firsts[:, None] + number).ravel(), (position - number).reshape(-1, 1)
    times = np.concatenate([path.t[1:-1] for path in paths])[step] + (along * h[step])[:, 0]
    slopes = _slopes_at_nodes(h, change / h, is_first, is_last)
    smooth = first[step] + hermite_offsets(
        along, change[step], *((h * own)[step] for own in slopes)
    )
    parameters = np.array([path.x[0, n:] for path in paths]).repeat(N_TIMES, axis=0)
    X = np.hstack([smooth[:, :n], parameters])

    # The input and the point of a step are blended with those of its nearer neighbour.
    other = np.where(along[:, 0] < 0.5, step - ~is_first[step], step + ~is_last[step])
    weight = np.abs(2 * along - 1) * h[step] / (h[step] + h[other])
    inputs, points = (
        own[step] + weight * (own[other] - own[step]) for own in (U, (first + change / 2)[:, :n])
    )
    gains = np.concatenate([result.gain[1:] for result in results])[step]
    inputs = system.actuator.clip(inputs + small_matvec(gains, X[:, :n] - points))
    if system.constraints is not None:
        on_line = np.hstack([(first[step] + along * change[step])[:, :n], parameters])
        on_cubic, straight = (
            system.constraints.normalized(own, U[step]).max(axis=1) for own in (X, on_line)
        )
        with_feedback = system.constraints.normalized(X, inputs).max(axis=1)
        is_active = np.isin(step, step[np.maximum(with_feedback, straight) > -_ACTIVE])
        is_straight = np.isin(step, step[on_cubic > np.maximum(straight, 0)])
        X[is_straight], inputs[is_active] = on_line[is_straight], U[step[is_active]]

    reported = []
    for result, *parts in zip(
        results, *(np.split(own, len(results)) for own in (times, X, inputs, smooth[:, n:]))
    ):
        t, x, u, costate = parts
        t[0], x[0], u[0], costate[0] = 0.0, result.path.x[0], result.path.u[0], result.costate[0]
        reported.append(Reported(t, x[:, :n], u, costate))
    return reported


def _slopes_at_nodes(
    h: Array, chords: Array, is_first: Array, is_last: Array
) -> tuple[Array, Array]:
    """Return the slopes at both ends of each step, from a parabola through three nodes."""
    inner = (h[1:] * chords[:-1] + h[:-1] * chords[1:]) / (h[:-1] + h[1:])
    at_first, at_last = np.vstack([chords[:1], inner]), np.vstack([inner, chords[-1:]])
    at_last[is_first & is_last] = chords[is_first & is_last]
    at_first[is_first] = 2 * chords[is_first] - at_last[is_first]
    at_last[is_last] = 2 * chords[is_last] - at_first[is_last]
    return at_first, at_last
