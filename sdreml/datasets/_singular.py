"""Detect a surface in the domain on which (A, B) is not stabilisable.

Samples almost never lie on such a surface. Near it the SDRE has a solution, but the labels are so
large that they would dominate the fit.
"""

import numpy as np

from .._system import System
from .._utils import Array, brief
from ..sdre._stack import solve_states

# A label is suspect if the size of Π exceeds the median by this factor.
_SPIKE = 300.0


class SingularityDetector:
    """Rejects very large labels, but only if it finds an unstabilisable state near one of them."""

    def __init__(self, system: System, X: Array, sizes: Array) -> None:
        self._limit, self._cause = np.inf, ""
        if np.isnan(sizes).all():
            return
        limit = _SPIKE * np.nanmedian(sizes)
        for largest in np.argsort(-np.nan_to_num(sizes))[:3]:
            singular = (
                _find_unstabilizable_state(system, X[largest])
                if sizes[largest] > limit > 0
                else None
            )
            if singular is not None:
                self._limit = limit
                self._cause = (
                    "Π grows without bound nearby, because (A, B) is not stabilisable at "
                    f"x = {brief(singular)}"
                )
                return

    def failures(self, sizes: Array) -> dict[int, str]:
        return {int(i): self._cause for i in np.flatnonzero(sizes > self._limit)}


def _find_unstabilizable_state(system: System, x: Array) -> Array | None:
    """Search for an unstabilisable state, by maximising Π along the ray from xₑ through x."""
    low, high, equilibrium = 0.75, 1.25, system.set_point.equilibria(x[None])
    for _ in range(16):
        along = np.linspace(low, high, 17)
        X = np.clip(equilibrium + along[:, None] * (x - equilibrium), *system.row_box.sides)
        parts, failures = solve_states(system, X, ["size"], n_jobs=1)
        unstable = [i for i, cause in failures.items() if cause.is_stabilizability_failure]
        if failures:
            return X[unstable[0]] if unstable else None
        top = int(parts["size"].argmax())
        low, high = along[max(top - 1, 0)], along[min(top + 1, 16)]
    return None
