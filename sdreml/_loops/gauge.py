"""How far the states of many closed loops are from their set-points."""

import math
from typing import NamedTuple, Self

import numpy as np

from .._graph.compiled import as_kernel_array
from .._system import System
from .._utils import Array
from .._utils.kernels import kernel


class Measurement(NamedTuple):
    """With e = x − xₑ, for N states."""

    #: |e| in half-widths of the domain, (N, n), and its largest entry.
    distances: Array
    distance: Array
    #: |eᵀPe|, the size of LQR's cost-to-go.
    to_go: Array


class Gauge(NamedTuple):
    """The set-point and LQR's P of each closed loop. An array has one row if all are the same."""

    set_points: Array
    P: Array
    scale: Array
    is_angle: Array

    @classmethod
    def of(cls, system: System, starts: Array) -> Self:
        n = system.n_states
        rows = starts if len(starts) else system.equilibrium_row[None]
        return cls(
            set_points=as_kernel_array(system.set_point.state_at(rows).reshape(-1, n)),
            P=as_kernel_array(system.lqr.at(rows)[0].reshape(-1, n, n)),
            scale=as_kernel_array(system.domain.scale),
            is_angle=np.isin(np.arange(n), system.set_point.periodic),
        )

    def read(self, loops: Array, X: Array) -> Measurement:
        """Measure the rows X, which belong to the closed loops of those numbers."""
        measured = Measurement(np.empty((len(X), len(self.scale))), *np.empty((2, len(X))))
        _measure(self, loops, as_kernel_array(X), measured)
        return measured


@kernel
def _measure(gauge: Gauge, loops: Array, X: Array, measured: Measurement) -> None:
    n = len(gauge.scale)
    for row in range(len(X)):
        set_point = gauge.set_points[min(loops[row], len(gauge.set_points) - 1)]
        P, e = gauge.P[min(loops[row], len(gauge.P) - 1)], measured.distances[row]
        for i in range(n):
            e[i] = X[row, i] - set_point[i]
            if gauge.is_angle[i]:
                e[i] -= 2 * math.pi * np.floor(e[i] / (2 * math.pi) + 0.5)
        to_go = largest = 0.0
        for i in range(n):
            for j in range(n):
                to_go += e[i] * P[i, j] * e[j]
        for i in range(n):
            e[i] = abs(e[i]) / gauge.scale[i]
            largest = largest if e[i] <= largest or math.isnan(largest) else e[i]
        measured.distance[row], measured.to_go[row] = largest, abs(to_go)
