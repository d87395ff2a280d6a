"""Tell whether a problem is convex. It then has one optimum, and needs only one guess."""

import numpy as np

from ..._system import System
from ..._system.ode import input_box
from ..._system.soft import without_price
from ..._utils import Array, or_nan

_N_PROBES = 12
# What finite differences may leave of a derivative that is zero, as a fraction of the largest.
_NOISE = 1e-6


def looks_convex(system: System) -> bool:
    """Test at a few points for linear dynamics, a quadratic cost and convex constraints."""
    model = system.unsampled
    if model.soft is not None and not model.soft.rows.is_linear:
        return False
    if model.set_point.periodic or not (
        without_price(model.running_cost).is_quadratic and model.functions.has_linear_dynamics
    ):
        return False
    constraints, n, m = model.constraints, model.n_states, model.n_controls
    if constraints is None or constraints.is_linear:
        return True
    box = input_box(constraints.allowed_inputs, model.set_point.control).joined(model.domain)
    U, X = np.split(box.joined(model.parameters).probes(_N_PROBES), [m], axis=1)

    def is_convex(weights: Array) -> bool:
        hessians = or_nan(
            constraints.curvature, (m + n, m + n), X, U, np.tile(weights, (len(X), 1))
        )
        values = np.linalg.eigvalsh(np.nan_to_num(hessians) * np.outer(box.scale, box.scale))
        return bool(np.isfinite(hessians).all() and values.min() >= -_NOISE * np.abs(values).max())

    return all(is_convex(weights) for weights in np.eye(len(constraints)))
