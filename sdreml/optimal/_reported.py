"""The trajectories that a solution reports: as many times for each start."""

import numpy as np

from .._loops.feedback import LinearFeedback
from .._system import System, with_parameters
from .._utils import small_matvec
from ._feasibility import NoAnswer, within_limits
from ._path import Nodes, interpolate
from ._tracking import track
from ._transcriptions import Transcription
from ._transcriptions.midpoint import Midpoint

#: In continuous time. The solver's own grids are about as fine.
N_TIMES = 161


def reported(
    transcription: Transcription, solved: list[Nodes | NoAnswer]
) -> list[Nodes | NoAnswer]:
    found = {i: nodes for i, nodes in enumerate(solved) if isinstance(nodes, Nodes)}
    if isinstance(transcription, Midpoint):
        found = {i: _resampled(transcription, nodes) for i, nodes in found.items()}
    else:
        optima = {i: nodes for i, nodes in found.items() if nodes.source is not None}
        found |= dict(zip(optima, _sample_by_sample(transcription, list(optima.values()))))
    return [found.get(i, nodes) for i, nodes in enumerate(solved)]


def _sample_by_sample(transcription: Transcription, optima: list[Nodes]) -> list[Nodes]:
    """Follow each path in closed loop, which gives inputs that the plant obeys exactly."""
    sources, results = [transcription.solved_of(nodes) for nodes in optima], []
    for nodes, source, loop in zip(
        optima, sources, track(transcription, [own.path for own in sources])
    ):
        t, x = loop.path.t, loop.path.x
        costate = interpolate(t, source.path.t, source.costate)
        results.append(nodes._replace(t=t, x=x, u=loop.inputs, costate=costate))
    return results


def equally_long(system: System, solved: list[Nodes]) -> list[Nodes]:
    """Let LQR go on from the end of each, until it has as many samples as the longest."""
    lengths, law = np.array([len(nodes.t) for nodes in solved]), LinearFeedback(system)
    X, tails = np.array([nodes.x[-1] for nodes in solved]), []
    for _ in range(lengths.max() - lengths.min() + 1):
        U = law.control(X)
        tails.append((X, U, 2 * small_matvec(system.lqr.at(X)[0], system.set_point.offset(X))))
        X = system.layout.shifted(X, system.flow.sample(X, U).change)
    t, results = system.flow.sampling.period * np.arange(lengths.max()), []
    later = [np.array(part) for part in zip(*tails)]
    for i, nodes in enumerate(solved):
        parts = zip((nodes.x, nodes.u, nodes.costate), later)
        x, u, costate = (np.vstack([own[:-1], tail[:, i]])[: len(t)] for own, tail in parts)
        results.append(nodes._replace(t=t, x=x, u=u, costate=costate))
    return results


def _resampled(transcription: Midpoint, nodes: Nodes) -> Nodes:
    """Interpolate by the number of the node, which keeps the grid's density."""
    from scipy.interpolate import make_interp_spline

    numbers = np.arange(len(nodes.t))
    wanted = np.linspace(0, numbers[-1], N_TIMES)
    t = np.interp(wanted, numbers, nodes.t)
    n = transcription.system.n_states
    columns = np.column_stack([nodes.x[:, :n], nodes.costate])
    smooth = make_interp_spline(nodes.t, columns, k=min(3, len(numbers) - 1))(t)
    smooth[0] = columns[0]
    x, costate = with_parameters(smooth[:, :n], nodes.x[0, n:]), smooth[:, n:]
    u = interpolate(t, nodes.t, nodes.u)
    x[1:] = within_limits(transcription.system, x[1:])
    if nodes.is_converged:
        u = transcription.inputs_at(x, costate, nearby=u)
    return nodes._replace(t=t, x=x, u=u, value=np.interp(t, nodes.t, nodes.value), costate=costate)
