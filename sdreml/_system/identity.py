"""Compare systems: built-in and constant ones by value, and all others by identity.

Functions cannot be compared by value.
"""

import numpy as np

from .system import System


def is_same_problem(first: System | None, second: System | None) -> bool:
    if first is None or second is None:
        return first is second
    has_same_timing = first.timing.describe() == second.timing.describe()
    return has_same_timing and _identity(first.unsampled) == _identity(second.unsampled)


def is_constant(model: System) -> bool:
    """Return whether arrays alone describe an unsampled system."""
    if model.constraints is not None and model.constraints.function is not None:
        return False
    if model.parameters is not None or model.source.refusal is not None:
        return False
    is_linear = model.dynamics.is_affine and not model.coefficients.varying
    return is_linear and model.running_cost.is_quadratic


def _identity(model: System) -> object:
    if model.source.recipe is not None:
        return model.source.recipe
    if not is_constant(model):
        return id(model)
    arrays = [term.constant for term in model.coefficients]
    arrays += [*model.domain.sides, model.set_point.state, model.set_point.control]
    arrays += model.actuator.sides or ()
    bounds = model.state_bounds and np.ravel(model.state_bounds).tolist()
    return model.source.name, bounds, [np.asarray(array).tolist() for array in arrays]
