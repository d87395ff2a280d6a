"""Constraints whose response to the input has a zero s > 0, as a cart's position under a pole has.

Holding such a constraint at its limit leaves an unstable mode, so a filter that did only that would
drop the pole. In the linearised model, the mode is ξ = wᵀe + g(xₑ), with

    wᵀB = 0,    wᵀ(A − sI) = −s·∂g/∂x,    and so    ξ̇ = s·(ξ − g).

Once ξ > 0, every trajectory that stays bounded has g ≥ ξ at some time, and only g > ξ lowers ξ. So
the filter gives such a constraint the allowance max(g, 0) + κ·max(ξ + c, 0): it leaves the return
from a violation to the law. Without c, the closed loop could rest on the limit at g = ξ = 0, which
it can only leave by first crossing it.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from ..._graph.derivatives import jacobian
from ..._graph.program import Program
from ..._graph.symbols import Symbol, Untraceable
from ..._system import System
from ..._utils import Array

_KAPPA, _C = 4.0, 2e-4
#: A larger allowance shows that the constraint is violated, or will be.
USUAL_ALLOWANCE = _KAPPA * _C
# As multiples of the closed loop's slowest and fastest pole, the range in which a zero counts.
_SLOWEST, _FASTEST = 1e-2, 1e2
# The relative residual up to which w solves its equations.
_RESIDUAL = 1e-7


def allowances(plant: System, constraints: Program) -> Program | None:
    """Return the graph from (u, x, p) to each constraint's allowance; None if none has a zero."""
    m, n = plant.n_controls, plant.n_states

    def of_all(w: Array) -> list[Any]:
        values = constraints.substitute(w)
        slopes, results = jacobian(values, list(w[: m + n])), []
        for value, row in zip(values, slopes):
            is_linear_in_x = not any(isinstance(own, Symbol) for own in row) and not row[:m].any()
            gradient = row[m:].astype(float) if is_linear_in_x else None
            if gradient is None or (mode := _unstable_mode(plant, gradient)) is None:
                results.append(0.0)
            else:
                offset = plant.set_point.offset(w[None, m:])[0]
                xi = value + offset @ (mode - gradient)
                results.append(np.maximum(value, 0.0) + _KAPPA * np.maximum(xi + _C, 0.0))
        return results

    with suppress(Untraceable):
        graph = Program.record(of_all, constraints.n_inputs)
        return graph if graph.constant is None else None
    return None


def _unstable_mode(plant: System, gradient: Array) -> Array | None:
    """Return w for the slowest real zero s > 0 that the responses to all inputs have in common."""
    from scipy.linalg import eigvals

    lqr, scale, n = plant.lqr.nominal, plant.domain.scale, plant.n_states
    speeds = np.abs(lqr.poles)
    # In units of the domain, of the inputs and of the closed loop's time.
    A = lqr.A * scale / scale[:, None] / speeds.min()
    B, c = lqr.B * plant.scales.input_scale / scale[:, None] / speeds.min(), gradient * scale
    # A common zero is also a zero of any one combination of the inputs.
    combined = B @ np.sqrt(np.arange(2.0, 2 + B.shape[1]))[:, None]
    zeros = eigvals(np.block([[A, combined], [c, 0.0]]), np.diag(np.r_[np.ones(n), 0.0]))
    real = zeros[np.isfinite(zeros) & (zeros.imag == 0)].real
    for s in np.sort(real[(real > _SLOWEST) & (real < _FASTEST * speeds.max() / speeds.min())]):
        matrix, right = np.hstack([A - s * np.eye(n), B]).T, np.r_[-s * c, np.zeros(B.shape[1])]
        w = np.linalg.lstsq(matrix, right, rcond=None)[0]
        if np.linalg.norm(matrix @ w - right) <= _RESIDUAL * np.linalg.norm(right):
            return np.where(np.abs(w - c) < _RESIDUAL * np.abs(w).max(), gradient, w / scale)
    return None
