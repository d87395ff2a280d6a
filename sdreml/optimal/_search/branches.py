"""Pontryagin's principle asks for the least Hamiltonian over all inputs, not a stationary one.

A tyre gives each force at two angles, one on each side of its peak. The solver stays on the side
where it began, step by step, and so ends at one of many local optima.
"""

import numpy as np

from ..._loops.outcome import Path
from ..._system import Box, System
from ..._utils import Array, or_nan
from .._result import Result
from .._transcription import Transcription
from .guesses import gliding

# Values that are tried for each input, and the fraction of the cost that a change must promise.
_N_VALUES, _MIN_GAIN = 15, 3e-3
# Without limits, they span so many of the input's natural units.
_REACH = 2.0
# The test points, and the fraction of its effect at uₑ below which an input has lost it.
_N_PROBES, _LOST_EFFECT = 32, 0.1
# Time constants in a guess that decays. A slower one lingers where the input has lost its effect.
_N_DECAYS = 20


def has_branches(system: System) -> bool:
    """Test at a few points whether some input loses its effect, or reverses it."""
    model = system.unsampled
    if model.dynamics.is_affine:
        return False
    rows = _input_range(model).joined(model.row_box).probes(_N_PROBES)
    U, X = np.split(rows, [model.n_controls], axis=1)
    there, at_steady_input = (
        or_nan(model.dynamics.input_jacobian, model.lqr.nominal.B.shape, X, inputs)
        / model.domain.scale[:, None]
        for inputs in (U, model.set_point.control_rows(X))
    )
    along, size = ((own * at_steady_input).sum(axis=1) for own in (there, at_steady_input))
    return bool((along < _LOST_EFFECT * size).any())


def on_nearest_branch(system: System, path: Path) -> Path:
    """Return a quick decay under uₑ, from which the solver moves the inputs only as far as it must.

    It halves the cost from one initial state in seven of a car, where every closed loop skids.
    """
    return gliding(system, path.x[0], h=path.h, left=np.exp(-_N_DECAYS * path.t / path.t[-1]))


def on_better_branches(transcription: Transcription, results: list[Result]) -> list[Path | None]:
    """Return each path with the inputs that lower its steps' Hamiltonians; None if none do."""
    if not results:
        return []
    system, paths = transcription.system, [result.path for result in results]
    X = np.vstack([transcription.points(path) for path in paths])
    costate = np.vstack([(own.costate[:-1] + own.costate[1:]) / 2 for own in results])
    U, h = np.vstack([path.u for path in paths]), np.concatenate([path.h for path in paths])

    def hamiltonian(X: Array, U: Array, costate: Array) -> Array:
        return system.running_cost(X, U) + (costate * system.dynamics.rates(X, U)).sum(axis=1)

    first = least = or_nan(hamiltonian, (), X, U, costate)
    for j, values in enumerate(np.linspace(*_input_range(system).sides, _N_VALUES).T):
        best = U[:, j].copy()
        for value in values:
            U[:, j] = value
            tried = or_nan(hamiltonian, (), X, U, costate)
            best, least = np.where(tried < least, value, best), np.fmin(tried, least)
        U[:, j] = best
    cuts = np.cumsum([len(path.h) for path in paths])[:-1]
    return [
        result.path._replace(u=u) if gains.sum() > _MIN_GAIN * abs(result.cost) else None
        for result, u, gains in zip(results, np.split(U, cuts), np.split(h * (first - least), cuts))
    ]


def _input_range(system: System) -> Box:
    allowed, reach = system.scales.allowed_inputs.sides, _REACH * system.scales.input_scale
    return Box(*np.where(np.isfinite(allowed), allowed, system.set_point.control + [-reach, reach]))
