"""Report solutions of a sampled problem, by following each in closed loop with its own gains.

That gives inputs which the plant obeys exactly, although the solver took steps of many samples.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..._graph.compiled import CompiledProgram
from ..._graph.program import Program
from ..._graph.symbols import Untraceable
from ..._loops.outcome import Path
from ..._system import System
from ..._system.sampled.flow import PlantFunction
from ..._system.sampled.recording import MAX_NODES_OF_A_SAMPLE, on_symbols
from ..._utils import Array, row_slices
from ..._utils.deadline import tick
from ...runtime._output_stage import OutputStage
from .._result import Result, Status
from .._search.refinement import warm_start
from .._transcription import Transcription
from .._transcription.local_laws import LocalLaw, LocalLaws
from .._transcription.mesh import interpolate
from .interpolation import Reported

# In fractions of a range: steps are split, so many times, where a sample violates a constraint by
# the first. A converged solution has no violation above the second.
_VIOLATION, _MAX_VIOLATION, _MAX_SPLITS = 2e-4, 1e-3, 3
# The samples of all trajectories that one call of the compiled recurrence takes.
_BLOCK_SIZE = 2**21


def sample_by_sample(
    transcription: Transcription, results: list[Result], n_further: int = 0
) -> tuple[list[Result], list[Reported]]:
    """Return the results, and their samples, with `n_further` more than the longest has.

    Where a long step lets the samples violate a constraint, it is split and solved again. If that
    does not help, the result's status says so.
    """
    results = list(results)
    for number in range(_MAX_SPLITS + 1):
        reported = follow(transcription, results, n_further)
        violations = [_violations(transcription.system, *pair) for pair in zip(results, reported)]
        paths = {
            i: _split(
                transcription, results[i].path, reported[i].t[np.flatnonzero(own > _VIOLATION)]
            )
            for i, own in enumerate(violations)
            if own.max(initial=0) > _VIOLATION and not transcription.is_exact(results[i].path)
        }
        if not paths or number == _MAX_SPLITS:
            break
        guesses = [
            warm_start(results[i], path)._replace(n_iterations=0) for i, path in paths.items()
        ]
        for i, again in zip(paths, transcription.program(level=1).solve(guesses)):
            if again.is_converged and again.is_feasible:
                results[i] = replace(
                    results[i],
                    path=again.path,
                    costate=again.costate,
                    gain=again.gain,
                    node_gain=again.node_gain,
                )
    for i, own in enumerate(violations):
        if own.max(initial=0) > _MAX_VIOLATION and results[i].is_converged:
            results[i] = replace(results[i], status=Status.INACCURATE)
    return results, reported


def parameters_at(system: System, path: Path, times: Array) -> Array:
    """Return the p of the step that each of these sampling instants is in."""
    nodes = np.searchsorted(path.t, times + system.flow.sampling.period / 2) - 1
    return path.x[nodes, system.layout.p]


def _violations(system: System, result: Result, reported: Reported) -> Array:
    """Return the largest normalised constraint at each sample, until LQR takes over."""
    if system.constraints is None:
        return np.empty(0)
    own = slice(np.searchsorted(reported.t, result.path.h.sum()))
    columns = np.vstack([reported.u[own].T, reported.x[own, system.layout.x].T])
    p = parameters_at(system, result.path, reported.t[own]).T
    return system.flow.plant.normalized_constraints.values(np.vstack([columns, p])).max(axis=0)


def _split(transcription: Transcription, path: Path, times: Array) -> Path:
    """Cut into four each step that holds one of the times, and the steps beside it."""
    t = path.t
    steps = np.unique(
        np.clip(np.add.outer(np.searchsorted(t, times), [-2, -1, 0]), 0, len(path.h) - 1)
    )
    return transcription.on_grid(
        path, np.append(t, t[steps] + np.outer([0.25, 0.5, 0.75], path.h[steps]))
    )


def follow(
    transcription: Transcription, results: list[Result], n_further: int = 0
) -> list[Reported]:
    """LQR goes on from the end of each solution, until it has as many samples as the longest."""
    system, laws = transcription.system, LocalLaws.of(transcription, results)
    n, period = system.n_states, system.flow.sampling.period
    starts = np.array([result.path.x[0] for result in results])
    lengths = [np.round(result.path.h / period).astype(int) for result in results]
    t = period * np.arange(max(own.sum() for own in lengths) + 1 + n_further)
    parameters = np.vstack([result.path.x[:, n:] for result in results])
    settings = np.hstack([parameters, *(part.reshape(len(parameters), -1) for part in laws.steps)])
    # The step whose law applies, for each trajectory and sample.
    schedule = np.empty((len(results), len(t)), np.int32)
    for steps, first, own in zip(schedule, laws.firsts, lengths):
        steps[:] = np.arange(first, first + len(own) + 1).repeat([*own, len(t) - own.sum()])

    reported = []
    for result, rows, own in zip(
        results,
        _iterate(system, np.pad(starts[:, :n], ((0, 0), (0, 1))), settings, schedule),
        lengths,
    ):
        x, last, n_samples = rows[:, n + 1 : 2 * n + 1], result.path.x[-1], own.sum()
        target = last[:n] - system.set_point.offset(last)
        under_lqr = (x[n_samples:] - target) @ (2 * system.lqr.at(last)[0])
        costate = np.vstack([interpolate(t[:n_samples], result.path.t, result.costate), under_lqr])
        reported.append(Reported(t, x, rows[:, 2 * n + 1 :], costate))
    return reported


def _iterate(system: System, states: Array, settings: Array, schedule: Array) -> list[Array]:
    """From rows (z, t), return the outputs of `_advance` for each trajectory: (samples, ·)."""
    n, model = states.shape[1], system.flow.plant.rates_and_cost()
    with suppress(Untraceable):
        advance, width = partial(_advance, system, on_symbols(model)), n + settings.shape[1]
        graph = CompiledProgram(
            Program.record(lambda row: advance(row[None]), width, MAX_NODES_OF_A_SAMPLE)
        )
        trajectories: list[Array] = []
        for run in row_slices(len(states), schedule.shape[1], _BLOCK_SIZE):
            tick()
            trajectories += list(graph.iterate(states[run].T, settings, schedule[run]))
        return trajectories
    results = np.empty((*schedule.shape, n + system.layout.size_of_w))
    for k, steps in enumerate(schedule.T):
        rows = np.hstack([results[:, k - 1, :n] if k else states, settings[steps]])
        results[:, k] = _advance(system, model.values, rows)
    return list(results)


def _advance(system: System, rates_and_cost: PlantFunction, rows: Array) -> Array:
    """Map rows (z, t, p, the law of a step) to rows (z⁺, t⁺, z, u), on floats or on symbols."""
    layout, n, m = system.layout, system.n_states, system.n_controls
    widths = n, 1, layout.n_parameters, m, n, m * n, m
    z, t, p, inputs, points, gains, drifts, times = np.split(rows, np.cumsum(widths), axis=1)
    law, Z = (
        LocalLaw(inputs, points, gains.reshape(-1, m, n), drifts, times[:, 0]),
        np.hstack([z, p]),
    )
    U = OutputStage.of(system)(Z, law.request(Z, t[:, 0]))
    x, previous, _ = layout.split(Z)
    change = system.flow.sample(np.hstack([U, Z]).T, rates_and_cost).change.T
    later = (
        x + change[:, layout.x],
        layout.next_previous(previous, U),
        t + system.flow.sampling.period,
    )
    return np.hstack([*later, z, U])
