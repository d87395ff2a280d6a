"""Split ẋ = rate(x, u) into f(x) + B(x)u, where it is affine within the limits of u."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._utils.validation import Array, brief
from ._region import Box


@dataclass(frozen=True, eq=False)
class AffineParts:
    """f and B, from the rate at the input `base` and one step from there along each input."""

    rate: Callable[[Array, Array], Array]
    base: Array
    step: Array

    @classmethod
    def within(
        cls, rate: Callable[[Array, Array], Array], limits: Box | None, m: int
    ) -> AffineParts:
        """The model may clip its input, so it is called within the limits alone."""
        low, high = (np.full(m, -np.inf), np.full(m, np.inf)) if limits is None else limits.sides
        base = np.clip(np.zeros(m), low, high)
        step = np.where(
            high - base >= base - low, np.minimum(1, high - base), np.maximum(-1, low - base)
        )
        return cls(rate, base, step)

    def B(self, x: Array) -> Array:
        at_base = self.rate(x, self.base)
        changes = [self.rate(x, self.base + step) - at_base for step in np.diag(self.step)]
        return np.stack(changes, axis=1) / self.step

    def f(self, x: Array) -> Array:
        at_base = self.rate(x, self.base)
        return at_base - self.B(x) @ self.base if self.base.any() else at_base

    def first_misfit(self, X: Array, limits: Box | None) -> str | None:
        """Try inputs of both signs and many sizes, and describe the first that is not affine."""
        rng = np.random.default_rng(0)
        for x, magnitude in zip(X, np.geomspace(1e-2, 1e3, len(X))):
            free, B = self.f(x), self.B(x)
            direction = magnitude * rng.normal(size=len(self.base))
            for u in (self.base + direction, self.base - direction):
                u = u if limits is None else np.clip(u, *limits.sides)
                rate = self.rate(x, u)
                size = np.abs(free) * (1 + np.abs(u / self.step).sum()) + np.abs(B) @ np.abs(u)
                share = 1e-5 if (rate == rate.astype(np.float32)).all() else 1e-8
                if not (np.abs(rate - free - B @ u) <= share * size + 1e-12)[
                    np.isfinite(free)
                ].all():
                    return (
                        f"at x = {brief(x)}, u = {brief(u)}, its rate is {brief(rate)}, not "
                        f"f(x) + B(x)u = {brief(free + B @ u)}"
                    )
        return None
