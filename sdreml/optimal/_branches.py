"""Pontryagin's principle asks for the least Hamiltonian over all inputs, not a stationary one.

A tyre gives each force at two angles, one on each side of its peak. A descent stays on the side
where it began, step by step, and so ends at one of many local optima.
"""

import numpy as np

from .._system import Box, System
from .._utils import Array
from ._guesses import gliding
from ._path import Batch, Path, similar_lengths
from ._transcriptions import Transcription

# Values that are tried for each input, and the share of the cost that a change must promise.
_N_VALUES, _LEAST_GAIN = 15, 3e-3
# Without limits, they span so many of the input's natural units.
_REACH = 2.0
# Time constants in a guess that decays. A slower one lingers where the input has lost its effect.
_N_DECAYS = 20


def on_nearest_branch(system: System, path: Path) -> Path:
    """Return a quick decay under uₑ, from which a descent moves the inputs only as far as it must.

    It halves the cost from one start in seven of a car, where every loop skids.
    """
    return gliding(system, path.x[0], h=path.h, left=np.exp(-_N_DECAYS * path.t / path.t[-1]))


def on_better_branches(transcription: Transcription, paths: list[Path]) -> list[Path | None]:
    """Return each path with the inputs that lower its steps' Hamiltonians; None if none do."""
    system, results = transcription.system, dict[int, Path | None]()
    reach = _REACH * system.scales.input_scale
    sides = system.actuator.clip(system.set_point.control + np.array([-reach, reach]))
    if system.limits is not None:
        sides = np.where(np.isfinite(system.limits.sides), system.limits.sides, sides)
    for members in similar_lengths(paths):
        batch = Batch.of([paths[i] for i in members])
        gain = _switch_inputs(transcription, batch, Box(*sides))
        for member, i in enumerate(members):
            results[i] = batch.path(member) if gain[member] > _LEAST_GAIN else None
    return [results[i] for i in range(len(paths))]


def _switch_inputs(transcription: Transcription, batch: Batch, inputs: Box) -> Array:
    """Change the inputs in place, one by one, and return the share of the cost that it promises."""
    multipliers = transcription.multipliers(
        np.nan_to_num(transcription.subproblem(batch).costate), batch.h
    )

    def hamiltonians() -> tuple[Array, Array]:
        defects, costs = transcription.evaluate(batch)
        return costs[:-1] + (multipliers * defects).sum(axis=2), costs.sum(axis=0)

    first, cost = hamiltonians()
    least = first
    for j, values in enumerate(np.linspace(*inputs.sides, _N_VALUES).T):
        best = batch.u[..., j].copy()
        for value in values:
            batch.u[..., j] = value
            tried, _ = hamiltonians()
            best, least = np.where(tried < least, value, best), np.fmin(tried, least)
        batch.u[..., j] = best
    return (first - least).sum(axis=0) / np.abs(cost)
