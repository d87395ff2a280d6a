"""A problem as data: enough to make it again, or else to recognise it."""

from .._system import Fingerprint, System
from ..problems._catalogue.built_in import BUILT_IN
from ..problems._problem import ControlProblem, system_of
from .migrations import Record


def describe_problem(system: System) -> Record:
    fingerprint = Fingerprint.of(system)
    recipe = system.recipe
    return {
        "name": system.name,
        "built_in": recipe and {"name": recipe.name, "arguments": recipe.arguments},
        "constant": system.is_constant,
        "domain": system.domain.sides,
        "equilibrium": fingerprint.equilibrium,
        "control_bounds": fingerprint.control_bounds,
        "periodic": fingerprint.periodic,
        "parameters": fingerprint.parameters,
        "states": fingerprint.states,
        "values": fingerprint.values,
    }


def rebuild_problem(record: Record) -> ControlProblem | None:
    """Return the problem, or None if it is made of the user's callables."""
    n, m = (len(part) for part in record["equilibrium"])
    width = n + (len(record["parameters"][0]) if record["parameters"] else 0)
    shapes = [record["values"][name].shape[1:] for name in "ABQR"]
    if shapes != [(n, n), (n, m), (n, n), (m, m)] or record["states"].shape[1:] != (width,):
        raise ValueError(f"the problem's matrices have the shapes {shapes}")
    if not all(array.size for array in (record["states"], *record["values"].values())):
        raise ValueError("the problem's values are missing")
    if record["built_in"]:
        arguments = record["built_in"]["arguments"]
        if any(size > n for name, size in arguments.items() if name.startswith("n_")):
            raise ValueError(f"the problem declares an absurd size for its {n} states")
        problem = BUILT_IN[record["built_in"]["name"]](**arguments)
        check_same_problem(record, problem)
        return problem
    if record["constant"]:
        A, B, Q, R = (record["values"][name][0] for name in "ABQR")
        options = {key: record[key] for key in ("equilibrium", "control_bounds", "name")}
        N = record["values"]["N"][0] if "N" in record["values"] else None
        return ControlProblem(A, B, Q, R, record["domain"], N=N, **options)
    return None


def check_same_problem(record: Record, problem: ControlProblem) -> None:
    fields = {name: record[name] for name in Fingerprint._fields}
    Fingerprint(**fields).check(system_of(problem))
