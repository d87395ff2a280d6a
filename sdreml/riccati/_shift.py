"""The shift γ of the Cayley transform (F + γI)(F − γI)⁻¹.

Doubling needs the fewest steps when γ is the geometric mean of the fastest and the slowest pole. An
error of a factor of two costs one step, so a rough estimate is enough.
"""

import numpy as np

from .._utils import Array
from .._utils.linalg import invert_in_place, transpose
from ._equation import Equations

# Keeps γ away from round numbers, which are common as eigenvalues of users' models.
_DETUNE = 1.0373
_EACH_UP_TO = 8


def middle_modulus(M: Array) -> Array:
    """Estimate √(|λ|max |λ|min) of each member by power iterations on M and M⁻¹."""
    both = np.concatenate([M, invert_in_place(M.copy())])
    vector = np.cos(np.arange(M.shape[-1], dtype=float) ** 2)[None, :, None]
    for _ in range(2):
        # The first round aligns the vector, and the second measures its growth.
        vector = vector / np.abs(vector).max(axis=1, keepdims=True)
        for _ in range(4):
            vector = both @ vector
    largest, inverse = np.abs(vector).max(axis=(1, 2)).reshape(2, -1)
    return _usable((largest / inverse) ** (1 / 8), 1.0)


def riccati_shift(equations: Equations) -> Array:
    """Return a γ for each equation, from its Hamiltonian, which has the closed-loop poles."""
    A, B, Q = equations
    if A.shape[-1] <= _EACH_UP_TO:
        log_determinant = np.linalg.slogdet(equations.hamiltonian())[1]
        return _DETUNE * _usable(np.exp(log_determinant / (2 * A.shape[-1])), 1.0)
    # Estimate γ for one equation, and scale it to the others by a unit-independent measure of
    # speed.
    speed = np.sqrt(
        np.abs(A * transpose(A)).sum(axis=(1, 2)) + np.abs((Q @ B) * B).sum(axis=(1, 2))
    )
    speed = _usable(speed, 1.0)
    pilot = np.argsort(speed)[[len(speed) // 2]]
    return _DETUNE * middle_modulus(equations.take(pilot).hamiltonian()) * speed / speed[pilot]


def _usable(value: Array, otherwise: float) -> Array:
    return np.where(np.isfinite(value) & (value > 0), value, otherwise)
