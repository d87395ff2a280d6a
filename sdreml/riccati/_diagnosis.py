"""Distinguish slow poles from poles on the imaginary axis, and find the cause of a failure."""

import numpy as np

from .._utils import Array
from .._utils.linalg import EPS
from ._equation import Equations
from ._errors import Cause

_MAX_FREQUENCIES = 8


def has_pole_on_axis(A: Array, B: Array, Q: Array, gain: Array) -> bool:
    """Test whether rounding the entries of A, B and Q could put a pole of A − BK on the axis.

    Unlike a threshold on Re λ, this accepts a slow pole that the data determine well, and rejects a
    marginally stable pole that rounding has moved into the left half-plane.
    """
    n, m = B.shape
    F, zeros = A - B @ gain, np.zeros((n, m))
    # The extended Hamiltonian pencil keeps B separate, since rounding BBᵀ could make an
    # uncontrollable mode look controllable.
    pencil = np.block([[A, 0 * A, B], [Q, A.T, zeros], [zeros.T, B.T, np.eye(m)]])
    signs = np.diag(np.repeat([-1.0, 1.0, 0.0], [n, n, m]))
    for omega in [0.0, *_lightly_damped(A), *_lightly_damped(F)]:
        shift = 1j * omega if omega else 0.0
        closed_loop_size = np.abs(A) + np.abs(B) @ np.abs(gain) + omega * np.eye(n)
        if _is_singular(F - shift * np.eye(n), closed_loop_size):
            return True
        if _is_singular(pencil + shift * signs, np.abs(pencil) + omega * np.abs(signs)):
            return True
    return False


def _lightly_damped(M: Array) -> Array:
    """Return the frequencies of the oscillating modes nearest to the axis."""
    poles = np.linalg.eigvals(M)
    poles = poles[np.abs(poles.real) < 0.01 * poles.imag]
    return poles.imag[np.argsort(np.abs(poles.real))][:_MAX_FREQUENCIES]


def _is_singular(M: Array, size: Array) -> bool:
    """Test whether M is singular to within rounding errors in entries of magnitude `size`.

    M becomes singular when each entry changes by about size/ρ(|M⁻¹|·size).
    """
    try:
        return not _perron_root(np.abs(np.linalg.inv(M)) @ size) * 100 * EPS < 1
    except np.linalg.LinAlgError:
        return True


def _perron_root(M: Array) -> float:
    """Estimate the spectral radius of a non-negative matrix, by power iteration."""
    vector, sizes = np.ones(len(M)), []
    for _ in range(20):
        vector = M @ vector
        sizes.append(vector.max())
        vector /= sizes[-1]
    return float(np.exp(np.log(sizes[8:]).mean()))


def diagnose(A: Array, B: Array, Q: Array) -> Cause:
    """Return the likeliest reason that this equation was not solved."""
    try:
        if _unreachable_weights(A, B).any():
            return Cause.NOT_STABILIZABLE
        poles = np.linalg.eigvals(Equations(A[None], B[None], Q[None]).hamiltonian()[0])
    except np.linalg.LinAlgError:
        return Cause.ILL_CONDITIONED
    # Rounding splits a multiple pole on the axis by a root of ε.
    touching = np.abs(poles.real).min() <= 1e-4 * max(np.abs(poles).max(), np.linalg.norm(A))
    return Cause.ON_AXIS if touching else Cause.ILL_CONDITIONED


def unreachable(A: Array, B: Array, scale: Array | None = None) -> str:
    """Name the states in the unstabilisable modes, in a sentence. x is in units of `scale`."""
    scale = np.ones(len(A)) if scale is None else scale
    weights = _unreachable_weights(A * scale / scale[:, None], B / scale[:, None])
    if not weights.any():
        return "Some mode is nearly uncontrollable."
    states = ", ".join(f"x[{i}]" for i in np.flatnonzero(weights > 1e-4 * weights.max()))
    return f"The mode that the input cannot reach is made of {states}."


def _unreachable_weights(A: Array, B: Array) -> Array:
    """Return the weight of each state in the unstabilisable modes.

    These are the modes that do not decay and fail the Popov–Belevitch–Hautus test.
    """
    size = np.linalg.norm(A) or 1.0
    lengths = np.linalg.norm(B, axis=0)
    inputs = B / np.where(lengths > 0, lengths, 1.0)
    weights = np.zeros(len(A))
    for mode in np.linalg.eigvals(A / size):
        if mode.real > -1e-12 and mode.imag >= 0:
            pencil = np.hstack([A / size - mode * np.eye(len(A)), inputs])
            left, values, _ = np.linalg.svd(pencil, full_matrices=False)
            weights += (np.abs(left[:, values < 1e-8]) ** 2).sum(axis=1)
    return weights
