"""Halve the steps of the best paths until the error of discretisation is small."""

from typing import NamedTuple

import numpy as np

from .._system import System
from .._utils import Array
from ._feasibility import TOLERATED, peak_at_nodes, peak_of_states
from ._guesses import has_settled
from ._path import Path, interpolate
from ._sqp import Iterate, descend
from ._transcriptions import Transcription
from ._transcriptions.mesh import MOST_STEPS

# What one step holds, before any is halved.
_SPACING = 0.35
_TOLERANCE, _MOST_ITERATIONS = 1e-5, 30
# The estimated relative errors that the finer grid may have, of the cost and of the costate at the
# start. Extrapolation then removes nearly all of them.
_COST_ERROR, _COSTATE_ERROR = 2e-3, 2e-2
# The cost of a swing-up hardly depends on the timing of its swings, so that shifts from grid to
# grid, which extrapolation does not foresee. With the usual error, it ends up to 0.5 % too dear.
_COST_ERROR_OF_SWINGS = 6e-4
# For a sampled problem, whose paths are not extrapolated, and whose labels are their own inputs.
_SAMPLED_ERROR, _TOLERANCE_OF_INPUTS = 3e-4, 1e-6
# A path that has not passed with so many times its first steps never does.
_MOST_GROWTH = 24
# One that is not stationary is left sooner: when its cost is good to this share, or with so many
# times its first steps.
_ROUGH_ERROR, _MOST_ROUGH_GROWTH = 1e-3, 6


# Extrapolation brings a path back to its limits, to within this share of their ranges.
_LIMIT_ERROR = 1e-3
# A path that rides a limit touches and leaves it at many nodes, and so never comes to a full stop.
_TOLERANCE_AT_LIMITS = 5e-5


class Refined(NamedTuple):
    """A path with its cost-to-go and costate at each node."""

    path: Path
    value: Array
    costate: Array
    #: If so, it has passed the checks, and is extrapolated to steps of length zero.
    is_converged: bool
    #: Whether it stays beyond a limit, however steep the penalty.
    is_infeasible: bool = False


def refine(transcription: Transcription, paths: list[Path]) -> list[Refined]:
    def solve(paths: list[Path], level: int) -> list[Iterate]:
        rounded, weights = transcription.at_level(level), np.ones(len(paths))
        return descend(
            rounded, paths, weights, tolerance=tolerance, most_iterations=_MOST_ITERATIONS
        )

    system, order = transcription.system, transcription.order
    tolerance = _TOLERANCE if order or system.constraints is not None else _TOLERANCE_OF_INPUTS
    tolerance = _TOLERANCE_AT_LIMITS if system.has_hard_constraints else tolerance
    first = solve(transcription.remesh(paths, _SPACING), level=0)
    results, coarse = [_as_it_is(iterate) for iterate in first], dict(enumerate(first))
    level = 0
    while coarse:
        level += 1
        fine = solve([transcription.bisect(iterate.path) for iterate in coarse.values()], level)
        unsure, levels = {}, [transcription.at_level(own).system for own in (level - 1, level)]
        for (i, before), after in zip(coarse.items(), fine):
            beyond = peak_at_nodes(levels[1], after.path) if system.has_hard_constraints else -1.0
            if beyond > 0:
                # A steeper wall would have cut an excess that can be avoided many times over.
                is_forced = beyond > max(TOLERATED, peak_at_nodes(levels[0], before.path) / 2)
                results[i] = _as_it_is(after)._replace(is_infeasible=is_forced)
                if is_forced:
                    continue
            elif after.cost < np.inf:
                checked = (
                    _nearly_exact(system, before, after)
                    if order is None
                    else _checked(system, before, after, order)
                )
                results[i] = checked or _as_it_is(after)
            if not results[i].is_converged and _may_yet_pass(
                system, before, after, growth=2**level
            ):
                unsure[i] = after
        coarse = unsure
    return results


def _as_it_is(iterate: Iterate) -> Refined:
    return Refined(iterate.path, iterate.to_go, iterate.costate, is_converged=False)


def _checked(system: System, coarse: Iterate, fine: Iterate, order: int) -> Refined | None:
    """Richardson's estimate: the fine error is the difference over 2^order − 1."""
    if not (coarse.is_stationary and fine.is_stationary and _has_settled(system, fine)):
        return None
    excess, stride = 2**order - 1, len(fine.path.h) // len(coarse.path.h)
    cost_error = (coarse.cost - fine.cost) / excess
    costate_error = (coarse.costate[0] - fine.costate[0]) * system.domain.scale / excess
    costate_size = np.linalg.norm(fine.costate * system.domain.scale, axis=1).max()
    allowed = _COST_ERROR_OF_SWINGS if system.may_swing else _COST_ERROR
    if abs(cost_error) > allowed * abs(fine.cost) + 1e-18 * system.typical_cost:
        return None
    if np.linalg.norm(costate_error) > _COSTATE_ERROR * costate_size:
        return None

    def extrapolated(on_coarse: Array, on_fine: Array) -> Array:
        error = (on_coarse - on_fine[::stride]) / excess
        return on_fine - interpolate(fine.path.t, coarse.path.t, error)

    to_go = extrapolated(coarse.to_go[:, None], fine.to_go[:, None])
    path = fine.path._replace(x=extrapolated(coarse.path.x, fine.path.x))
    if system.has_hard_constraints and peak_of_states(system, path) > _LIMIT_ERROR:
        return None
    return Refined(
        path=path,
        value=to_go[:, 0],
        costate=extrapolated(coarse.costate, fine.costate),
        is_converged=True,
    )


def _nearly_exact(system: System, coarse: Iterate, fine: Iterate) -> Refined | None:
    """Some steps are single samples and stay so, and the error then follows no one power."""
    if not (coarse.is_stationary and fine.is_stationary and _has_settled(system, fine)):
        return None
    error = (coarse.cost - fine.cost) / 3
    if abs(error) > _SAMPLED_ERROR * abs(fine.cost) + 1e-18 * system.typical_cost:
        return None
    if system.has_hard_constraints and peak_at_nodes(system, fine.path) > _LIMIT_ERROR:
        return None
    return Refined(
        fine.path, fine.to_go * (1 - error / (fine.cost or 1.0)), fine.costate, is_converged=True
    )


def _has_settled(system: System, iterate: Iterate) -> bool:
    """A finer grid shifts the end a little, so this is more lenient than the search."""
    return bool(has_settled(system, iterate.path.x[-1], np.array(iterate.cost), margin=0.5))


def _may_yet_pass(system: System, coarse: Iterate, fine: Iterate, growth: float) -> bool:
    if 2 * len(fine.path.h) > MOST_STEPS or not _has_settled(system, fine):
        return False
    if fine.is_stationary:
        return 2 * growth <= _MOST_GROWTH
    is_accurate = abs(coarse.cost - fine.cost) < 3 * _ROUGH_ERROR * abs(fine.cost)
    return 2 * growth <= _MOST_ROUGH_GROWTH * (1 if is_accurate else 2)
