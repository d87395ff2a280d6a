"""Time a model, as a guide to how much work fits within a timeout."""

import time
from contextlib import suppress

import numpy as np

from .._utils.guard import MODEL_ERRORS
from .system import System


def seconds_per_row(system: System) -> float:
    """Return the time per row to evaluate the dynamics and both of their Jacobians."""
    dynamics = system.dynamics
    X = system.row_box.probes(32 if dynamics.is_exact else 1)
    U = system.set_point.control_rows(X)
    # The first call of exact dynamics makes their graphs, and so is not counted.
    for _ in range(2 if dynamics.is_exact else 1):
        began, X = time.perf_counter(), X[::-1]  # other rows, since a call may be cached
        for function in (dynamics.rates, dynamics.state_jacobian, dynamics.input_jacobian):
            with np.errstate(all="ignore"), suppress(*MODEL_ERRORS):
                function(X, U)
    return (time.perf_counter() - began) / len(X) + 1e-9
