"""The variants of a system that the solver works on: with a penalty, smoothed, or less accurate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._system import System
from .._system.penalty import DEFAULT_TIGHTENING, PenalizedCost, Penalty
from .._system.sampled.system import with_flow, with_plant
from .._utils import Array

# A constraint is tightened by at most this fraction of the way from its limit to the set-point.
_MAX_FRACTION_OF_CLEARANCE = 0.8


def penalty_of(system: System) -> Penalty | None:
    """Return the penalty that stands in for the constraints, once they have been softened."""
    cost = system.unsampled.running_cost
    if not isinstance(cost, PenalizedCost) or system.constraints is None:
        return None
    if system.plant is None:
        return cost.penalty
    # The plant's penalty, at the samples themselves.
    weight = cost.penalty.weight / system.flow.sampling.cost_interval
    return replace(cost.penalty, constraints=system.constraints, weight=weight)


def has_hard_constraints(system: System) -> bool:
    is_softened = isinstance(system.unsampled.running_cost, PenalizedCost)
    return system.constraints is not None and not is_softened


def may_swing(system: System) -> bool:
    """Return whether it has angles under limited inputs, which may have to be swung up."""
    return bool(system.set_point.periodic) and system.limits is not None


def softened(system: System, margins: Array | float) -> System:
    """Return the system with a penalty in its cost, within those fractions of each limit."""

    def derive(model: System) -> System:
        if model.constraints is None:
            return model
        plain = unsoftened(model)
        # At one weight, a wider penalty would be a weaker one, and hold a path no further inside.
        widening = np.maximum(np.divide(margins, DEFAULT_TIGHTENING), 1)
        weight = plain.scales.typical_running_cost * widening**2
        widths = np.minimum(margins, _MAX_FRACTION_OF_CLEARANCE * model.constraints.clearance)
        penalty = Penalty(model.constraints, widths, weight)
        return replace(model, running_cost=PenalizedCost(plain.running_cost, penalty))

    return _on_model(system, derive)


def relaxed(system: System, slack: float) -> System:
    """Return the system with a penalty that begins at each limit, and is `slack` wide."""

    def derive(model: System) -> System:
        assert model.constraints is not None
        widths, weight = np.full(len(model.constraints), slack), model.scales.typical_running_cost
        penalty = Penalty(model.constraints, widths, weight, slack=slack)
        return replace(model, running_cost=PenalizedCost(model.running_cost, penalty))

    return _on_model(system, derive)


def unsoftened(system: System) -> System:
    def derive(model: System) -> System:
        cost = model.running_cost
        return replace(model, running_cost=cost.base) if isinstance(cost, PenalizedCost) else model

    return _on_model(system, derive)


def with_rounded_kinks(system: System, fraction: float) -> System:
    """Return the system with its model's kinks rounded off, over that fraction of their range."""

    def derive(model: System) -> System:
        kinks = model.kinks
        return model if kinks is None else replace(model, dynamics=kinks.rounded(fraction))

    return _on_model(system, derive)


def less_accurate(system: System) -> System:
    """Return the same problem with fewer substeps, where that saves work. It suits guesses."""
    if system.plant is None or len((flow := system.flow).rough_substeps) >= len(flow.substeps):
        return system
    return with_flow(system, replace(flow, substeps=flow.rough_substeps, latest=[]))


def _on_model(system: System, derive: Callable[[System], System]) -> System:
    return derive(system) if system.plant is None else with_plant(system, derive(system.plant))
