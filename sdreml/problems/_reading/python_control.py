"""Read the dynamics and the sample time of a python-control system."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..._utils import Array
from ..._utils.extras import import_extra


def check_system(system: Any) -> None:
    control = import_extra("control", "control")
    if not isinstance(system, control.NonlinearIOSystem):
        raise TypeError(
            f"system must be a python-control StateSpace or nlsys; got {type(system).__name__}. "
            "Convert a transfer function with control.ss."
        )
    if not system.nstates or not system.ninputs:
        raise ValueError(
            f"system needs states and inputs; it declares {system.nstates} and {system.ninputs}. "
            "Pass states= and inputs= to control.nlsys."
        )


def sample_time_of(system: Any) -> float | None:
    """Return the sample time, or None in continuous time. ``dt=True`` gives a sample time of 1."""
    return float(system.dt) if system.isdtime(strict=True) else None


def is_linear(system: Any) -> bool:
    return isinstance(system, import_extra("control", "control").StateSpace)


def rate_of(system: Any) -> Callable[[Array, Array], Any]:
    """Return rate(x, u), with a copy of the system's current parameters."""
    system = copy.deepcopy(system)
    if type(system) is not import_extra("control", "control").NonlinearIOSystem:
        return lambda x, u: np.ravel(system.dynamics(0.0, x, u))
    # Call the user's function directly: it can be traced, and python-control's wrapper cannot.
    update, params = system.updfcn, system.params
    return lambda x, u: np.ravel(update(0.0, x, u, params.copy()))


def check_time_invariant(system: Any, X: Array, u: Array) -> None:
    for x, time in zip(X, np.geomspace(1e-2, 1e3, len(X))):
        with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
            now, later = (np.array(system.dynamics(t, x.copy(), u.copy())) for t in (0.0, time))
            if (np.abs(later - now) > 1e-8 * np.abs(now) + 1e-12).any():
                break
    else:
        return
    raise ValueError("system depends on time, and sdreml needs a time-invariant one.")
