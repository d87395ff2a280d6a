"""Convert a problem and a controller to the graphs that a proof needs, or raise with the reason."""

from ..._graph.program import Program
from ..._graph.symbols import Scalar, Untraceable
from ..._loops.controllers import ControllerLike, ReferenceController, check_sample_time, deployed
from ..._system import System
from ..._system.constraints import finite_sides
from ..._utils import Array
from ...runtime._context import linear_law, self_contained_law
from ...runtime._controller import Controller, FittedModel, deployment_of
from ...runtime._law import Law
from ...runtime._output_stage import OutputStage
from .loop import TracedModel
from .time_domain import CONTINUOUS, DISCRETE


def read_model(system: System) -> TracedModel:
    plant, timing, m = system.unsampled, system.timing, system.n_controls
    period = timing.model_sample_time
    if system.parameters is not None:
        raise ValueError(
            "problem is a family with parameters, and a proof covers a single closed loop. Certify "
            "problem.at(p) with a law for that problem, or check the family with evaluate."
        )
    if timing.sample_time != period:
        raise ValueError(
            "problem is a sampled ODE, and certify cannot bound the trajectory between samples. "
            "Certify the continuous-time problem, or pass a discrete-time model to from_map."
        )
    layout = system.layout
    n, width = layout.n_plant_states, layout.size_of_w

    def on_plant(row: Array) -> tuple[Array, Array]:
        U, Z = row[None, :m], row[None, m:]
        return Z[:, layout.x], layout.input_of_age(Z, U, timing.first_input_age)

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
        return excesses + ([] if declared.function is None else list(declared.function(X, U)[0]))

    try:
        return TracedModel(
            rate=Program.record(rate, width),
            constraints=None if plant.constraints is None else Program.record(constraints, width),
            time_domain=CONTINUOUS if period is None else DISCRETE,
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
    """Return the controller as a stored law that reads nothing but the state."""
    given = deployed(system, controller)
    check_sample_time(system, given)
    return Controller(
        linear_law(system, 0 * system.lqr.nominal.gain) if given is None else _stored(given), None
    )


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


def _stored(controller: ControllerLike) -> Law:
    is_reference = isinstance(controller, ReferenceController)
    feedback = controller.__sdreml_feedback__() if is_reference else None  # type: ignore[union-attr]
    if feedback is not None and feedback.is_lqr:
        return linear_law(feedback.system, feedback.system.lqr.nominal.gain)
    if not isinstance(controller, Controller | FittedModel):
        raise TypeError(
            "controller must be a fitted model, a Controller, lqr_controller(problem) or "
            f"None, since the proof needs a stored law; got {type(controller).__name__}. Fit a "
            "FeedbackRegressor to it, and certify that."
        )
    law, system = deployment_of(controller)
    return law if system is None else self_contained_law(law, system)
