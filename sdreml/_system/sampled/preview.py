"""The linear-quadratic preview controller (Tomizuka 1975).

With e = z − zₑ(p) and v = u − uₑ(p), a change of p moves the set-point from under the state:

    e⁺ = Fe + Gv − d,    d = zₑ(p⁺) − zₑ(p).

If the changes to come are known, the optimal input is LQR's plus a feedforward of them,

    v = −Ke + Σⱼ (R + GᵀPG)⁻¹Gᵀ(Φᵀ)ʲ·P·dⱼ,    Φ = F − GK.

All is linearised at the present p. An economic cost also changes its slope in z, by some δ, and
P·d − ½δ then takes the place of P·d.
"""

import numpy as np

from ..._utils import Array, or_nan, transpose
from ...riccati._discrete import riccati_step
from ..constraints import Constraints
from ..system import System
from .lqr import linear_samples

# For differences, in half-widths of the box of p.
_STEP = 1e-4
_N_PROBES = 32


def window_offsets(system: System, X: Array) -> Array:
    """Return each later p of the window less the present one, as rows (N, preview·k)."""
    layout = system.layout
    window = layout.signal(layout.with_window(X))
    return (window[:, 1:] - window[:, :1]).reshape(len(X), layout.n_preview * layout.n_parameters)


def preview_gains(system: System, p: Array) -> Array:
    """Return H, of shape (N, m, preview·k), such that the feedforward is H·window_offsets."""
    m, plant = system.n_controls, system.unsampled
    step, cost = linear_samples(plant, system.flow.sampling, plant.set_point.equilibria_at(p))
    P, _ = system.lqr.at(system.set_point.equilibria_at(p))
    _, gain, input_weight = riccati_step(step, cost, P)
    G, F = step[..., :m], step[..., m:]
    closed_loop, to_input = F - G @ gain, np.linalg.solve(input_weight, transpose(G))

    push, by_change = _push(system, p, P), []
    for _ in range(system.layout.n_preview):
        by_change.append(to_input @ push)
        push = transpose(closed_loop) @ push
    # Each p ends one change and begins the next.
    by_offset = -np.diff(by_change, axis=0, append=0.0)
    return np.concatenate(list(by_offset), axis=2)


def depends_on_p(plant: System, constraints: Constraints) -> Array:
    """Mark the constraints whose values change with p at some test point."""
    X = plant.row_box.probes(_N_PROBES)
    U, others = plant.set_point.control_rows(X), X.copy()
    U += plant.scales.input_scale * np.linspace(-1, 1, _N_PROBES)[:, None]
    others[:, plant.layout.p] = X[::-1, plant.layout.p]
    first, second = (or_nan(constraints.values, (len(constraints),), own, U) for own in (X, others))
    return np.asarray((np.abs(first - second) > 1e-12 * constraints.ranges).any(axis=0))


def _push(system: System, p: Array, P: Array) -> Array:
    """Return the derivative of P·d − ½δ by the next p: (N, n, k)."""
    box, layout, columns = system.parameters, system.layout, []
    assert box is not None

    def push_to(next_p: Array) -> Array:
        after = system.set_point.equilibria_at(next_p)
        before = layout.with_signal(after, p[:, None])
        tilt = system.storage_gradient(after) - system.storage_gradient(before)
        return (P @ system.set_point.offset(before)[..., None])[..., 0] - tilt / 2

    for i, step in enumerate(np.diag(_STEP * box.scale)):
        low, high = np.maximum(p - step, box.low), np.minimum(p + step, box.high)
        columns.append((push_to(high) - push_to(low)) / (high - low)[:, i, None])
    return np.stack(columns, axis=2)
