"""The public wrapper that makes a constraint soft."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from ..._utils.validation import as_finite, brief


@dataclass(frozen=True, eq=False)
class SoftConstraint:
    """A constraint that may be violated at a price. Pass it among a problem's ``constraints``.

    With the violation ``s = max(h, 0)`` in the constraint's own units, the running cost gains
    ``linear·s + quadratic·s²``. An initial state may violate it, and the safety filter ignores it.

    Parameters
    ----------
    constraint : callable, LinearConstraint, NonlinearConstraint, or a list of them
        ``h(x, u) ≤ 0``, in any form that ``constraints`` takes.
    linear, quadratic : float or array_like of shape (size of h,)
        The weights, which are not negative. If `linear` is above the multiplier of the hard
        constraint, the optimum satisfies it wherever it can. `quadratic` alone does not do that.
    """

    constraint: Any
    linear: ArrayLike = 100.0
    quadratic: ArrayLike = 0.0

    def __post_init__(self) -> None:
        weights = {name: as_finite(getattr(self, name), name) for name in ("linear", "quadratic")}
        for name, values in weights.items():
            if values.ndim > 1 or (values < 0).any():
                raise ValueError(
                    f"{name} must be a number or a vector, and not negative; got {brief(values)}."
                )
            object.__setattr__(self, name, values.copy() if values.ndim else float(values))
        if len({own.size for own in weights.values()} - {1}) > 1:
            sizes = " and ".join(str(own.size) for own in weights.values())
            raise ValueError(f"linear and quadratic have {sizes} entries. Give them one size.")
        if not (weights["linear"] + weights["quadratic"] > 0).all():
            raise ValueError(
                "linear and quadratic are both zero, so a violation would cost nothing. Make one "
                "positive, or leave the constraint out."
            )
