"""A problem as data: enough to rebuild it, or else to recognise it."""

from .._system import Fingerprint, System
from .._system.identity import is_constant
from ..problems._catalogue.built_in import BUILT_IN
from ..problems._problem import ControlProblem, problem_of, system_of
from ..problems._reading.sampling import sampled
from .law_record import read_box
from .migrations import Record


def describe_problem(system: System) -> Record:
    fingerprint, system = Fingerprint.of(system), system.unsampled
    recipe = system.source.recipe
    return {
        "name": system.source.name,
        "built_in": recipe and {"name": recipe.name, "arguments": recipe.arguments},
        "constant": is_constant(system),
        "domain": system.domain.sides,
        "equilibrium": fingerprint.equilibrium,
        "control_bounds": fingerprint.control_bounds,
        "periodic": fingerprint.periodic,
        "parameters": fingerprint.parameters,
        "state_bounds": fingerprint.state_bounds,
        "sampling": fingerprint.sampling,
        "states": fingerprint.states,
        "values": fingerprint.values,
    }


def rebuild_problem(record: Record) -> ControlProblem | None:
    """Return the problem, or None if it is defined by Python callables."""
    if (problem := _rebuild_model(record)) is None:
        return None
    if record["sampling"] is not None:
        options = dict(record["sampling"])
        model_sample_time = options["sample_time"] if options.pop("is_map") else None
        problem = problem_of(sampled(system_of(problem), model_sample_time, **options))
    if record["built_in"]:
        check_same_problem(record, problem)
    return problem


def _rebuild_model(record: Record) -> ControlProblem | None:
    n = _checked_size(record)
    if record["built_in"]:
        arguments = record["built_in"]["arguments"]
        if any(size > n for name, size in arguments.items() if name.startswith("n_")):
            raise ValueError(f"the problem declares an absurd size for its {n} states")
        # Older files store the limits as the user passed them, in lists that can be ambiguous.
        arguments = arguments | {"control_bounds": record["control_bounds"]}
        return BUILT_IN[record["built_in"]["name"]](**arguments)
    if record["constant"]:
        A, B, Q, R = (record["values"][name][0] for name in "ABQR")
        options = {
            key: record[key] for key in ("equilibrium", "control_bounds", "state_bounds", "name")
        }
        N = record["values"]["N"][0] if "N" in record["values"] else None
        return ControlProblem(A, B, Q, R, record["domain"], N=N, **options)
    return None


def _checked_size(record: Record) -> int:
    """Check the type and shape of every field, and return the number of states."""
    n, m = (len(part) for part in record["equilibrium"])
    read_box(record["domain"], "the states", n)
    if record["control_bounds"] is not None:
        read_box(record["control_bounds"], "the inputs", m)
    if record["state_bounds"] is not None:
        read_box(record["state_bounds"], "the states", n)
    k = 0 if record["parameters"] is None else len(read_box(record["parameters"], "p")[0])
    values, states = record["values"], record["states"]
    if not all(
        part.dtype.kind == "f" for part in (states, *record["equilibrium"], *values.values())
    ):
        raise ValueError("the problem holds arrays that are not of floats")
    matrices = {"A": (n, n), "B": (n, m), "Q": (n, n), "R": (m, m), "N": (n, m)}
    shapes = {**matrices, "ue": (m, 1), "cost": (1, 1), "economic cost": (1, 1)}
    for name, n_columns in {"constraints": 1, "soft": 3}.items():
        if name in values:
            shapes[name] = (values[name].shape[1], n_columns)
    needed = {"rate"} if "economic cost" in values else set("ABQR")
    fits = needed <= set(values) and states.shape[1:] == (n + k,) and 0 < len(states) <= 64
    fits &= all(part.ndim == 1 for part in record["equilibrium"])
    for name, value in values.items():
        fits &= value.shape[1:] == shapes.get(name, (n, 1)) and len(value) in (1, len(states))
    if not fits:
        found = {name: value.shape for name, value in values.items()}
        raise ValueError(f"the problem's matrices have the shapes {found}")
    if not all(type(angle) is int and 0 <= angle < n for angle in record["periodic"]):
        raise ValueError("the problem's angles are malformed")
    return n


def check_same_problem(record: Record, problem: ControlProblem) -> None:
    fields = {name: record[name] for name in Fingerprint._fields}
    Fingerprint(**fields).check(system_of(problem))
