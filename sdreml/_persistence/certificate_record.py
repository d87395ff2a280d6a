"""A certificate as data: the model's graphs, the law, and the Lyapunov function."""

from typing import Any

import numpy as np

from .._graph.program import Program
from .._system import Box, SetPoint, System
from .._utils import Array
from ..proof._certificate import Certificate, Evidence, evidence_of
from ..proof._trusted.faces import Faces
from ..proof._trusted.flow import SMOOTH_ORDER, HeldStep, SampledFlow
from ..proof._trusted.loop import TracedModel
from ..proof._trusted.lyapunov import Lyapunov
from ..proof._trusted.reading import law_of
from ..proof._trusted.stepping import MAX_STEPS
from ..proof._trusted.time_domain import CONTINUOUS, DISCRETE
from ..runtime._controller import Controller
from ..runtime._law import GRAPH_FIELDS, Law
from .law_record import describe_law, read_box
from .migrations import Record
from .problem_record import describe_problem


def describe_certificate(certificate: Certificate) -> Record:
    evidence = evidence_of(certificate)
    model, lyapunov, problem = evidence.model, evidence.lyapunov, evidence.problem
    graphs = {"rate": model.rate, "limits": model.limits, "constraints": model.constraints}
    record = {
        **{
            key: graph and {name: getattr(graph, name) for name in GRAPH_FIELDS}
            for key, graph in graphs.items()
        },
        "is_map": model.time_domain == DISCRETE,
        "flow": model.flow
        and {"steps": [tuple(step) for step in model.flow.steps], "order": model.flow.order},
        "faces": model.faces and vars(model.faces),
        "state": model.set_point.state,
        "angles": model.set_point.periodic,
        "whitening": lyapunov.whitening,
        "layers": lyapunov.layers,
        "box": lyapunov.box.sides,
        "radius": float(lyapunov.radius),
        "level": float(certificate.level),
        "counterexample": certificate.counterexample,
        "obstacle": evidence.obstacle,
        "simulated_share": float(evidence.simulated_fraction),
        "n_boxes": int(evidence.n_boxes),
    }
    return {
        "law": describe_law(law_of(certificate.controller, model)),
        "problem": describe_problem(problem) if isinstance(problem, System) else problem,
        "estimator": None,
        "certificate": record,
    }


def rebuild_certificate(content: Record, law: Law | None) -> Certificate:
    record, problem = {"flow": None, "faces": None} | content["certificate"], content["problem"]
    if law is None:
        raise ValueError("the certificate has no law")
    n, m = law.layout.n_states, law.n_controls
    kinds = {
        "is_map": bool,
        "radius": float,
        "level": float,
        "obstacle": str,
        "simulated_share": float,
        "n_boxes": int,
    }
    if (
        not all(type(record[name]) is kind for name, kind in kinds.items())
        or not record["radius"] >= 0
    ):
        raise ValueError("the certificate has a field of the wrong type")
    if not all(type(angle) is int and 0 <= angle < law.n_states for angle in record["angles"]):
        raise ValueError("the certificate's angles are malformed")
    rate = _graph(record["rate"], m + n, law.n_states if record["flow"] else n)
    constraints = None if record["constraints"] is None else _graph(record["constraints"], m + n)
    model = TracedModel(
        rate=rate,
        constraints=constraints,
        flow=None if record["flow"] is None else _flow(record, rate, constraints, law),
        faces=None if record["faces"] is None else _faces(record, law),
        time_domain=DISCRETE if record["is_map"] else CONTINUOUS,
        set_point=SetPoint(
            _array(record["state"], n),
            _array(problem["equilibrium"][1], m),
            tuple(record["angles"]),
        ),
        domain=Box(*read_box(problem["domain"], "the states", law.n_states)),
        limits=_graph(record["limits"], m + n, m),
    )
    sizes = [n, *(len(bias) for _, bias in record["layers"])]
    if record["layers"] and sizes[-1] != 1:
        raise ValueError("the Lyapunov function has more than one output")
    layers = tuple(
        (_array(weight, rows, columns), _array(bias, rows))
        for (weight, bias), columns, rows in zip(record["layers"], sizes, sizes[1:])
    )
    box = Box(*read_box(record["box"], "the search", n))
    if not ((box.low < 0) & (box.high > 0) & np.isfinite(box.scale)).all():
        raise ValueError("the box of the search does not contain the set-point")
    lyapunov = Lyapunov(_array(record["whitening"], n, n), layers, box, record["radius"])
    _array(lyapunov.inverse[0], n, n)
    controller, point = Controller(law, None), record["counterexample"]
    law_of(controller, model)
    evidence = Evidence(
        model,
        lyapunov,
        problem,
        problem["name"],
        record["obstacle"],
        record["simulated_share"],
        record["n_boxes"],
    )
    return Certificate(
        record["level"], controller, None if point is None else _array(point, n), _evidence=evidence
    )


def _flow(record: Record, rate: Program, constraints: Program | None, law: Law) -> SampledFlow:
    steps, order = (
        tuple(HeldStep(*step) for step in record["flow"]["steps"]),
        record["flow"]["order"],
    )
    is_sound = record["is_map"] and type(order) is int and order in (1, SMOOTH_ORDER)
    is_sound &= 0 < len(steps) <= 2 * MAX_STEPS and all(
        (type(h), type(age)) == (float, int)
        and 0 < h < np.inf
        and 0 <= age <= law.layout.n_past_inputs
        for h, age in steps
    )
    if not is_sound:
        raise ValueError("the certificate's steps through a sample are malformed")
    return SampledFlow(rate, constraints, steps, order, law.n_controls)


def _faces(record: Record, law: Law) -> Faces:
    offsets, horizon = record["faces"]["offsets"], record["faces"]["horizon"]
    if not (type(horizon) is float and 0 < horizon < np.inf) or (record["is_map"] and horizon != 1):
        raise ValueError("the certificate's limits at the set-point are malformed")
    normals = _array(record["faces"]["normals"], len(offsets), law.n_states)
    return Faces(normals, _array(offsets, len(normals)), horizon)


def _array(value: Any, *shape: int) -> Array:
    if value.shape != shape or value.dtype != np.float64 or not np.isfinite(value).all():
        raise ValueError(f"the certificate has an array that is not finite or not of shape {shape}")
    return value


def _graph(record: Record, n_inputs: int, n_outputs: int | None = None) -> Program:
    program = Program(n_inputs=n_inputs, **record)
    program.check()
    if n_outputs not in (None, len(program.outputs)):
        raise ValueError("a graph of the certificate has the wrong size")
    return program
