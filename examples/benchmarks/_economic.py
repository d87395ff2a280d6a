"""Problems with an economic cost, a target out of reach, or a soft constraint.

Their functions take CasADi too.
"""

from collections.abc import Callable
from typing import NamedTuple

from _published import current_and_voltage, motor

from sdreml import ControlProblem, SoftConstraint


class Case(NamedTuple):
    rate: Callable
    cost: Callable
    n_controls: int
    domain: tuple
    #: The horizon of the reference, and its number of steps.
    horizon: float
    n_steps: int
    equilibrium: str | None = "optimal"
    sample_time: float | None = None
    parameters: tuple | None = None
    control_bounds: tuple | None = None
    state_bounds: tuple | None = None
    constraints: Callable | None = None
    soft: SoftConstraint | None = None

    def problem(self):
        options = self._asdict()
        sample_time, soft = options.pop("sample_time"), options.pop("soft")
        del options["horizon"], options["n_steps"]
        options["constraints"] = [own for own in (self.constraints, soft) if own is not None]
        problem = ControlProblem.from_ode(**options)
        return problem if sample_time is None else problem.sampled(sample_time)


def room(x, u, p):
    """A room's temperature in °F, at the outside temperature p[1]."""
    return [0.05 * (p[1] - x[0]) + u[0]]


def heating_bill(x, u, p):
    return p[0] * u[0]


def motor_cost(x, u):
    return 8 * x[0] ** 2 + 200 * (x[1] - 9.5) ** 2 + 0.001 * (u[0] ** 2 + u[1] ** 2)


CASES = {
    "heater": Case(
        room,
        heating_bill,
        n_controls=1,
        domain=([68], [70]),
        horizon=30,
        n_steps=600,
        parameters=([0.5, 52], [2, 66]),
        control_bounds=([0], [1]),
        state_bounds=([68], [70]),
    ),
    # Above a speed of about 1,300, the voltage cannot drive the current that is asked for.
    "motor": Case(
        motor,
        motor_cost,
        n_controls=2,
        domain=([-10, -10], [10, 10]),
        horizon=0.03,
        n_steps=240,
        sample_time=125e-6,
        parameters=([0], [2000]),
        constraints=current_and_voltage,
    ),
    # The mass may pass its speed limit, where the distance to go makes that worth the price.
    "priced speed": Case(
        lambda x, u: [x[1], u[0]],
        lambda x, u: x[0] ** 2 + 0.1 * x[1] ** 2 + 0.04 * u[0] ** 2,
        n_controls=1,
        domain=([-4, -1.5], [4, 1.5]),
        horizon=10,
        n_steps=1000,
        equilibrium=None,
        control_bounds=([-3.7], [3.7]),
        soft=SoftConstraint(lambda x, u: [x[1] - 1, -1 - x[1]], linear=3, quadratic=5),
    ),
}
