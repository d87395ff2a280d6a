"""What a simulation returns."""

from dataclasses import dataclass

from .._utils import Array


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The course of one closed loop, as far as it got.

    Attributes
    ----------
    t : ndarray of shape (T,)
    x : ndarray of shape (T, n)
    u : ndarray of shape (T, m)
        The input applied. Under a zero-order hold, ``u[k]`` is the one in force from ``t[k]``.
    cost : float
        ``∫ eᵀQe + vᵀRv dt`` over the time covered.
    status : {"finished", "diverged", "failed"}
    message : str
        Why it ended early, or that a chattering controller was sampled. Otherwise empty.
    parameters, set_point : ndarray of shape (T, k) and (T, n), or None
        For a family, p and xₑ(p) at each time.
    """

    t: Array
    x: Array
    u: Array
    cost: float
    status: str
    message: str = ""
    parameters: Array | None = None
    set_point: Array | None = None
