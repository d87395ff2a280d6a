"""The set-point of a system, and the boxes that bound its states and inputs."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils import Array


@dataclass(frozen=True, eq=False)
class SetPoint:
    """The equilibrium: the state xₑ, of shape (n,), and the input uₑ, (m,), that holds it."""

    state: Array
    control: Array
    #: The states that are angles.
    periodic: tuple[int, ...] = ()

    def offset(self, X: Array) -> Array:
        """Return e = x − xₑ for each row, with angles in [−π, π)."""
        return self._wrapped(X[..., : len(self.state)] - self.state_at(X))

    def state_at(self, X: Array) -> Array:
        """Return xₑ, in a shape that broadcasts against the states of the rows X."""
        return self.state

    def control_at(self, X: Array) -> Array:
        """Return uₑ, in a shape that broadcasts against the inputs for the rows X."""
        return self.control

    def control_rows(self, X: Array) -> Array:
        """Return uₑ for each of the rows X, as a new array of shape (len(X), m)."""
        return self.control_at(X) + np.zeros((len(X), 1))

    def equilibria(self, X: Array) -> Array:
        """Return the equilibrium of each row, or a single row if all have the same one."""
        return self.state[None]

    def equilibria_at(self, p: Array) -> Array:
        """Return the equilibrium for each parameter vector p, in the form of `equilibria`."""
        return self.equilibria(np.hstack([np.zeros((len(p), len(self.state))), p]))

    def canonical(self, X: Array) -> Array:
        """Return the same states, with their angles within π of the equilibrium's."""
        if not self.periodic:
            return X
        X, angles = X.copy(), list(self.periodic)
        X[:, angles] = self.equilibria(X)[:, angles] + self.offset(X)[:, angles]
        return X

    def _wrapped(self, offset: Array) -> Array:
        for angle in self.periodic:
            offset[..., angle] -= 2 * np.pi * np.floor(offset[..., angle] / (2 * np.pi) + 0.5)
        return offset


@dataclass(frozen=True, eq=False)
class Box:
    """All vectors between `low` and `high`, entry by entry."""

    low: Array
    high: Array

    @cached_property
    def scale(self) -> Array:
        """The half-widths: the natural unit of each entry."""
        return (self.high - self.low) / 2

    @property
    def center(self) -> Array:
        return (self.low + self.high) / 2

    def joined(self, other: Box | None) -> Box:
        """Return the Cartesian product of this box and `other`."""
        return self if other is None else Box(*map(np.concatenate, zip(self.sides, other.sides)))

    def holds(self, rows: Array) -> Array:
        """Mark the rows that are inside the box, allowing for rounding to float32."""
        low, high = self.with_tolerance().sides
        return np.asarray(((low <= rows) & (rows <= high)).all(axis=-1))

    def with_tolerance(self) -> Box:
        margin = 2e-7 * (np.abs(self.center) + 2 * self.scale)
        return Box(self.low - margin, self.high + margin)

    def survey(self, count: int) -> Array:
        """Return the centre, up to 64 corners, and `count` scattered rows."""
        corners = itertools.islice(itertools.product(*zip(*self.sides)), 64)
        return np.vstack([self.center, *corners, self.probes(count)])

    @property
    def sides(self) -> tuple[Array, Array]:
        return self.low, self.high

    def uniform(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` independent rows."""
        return rng.uniform(self.low, self.high, (count, len(self.low)))

    def probes(self, count: int) -> Array:
        """Return a few scattered rows inside the box, the same ones every time."""
        fractions = np.random.default_rng(0).uniform(0.02, 0.98, (count, len(self.low)))
        return self.low + (self.high - self.low) * fractions
