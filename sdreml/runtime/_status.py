"""The flags that say what a controller did at a state."""

from enum import IntFlag

import numpy as np

from .._graph.program import Program
from .._system import SetPoint
from .._utils import Array
from ._law import Law


class ControllerStatus(IntFlag):
    """The flags of :meth:`Controller.status`. Zero means that none is set.

    Attributes
    ----------
    FILTERED
        The safety filter changed the input.
    INFEASIBLE
        The safety filter found no input that satisfies the constraints over its look-ahead. The
        input is then the best that it found.
    OUTSIDE_DOMAIN
        The state is outside the problem's domain. The law was trained only on trajectories from
        that box, which may themselves leave it.
    """

    FILTERED = 1
    INFEASIBLE = 2
    OUTSIDE_DOMAIN = 4


def with_status(law: Law) -> Law:
    """Return the law with one more number after u: the sum of its flags."""
    law = law.pruned()
    u, n = len(law.steps) - 1, law.n_states
    sources = [law.input("x")] + ([] if law.filter_flags is None else [law.filter_flags])

    def flags(values: Array) -> list[Array]:
        x, of_filter = values[:n], values[n:]
        total = (
            of_filter
            @ [ControllerStatus.FILTERED.value, ControllerStatus.INFEASIBLE.value][: len(of_filter)]
        )
        if law.domain is None:
            return [total]
        box = law.domain.box.with_tolerance()
        offset = SetPoint(box.center, np.empty(0), law.domain.angles).offset(x)
        is_inside = (np.abs(offset) - box.scale).max() <= 0
        return [total + ControllerStatus.OUTSIDE_DOMAIN.value * ~is_inside]

    both = law.add("concat", *sources)
    law.add("concat", u, law.graph(both, Program.record(flags, law.steps[both].size)))
    return law


def as_status(flags: Array, single: bool) -> ControllerStatus | Array:
    return ControllerStatus(int(flags[0])) if single else flags.astype(int)
