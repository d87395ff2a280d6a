"""Cut a sample into the steps of its proof. Any choice is sound; a poor one proves less."""

import math

import numpy as np

from ..._graph.program import Program
from ..._system import System
from ..._system.ode import input_box
from ..._utils import or_nan
from .flow import SMOOTH_ORDER, HeldStep, SampledFlow
from .laws import LawBounds
from .lie import is_smooth, lie_derivatives, operations_on
from .tape import Tape

#: The most steps in a sample, but for one more where a delay cuts one in two.
MAX_STEPS = 32
# A step's length times the model's speed, for each order; and beyond which there is no tube.
_PHASES, _MAX_PHASE = {SMOOTH_ORDER: 0.25, 1: 0.02}, 0.7
_N_PROBES = 64


def choose_flow(system: System, rate: Program, constraints: Program | None) -> SampledFlow:
    plant, sampling, m = system.unsampled, system.flow.sampling, system.n_controls
    order = SMOOTH_ORDER if _has_series(system, rate) else 1
    X = np.vstack([plant.equilibrium_row, plant.domain.probes(_N_PROBES)])
    shape, U = (plant.n_states, plant.n_states), plant.set_point.control_rows(X)
    slopes = np.abs(np.nan_to_num(or_nan(plant.dynamics.state_jacobian, shape, X, U), posinf=0.0))
    speeds = np.abs(np.linalg.eigvals(slopes)).max(axis=1)
    if (phase := speeds[0] * sampling.period) > _MAX_PHASE * MAX_STEPS:
        raise ValueError(
            f"problem is too stiff for a proof at sample_time={sampling.period:g}: a sample is "
            f"{phase:.3g} times its fastest time constant, and the proof's explicit steps allow "
            f"{_MAX_PHASE * MAX_STEPS:g}. Remove the fast modes from the model, or pass a "
            "discrete-time model to from_map."
        )
    speed = max(speeds[0], np.quantile(speeds, 0.9))
    if order == 1:
        # Its error also grows with how fast the input moves the state.
        speed = max(speed, min(np.abs(plant.lqr.nominal.poles).max(), 1 / sampling.period))
    per_second = min(speed / _PHASES[order], MAX_STEPS / sampling.period)
    steps = []
    for length, input_age in sampling.spans:
        count = max(math.ceil(per_second * length - 1e-9), 1)
        steps += [HeldStep(float(length / count), input_age)] * count
    return SampledFlow(rate, constraints, tuple(steps), order, m)


@np.errstate(all="ignore")
def _has_series(system: System, rate: Program) -> bool:
    """Whether the model is smooth in x, and no root in it comes near zero in the domain."""
    states = range(system.n_controls, system.n_controls + len(rate.outputs))
    if not is_smooth(rate, states):
        return False
    if not operations_on(rate, states) & {"sqrt", "power"}:
        return True
    box = input_box(system.limits, system.set_point.control).joined(system.domain)
    tape, highest = Tape(box.low[None], box.high[None]), lie_derivatives(rate, rate, states, 2)[-1]
    return not tape.is_undefined[LawBounds(tape).graph(tape.inputs, program=highest)].any()
