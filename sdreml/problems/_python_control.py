"""Read f and B from a python-control system."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._utils.extras import import_extra
from .._utils.validation import Array, brief
from ._coefficient import Term


def read_system(system: Any) -> tuple[Term | None, Callable[[Array], Array], Term]:
    """Return (A, f, B); A is None for a nonlinear system."""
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
    if isinstance(system, control.StateSpace):
        return system.A, partial(np.matmul, system.A.copy()), system.B
    return None, partial(_rate, system, u=np.zeros(system.ninputs)), partial(_input_matrix, system)


def _rate(system: Any, x: Array, u: Array, t: float = 0.0) -> Array:
    return np.array(system.dynamics(t, x.copy(), u.copy()), dtype=float).reshape(-1)


def _input_matrix(system: Any, x: Array) -> Array:
    free = _rate(system, x, np.zeros(system.ninputs))
    return np.stack([_rate(system, x, u) - free for u in np.eye(system.ninputs)], axis=1)


def check_affine(system: Any, X: Array) -> None:
    """Test ẋ = f(x) + B(x)u with inputs of both signs and many sizes, and at another time."""
    rng = np.random.default_rng(0)
    for x, magnitude in zip(X, np.geomspace(1e-2, 1e3, len(X))):
        free, B = _rate(system, x, np.zeros(system.ninputs)), _input_matrix(system, x)
        direction = magnitude * rng.normal(size=system.ninputs)
        for u in (direction, -direction):
            rate = _rate(system, x, u)
            allowed = 1e-8 * (np.abs(free) * (1 + np.abs(u).sum()) + np.abs(B) @ np.abs(u)) + 1e-12
            if not (np.abs(rate - free - B @ u) <= allowed)[np.isfinite(free)].all():
                raise ValueError(
                    f"system is not affine in u: at x = {brief(x)}, u = {brief(u)}, its rate is "
                    f"{brief(rate)}, not f(x) + B(x)u = {brief(free + B @ u)}. Give a saturation "
                    "as control_bounds, or make u a state and control its rate."
                )
            if (np.abs(_rate(system, x, u, t=magnitude) - rate) > allowed).any():
                raise ValueError("system depends on time, and sdreml needs a time-invariant one.")
