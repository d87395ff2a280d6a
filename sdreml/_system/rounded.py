"""A traced model with its kinks rounded off, on which Newton's method can ride along one.

Within a band |d| < ε, the |d| in abs, min and max becomes (d² + ε²)/2ε. That errs by ε/2 at most.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._graph.arithmetic import STACKED, Scalars
from .._graph.operations import OPERATIONS
from .._graph.program import Program
from .._graph.symbols import Scalar, apply, where
from .._utils import Array
from .coefficient import Derived
from .dynamics import Dynamics
from .exact import ExactDynamics
from .ode import GeneralDynamics
from .steps import plain_steps

# What each kink adds for a rise of |d|.
_WEIGHTS = {"absolute": 1.0, "maximum": 0.5, "minimum": -0.5}


@dataclass(frozen=True, eq=False)
class Kinks:
    program: Program
    #: For each kink, the spread of its d over the domain, and how near to zero that is at rest.
    spread: Array
    clearance: Array

    @classmethod
    def of(cls, program: Program, rows: Array, rests: Array) -> "Kinks | None":
        """Return those that lie among the `rows` (u, x, p), and clear of the set-points `rests`."""
        is_kink = np.isin(program.ops, list(_WEIGHTS))
        if not is_kink.any():
            return None

        def arguments(points: Array) -> Array:
            with np.errstate(all="ignore"):
                left = program.run(STACKED, points.T, program.left[is_kink])
                right = program.run(STACKED, points.T, program.right[is_kink])
            is_binary = program.ops[is_kink] != "absolute"
            return np.nan_to_num(left - right * is_binary[:, None], posinf=0, neginf=0)

        low, high = np.quantile(arguments(rows), [0.1, 0.9], axis=1)
        clearance = np.abs(arguments(rests)).min(axis=1)
        return cls(program, spread=high - low, clearance=clearance) if clearance.any() else None

    def rounded(self, dynamics: Dynamics, share: float, *, m: int) -> Dynamics:
        """Return the dynamics with bands of that share of each spread. The set-point stays."""
        bands = iter(np.minimum(share * self.spread, self.clearance).tolist())
        functions = {op: partial(apply, op) for op in OPERATIONS}
        functions |= {op: partial(_round_off, op, bands) for op in _WEIGHTS}
        program = Program.record(
            lambda row: self.program.run(Scalars(functions), list(row), self.program.outputs),
            self.program.n_inputs,
        )
        rate = Derived("rate", program, dynamics.steps.first.shape)
        plain = GeneralDynamics(dynamics.steps, rate, plain_steps(np.ones(m)), limits=None)
        return ExactDynamics(dynamics.steps, plain, widths=(program.n_inputs - m, m))


def _round_off(op: str, bands: Iterator[float], *arguments: Scalar) -> Scalar:
    band, kinked = next(bands), apply(op, *arguments)
    if not band:
        return kinked
    d = arguments[0] - arguments[1] if arguments[1:] else arguments[0]
    mean = (arguments[0] + arguments[1]) / 2 if arguments[1:] else 0.0
    parabola = mean + _WEIGHTS[op] * (d * d + band * band) / (2 * band)
    return where(apply("less", abs(d), band), parabola, kinked)
