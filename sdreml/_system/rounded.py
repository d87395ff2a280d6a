"""Smooth the kinks of a traced model, so that Newton's method converges along a kink.

Within a band |d| < ε, the |d| in abs, min and max becomes (d² + ε²)/2ε. The error is at most ε/2.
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
from .dynamics import Dynamics
from .ode import input_box
from .region import Box, SetPoint

_N_PROBES = 64
# The coefficient of |d| in each operation that has a kink.
_WEIGHTS = {"absolute": 1.0, "maximum": 0.5, "minimum": -0.5}


@dataclass(frozen=True, eq=False)
class Kinks:
    program: Program
    #: For each kink, the spread of its argument d over the domain, and the least |d| at a
    #: set-point.
    spread: Array
    clearance: Array

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        set_point: SetPoint,
        limits: Box | None,
        domain: Box,
        parameters: Box | None,
    ) -> "Kinks | None":
        """Return the kinks of a traced model, unless all of them lie on its set-points."""
        if (program := dynamics.program) is None:
            return None
        is_kink = np.isin(program.ops, list(_WEIGHTS))
        if not is_kink.any():
            return None
        rows = (
            input_box(limits, set_point.control).joined(domain.joined(parameters)).probes(_N_PROBES)
        )
        p = np.empty((1, 0)) if parameters is None else parameters.survey(_N_PROBES)
        equilibria = set_point.equilibria_at(p)
        equilibria = np.hstack([set_point.control_rows(equilibria), equilibria])

        def arguments(points: Array) -> Array:
            with np.errstate(all="ignore"):
                left = program.run(STACKED, points.T, program.left[is_kink])
                right = program.run(STACKED, points.T, program.right[is_kink])
            is_binary = program.ops[is_kink] != "absolute"
            return np.nan_to_num(left - right * is_binary[:, None], posinf=0, neginf=0)

        low, high = np.quantile(arguments(rows), [0.1, 0.9], axis=1)
        clearance = np.abs(arguments(equilibria)).min(axis=1)
        if not clearance.any():
            return None
        return cls(program, high - low, clearance)

    def rounded(self, fraction: float) -> Program:
        """Return the graph of the dynamics, smoothed over that fraction of each spread.

        No band includes a set-point, so the equilibrium is unchanged.
        """
        bands = iter(np.minimum(fraction * self.spread, self.clearance).tolist())
        functions = {op: partial(apply, op) for op in OPERATIONS}
        functions |= {op: partial(_round_off, op, bands) for op in _WEIGHTS}
        return Program.record(
            lambda row: self.program.run(Scalars(functions), list(row), self.program.outputs),
            self.program.n_inputs,
        )


def _round_off(op: str, bands: Iterator[float], *arguments: Scalar) -> Scalar:
    band, kinked = next(bands), apply(op, *arguments)
    if not band:
        return kinked
    d = arguments[0] - arguments[1] if arguments[1:] else arguments[0]
    mean = (arguments[0] + arguments[1]) / 2 if arguments[1:] else 0.0
    parabola = mean + _WEIGHTS[op] * (d * d + band * band) / (2 * band)
    return where(apply("less", abs(d), band), parabola, kinked)
