"""Read f and B from a python-control system."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._utils.extras import import_extra
from .._utils.validation import Array
from ._coefficient import Term
from ._ode import AffineParts
from ._region import Box


def check_system(system: Any) -> None:
    control = import_extra("control", "control")
    if not isinstance(system, control.NonlinearIOSystem):
        raise TypeError(
            f"system must be a python-control StateSpace or nlsys; got {type(system).__name__}. "
            "Convert a transfer function with control.ss."
        )
    if system.isdtime(strict=True):
        raise ValueError(
            f"system is discrete-time (dt={system.dt}), and sdreml solves continuous-time "
            "problems. Pass the continuous model, and give simulate a sample_time."
        )
    if not system.nstates or not system.ninputs:
        raise ValueError(
            f"system needs states and inputs; it declares {system.nstates} and {system.ninputs}. "
            "Pass states= and inputs= to control.nlsys."
        )


def read_system(
    system: Any, box: Box, limits: Box | None
) -> tuple[Term | None, Callable[[Array], Array], Term]:
    """Return (A, f, B); A is None for a nonlinear system."""
    if isinstance(system, import_extra("control", "control").StateSpace):
        return system.A, partial(np.matmul, system.A.copy()), system.B
    # The copy keeps the parameters as they are now.
    rate = partial(_rate, copy.deepcopy(system))
    parts, probes = AffineParts.within(rate, limits, system.ninputs), box.probes(16)
    if misfit := parts.first_misfit(probes, limits):
        raise ValueError(
            f"system is not affine in u: {misfit}. Give a saturation as control_bounds, or make u "
            "a state and control its rate."
        )
    for x, time in zip(probes, np.geomspace(1e-2, 1e3, len(probes))):
        now, later = (rate(x, parts.base + parts.step, t=t) for t in (0.0, time))
        if (np.abs(later - now) > 1e-8 * np.abs(now) + 1e-12).any():
            raise ValueError("system depends on time, and sdreml needs a time-invariant one.")
    return None, parts.f, parts.B


def _rate(system: Any, x: Array, u: Array, t: float = 0.0) -> Array:
    return np.array(system.dynamics(t, x.copy(), u.copy()), dtype=float).reshape(-1)
