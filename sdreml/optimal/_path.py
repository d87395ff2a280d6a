"""Trajectories on a grid of their own, singly and in bundles that are advanced together.

The dynamics are discretised by the implicit midpoint rule, with one input a step:

    zₖ = (xₖ + xₖ₊₁)/2,    xₖ₊₁ = xₖ + hₖF(zₖ, uₖ),    J = Σ hₖℓ(zₖ, uₖ) + eᵀPe at the end.

The rule is stable for stiff systems. For a linear one it has LQR's cost-to-go whatever the steps
are, so the error comes from the nonlinearity alone, and the tail can take long steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._system.system import System
from .._utils.guard import or_nan
from .._utils.validation import Array


class Path(NamedTuple):
    """Steps h (T,), rows x (T + 1, n + k) at their ends, and inputs u (T, m) during them."""

    h: Array
    x: Array
    u: Array

    @property
    def t(self) -> Array:
        return np.concatenate([[0.0], np.cumsum(self.h)])

    def then(self, later: Path) -> Path:
        """Append a path that starts where this one ends."""
        return Path(
            h=np.concatenate([self.h, later.h]),
            x=np.concatenate([self.x, later.x[1:]]),
            u=np.concatenate([self.u, later.u]),
        )


@dataclass(frozen=True, eq=False)
class Bundle:
    """B paths side by side, time first. The shorter ones end in steps of length zero."""

    #: (T, B), (T + 1, B, n) and (T, B, m)
    h: Array
    x: Array
    u: Array
    #: (B,). Multiplies the final cost, to draw home a path that is far from settled.
    pull: Array

    @classmethod
    def of(cls, paths: list[Path], pull: Array) -> Bundle:
        steps = np.arange(max(len(path.h) for path in paths) + 1)
        h = np.zeros((len(steps) - 1, len(paths)))
        for member, path in enumerate(paths):
            h[: len(path.h), member] = path.h
        x = np.stack([path.x.take(steps, axis=0, mode="clip") for path in paths], axis=1)
        u = np.stack([path.u.take(steps[:-1], axis=0, mode="clip") for path in paths], axis=1)
        return cls(h=h, x=x, u=u, pull=pull)

    def __len__(self) -> int:
        return len(self.pull)

    @property
    def midpoints(self) -> Array:
        return (self.x[:-1] + self.x[1:]) / 2

    def path(self, member: int) -> Path:
        count = np.count_nonzero(self.h[:, member])
        h, x, u = self.h[:count], self.x[: count + 1], self.u[:count]
        return Path(h=h[:, member].copy(), x=x[:, member].copy(), u=u[:, member].copy())

    def take(self, members: Array) -> Bundle:
        """Return a copy of some members, without the steps that none of them has."""
        count = np.count_nonzero(self.h[:, members].any(axis=1))
        return Bundle(
            h=self.h[:count].take(members, axis=1),
            x=self.x[: count + 1].take(members, axis=1),
            u=self.u[:count].take(members, axis=1),
            pull=self.pull[members],
        )


def step_costs(system: System, bundle: Bundle) -> Array:
    """Return the cost of each step and then the final cost, of shape (T + 1, B)."""
    Z, U = flat(bundle.midpoints), flat(bundle.u)
    running = or_nan(system.running_cost, (), Z, U).reshape(bundle.h.shape)
    return np.vstack([bundle.h * running, bundle.pull * system.lqr_cost(bundle.x[-1])])


def flat(stack: Array) -> Array:
    """Join the axes of time and of the members."""
    return stack.reshape(-1, *stack.shape[2:])
