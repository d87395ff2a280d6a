"""Convert a problem and a controller to the graphs that a proof needs, or raise with the reason."""

import numpy as np

from ..._graph.program import Program
from ..._graph.symbols import Scalar, Untraceable
from ..._loops.controllers import ControllerLike, ReferenceController, check_sample_time, deployed
from ..._system import System
from ..._system.constraints import finite_sides
from ..._system.parameters import MemberDynamics
from ..._utils import Array
from ...runtime._context import linear_law, self_contained_law
from ...runtime._controller import Controller, FittedModel, deployment_of
from ...runtime._filter.steps import with_safety_filter
from ...runtime._law import Law
from ...runtime._output_stage import OutputStage
from .faces import read_faces
from .loop import TracedModel
from .specialization import for_system
from .stepping import choose_flow
from .time_domain import CONTINUOUS, DISCRETE


def read_model(system: System) -> TracedModel:
    plant, timing, m = system.unsampled, system.timing, system.n_controls
    period = timing.model_sample_time
    if system.parameters is not None:
        raise ValueError(
            "problem is a family with parameters, and a proof covers a single closed loop. Certify "
            "problem.at(p), with the family's law if you like, or check the family with evaluate."
        )
    is_sampled_ode = timing.sample_time != period
    faces, is_face = read_faces(system)
    layout = system.layout
    n, width = layout.n_plant_states, layout.size_of_w

    def on_plant(row: Array) -> tuple[Array, Array]:
        U, Z = row[None, :m], row[None, m:]
        return Z[:, layout.x], U if is_sampled_ode else layout.input_of_age(
            Z, U, timing.first_input_age
        )

    def rate(row: Array) -> list[Scalar]:
        X, U = on_plant(row)
        if (program := plant.dynamics.program) is None:
            raise Untraceable("its model has no expression graph.")
        rates = program.substitute([*U[0], *X[0]])
        if period is None:
            return rates
        previous = row[m:][layout.previous]
        later = layout.next_previous(previous, row[:m])
        return [period * entry for entry in rates] + [a - b for a, b in zip(later, previous)]

    def constraints(row: Array) -> list[Scalar]:
        assert plant.constraints is not None
        (X, U), declared = on_plant(row), plant.constraints
        wrapped = plant.set_point.state + plant.set_point.offset(X)[0]
        x = [wrapped[i] if i in plant.set_point.periodic else X[0, i] for i in range(n)]
        excesses = [
            sign * (x[i] - limit) for i, sign, limit in zip(*finite_sides(declared.state_bounds))
        ]
        values = excesses + ([] if declared.function is None else list(declared.function(X, U)[0]))
        return [value for value, is_left_out in zip(values, is_face) if not is_left_out]

    try:
        of_rate = Program.record(rate, width)
        of_constraints = None if is_face.all() else Program.record(constraints, width)
        return TracedModel(
            rate=of_rate,
            constraints=of_constraints,
            flow=choose_flow(system, of_rate, of_constraints) if is_sampled_ode else None,
            faces=faces,
            time_domain=CONTINUOUS if timing.sample_time is None else DISCRETE,
            set_point=system.set_point,
            domain=plant.domain,
            limits=OutputStage.of(system).as_graph(),
        )
    except Untraceable as reason:
        raise ValueError(
            "problem must be traced, since the proof works on its expression graph: "
            f"{system.source.why_untraced or reason} Use evaluate to check any model by "
            "simulation."
        ) from None


def read_controller(system: System, controller: ControllerLike) -> Controller:
    """Return the controller as a stored law that reads nothing but the problem's state."""
    given = deployed(system, controller)
    check_sample_time(system, given)
    if given is None:
        return Controller(linear_law(system, 0 * system.lqr.nominal.gain), None)
    dynamics = system.unsampled.dynamics
    p = dynamics.p if isinstance(dynamics, MemberDynamics) else None
    return Controller(for_system(_stored(given, p), system, p), None)


def law_of(controller: ControllerLike, model: TracedModel) -> Law:
    law, n, m = _stored(controller), len(model.domain.low), len(model.set_point.control)
    n_previous = len(model.set_point.state) - n
    if law.parameters is not None or law.computed_inputs:
        raise ValueError(
            f"controller must depend on the state alone; it reads {', '.join(law.input_shapes)}."
        )
    sizes = law.n_states, law.layout.n_previous, law.n_controls
    if sizes != (n, n_previous, m):
        raise ValueError(
            f"controller maps {sizes[0]} states and {sizes[1]} previous inputs to {sizes[2]} "
            f"inputs, but problem has {n}, {n_previous} and {m}. Pass the problem it was made for."
        )
    return law


def _stored(controller: ControllerLike, p: Array | None = None) -> Law:
    is_reference = isinstance(controller, ReferenceController)
    feedback = controller.__sdreml_feedback__() if is_reference else None  # type: ignore[union-attr]
    if feedback is not None and feedback.unfiltered.is_lqr:
        own = feedback.system
        row = own.equilibrium_row
        if own.parameters is not None and p is not None and len(p) == own.n_parameters:
            row = np.concatenate([own.set_point.state, p])
        law = linear_law(own, own.lqr.at(row)[1])
        law = law if feedback.unfiltered is feedback else with_safety_filter(law, own)
        return self_contained_law(law, own)
    if not isinstance(controller, Controller | FittedModel):
        raise TypeError(
            "controller must be a fitted model, a Controller, lqr_controller(problem) or "
            f"None, since the proof needs a stored law; got {type(controller).__name__}. Fit a "
            "FeedbackRegressor to it, and certify that."
        )
    law, system = deployment_of(controller)
    return law if system is None else self_contained_law(law, system)
