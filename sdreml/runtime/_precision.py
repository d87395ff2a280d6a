"""Refuse to export a law whose expression graphs are inaccurate in float32."""

import math
from collections.abc import Callable

import numpy as np

from .._graph.arithmetic import STACKED
from .._graph.program import Program
from .._system import Box, System
from .._utils import Array, brief, or_nan
from ._context import computed_input
from ._law import Law
from ._numpy import NumPyLaw

_N_PROBES = 64
# A test point fails if the error of u exceeds this fraction of the largest |u|. A few may fail,
# since they can lie next to a discontinuity.
_TOLERANCE, _MAX_FAILURES = 1e-2, 2


class _WithSingleGraphs(NumPyLaw):
    def _on_rows(self, program: Program) -> Callable[[Array], Array]:
        def in_single(v: Array) -> Array:
            return program.run(STACKED, v.T.astype(np.float32), program.outputs).T.astype(float)

        return in_single


@np.errstate(all="ignore")
def check_single_precision(law: Law, system: System | None) -> None:
    if not any(step.op == "graph" for step in law.steps):
        return
    n = law.layout.n_states
    box = system.row_box if system else Box(-np.ones(n), np.ones(n)).joined(law.parameters)
    X = box.probes(_N_PROBES)
    inputs = law.given_inputs(X)
    for name in law.computed_inputs if system else ():
        assert system is not None
        values = or_nan(computed_input(system, name), law.input_shapes[name], X)
        inputs[name] = np.nan_to_num(values).reshape(len(X), -1)
    exact, rounded = (kind(law, math.inf)(inputs) for kind in (NumPyLaw, _WithSingleGraphs))
    size = np.abs(np.nan_to_num(exact, posinf=0, neginf=0)).max(axis=0)
    has_failed = (np.isfinite(exact) & ~(np.abs(rounded - exact) <= _TOLERANCE * size)).any(axis=1)
    if has_failed.sum() > _MAX_FAILURES:
        row = has_failed.argmax()
        raise ValueError(
            f"In float32 the law gives u = {brief(rounded[row])} at {brief(X[row])}, instead of "
            f"{brief(exact[row])}: a number in the model overflows, underflows or cancels. "
            "Restate the problem in units that bring its numbers nearer to 1."
        )
