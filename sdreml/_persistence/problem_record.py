"""A problem as data: enough to make it again, or else to recognise it."""

from __future__ import annotations

import numpy as np

from .._utils.linalg import distinct
from .._utils.validation import Array, brief
from ..problems._built_in import BUILT_IN
from ..problems._problem import ControlProblem, system_of
from ..problems._system import System
from .migrations import Record

# States besides the equilibrium at which a problem's values are kept, to recognise it by.
_N_PROBES = 7


def describe_problem(system: System) -> Record:
    states = np.vstack([system.set_point.state, system.domain.probes(_N_PROBES)])
    with np.errstate(all="ignore"):
        values = {term.name: np.array(distinct(term(states))) for term in system.coefficients}
    recipe = system.recipe
    return {
        "name": system.name,
        "built_in": recipe and {"name": recipe.name, "arguments": recipe.arguments},
        "constant": not system.coefficients.varying,
        "domain": system.domain.sides,
        "equilibrium": (system.set_point.state, system.set_point.control),
        "control_bounds": system.control_bounds,
        "states": states,
        "values": values,
    }


def rebuild_problem(record: Record) -> ControlProblem | None:
    """Return the problem, or None if it is made of the user's callables."""
    n, m = (len(part) for part in record["equilibrium"])
    shapes = [record["values"][name].shape[1:] for name in "ABQR"]
    if shapes != [(n, n), (n, m), (n, n), (m, m)] or record["states"].shape[1:] != (n,):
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
        return ControlProblem(A, B, Q, R, record["domain"], **options)
    return None


def check_same_problem(record: Record, problem: ControlProblem) -> None:
    difference = _first_difference(record, system_of(problem))
    if difference:
        raise ValueError(
            f"problem differs from the one that this model was trained on: {difference}. "
            "Pass the original problem, or train the model again."
        )


def _first_difference(record: Record, system: System) -> str | None:
    sizes = tuple(len(part) for part in record["equilibrium"])
    if sizes != (system.n_states, system.n_controls):
        return f"it has {system.n_states} states and {system.n_controls} inputs, not {sizes}"
    unlimited = np.outer([-np.inf, np.inf], np.ones(sizes[1]))
    pairs = {
        "equilibrium": (system.set_point.state, system.set_point.control),
        "control_bounds": system.control_bounds,
    }
    for name, pair in pairs.items():
        old, new = (np.concatenate(sides or unlimited) for sides in (record[name], pair))
        if _differs(old, new).any():
            return f"{name} is {brief(new)}, not {brief(old)}"
    for term in system.coefficients:
        name = term.name
        with np.errstate(all="ignore"):
            old, new = np.broadcast_arrays(record["values"][name], term(record["states"]))
        for state, i, j in np.argwhere(_differs(old, new))[:1]:
            where = f"{name}[{i}, {j}] at x = {brief(record['states'][state])}"
            return f"{where} is {new[state, i, j]:.9g}, not {old[state, i, j]:.9g}"
    return None


def _differs(old: Array, new: Array) -> Array:
    """Allow for another machine's rounding, which finite differences magnify."""
    size = np.abs(old[np.isfinite(old)]).max(initial=0)
    return ~np.isclose(new, old, rtol=1e-7, atol=1e-9 * size, equal_nan=True)
