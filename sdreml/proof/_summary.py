"""The printed form of a certificate. Each figure is rounded in the conservative direction."""

import math
import textwrap
from decimal import ROUND_CEILING, Context
from typing import NamedTuple

from .._system.constraints import CONSTRAINT_TOLERANCE
from .._utils import Array, brief

_LINE_WIDTH = 96
# A steady state within this many half-widths of the domain counts as the set-point itself.
_NEGLIGIBLE_OFFSET = 1e-6
#: Below this fraction of the domain, the summary also gives the size of the region.
SMALL_REGION = 0.01


class CertificateSummary(NamedTuple):
    fraction: float
    #: Whether the region contains the corners of the domain, which random samples miss.
    has_corners: bool
    #: The factor that scales the domain to fit in the region; None unless the region is small.
    fitting_scale: float | None
    simulated_fraction: float
    has_constraints: bool
    has_soft_constraints: bool
    #: Bounds on the distance from the steady state to xₑ: in the user's units, and in half-widths.
    offset: float
    relative_offset: float
    unwrapped_angles: list[int]
    obstacle: str
    counterexample: Array | None
    n_boxes: int
    name: str | None
    lies_on_limit: bool = False
    is_sampled_ode: bool = False
    has_filter: bool = False

    def __str__(self) -> str:
        lines = [self._claim()]
        if self.is_sampled_ode:
            also = ", and the constraints hold between them too" * self.has_constraints
            lines.append(f"The region is one of states at the sampling instants{also}.")
        if self.lies_on_limit:
            lines.append(
                f"The set-point lies on a limit, which is proved to {CONSTRAINT_TOLERANCE:g} of "
                "its range."
            )
        if self.has_filter:
            lines.append("The safety filter never has to act in this region.")
        if self.has_soft_constraints:
            lines.append("Nothing is proved about the soft constraints: they may be violated.")
        if self.fraction < 1:
            where = "" if self.counterexample is None else f", x = {brief(self.counterexample, 4)}"
            cause, *advice = self.obstacle.split(". ", maxsplit=1)
            lines.append(
                ". ".join([f"What stopped it from growing: {cause}{where}", *advice]) + "."
            )
        if self.fitting_scale is not None:
            lines.append(
                f"The region is small: it contains the domain shrunk to about "
                f"{self.fitting_scale:.2g} of its size."
            )
        if self.simulated_fraction < 1:
            percent = math.floor(100 * self.simulated_fraction)
            lines.append(
                f"In simulation, the closed loop converges{self._constraint_clause()} from "
                f"{percent}% of the domain."
            )
        for angle in self.unwrapped_angles:
            lines.append(
                f"The angle x[{angle}] is not wrapped: the law, the model or a constraint is not "
                "shown to be periodic in it."
            )
        title = repr(self.name) if self.name else "the problem"
        lines.append(
            f"The steady state is within {_rounded_up(self.offset)} of xₑ. Boxes searched: "
            f"{self.n_boxes:,}. The proof is about the traced model of {title} and the stored law, "
            "in real arithmetic."
        )
        return "\n".join(map(wrapped, lines))

    def _claim(self) -> str:
        if self.fraction < 1e-3:
            amount = "less than 0.1%"
        elif self.fraction == 1 and not self.has_corners:
            amount = "99.9%"
        else:
            amount = f"{math.floor(1000 * self.fraction) / 10:g}%"
        if self.relative_offset <= _NEGLIGIBLE_OFFSET:
            goal = "the set-point"
        else:
            goal = f"a steady state that may be up to {_rounded_up(self.offset)} from xₑ"
        return (
            f"Proved for {amount} of the domain: from every initial state in this region of "
            f"attraction, the closed loop converges to {goal}{self._constraint_clause()}."
        )

    def _constraint_clause(self) -> str:
        kind = "hard constraint" if self.has_soft_constraints else "constraint"
        return f" and satisfies every {kind}" if self.has_constraints else ""


def wrapped(text: str) -> str:
    return textwrap.fill(text, _LINE_WIDTH)


def _rounded_up(bound: float) -> str:
    two_digits = Context(prec=2, rounding=ROUND_CEILING).create_decimal(max(bound, 1e-15))
    return f"{float(two_digits):g}"
