"""A problem as data: enough to make it again, or else to recognise it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._utils.linalg import distinct
from .._utils.validation import Array, brief
from ..problems._built_in import BUILT_IN
from ..problems._checks import probe_states
from ..problems._problem import ControlProblem, check_problem


def describe_problem(problem: ControlProblem) -> dict[str, Any]:
    states = np.vstack([problem._state, probe_states(problem.domain, 7)])
    with np.errstate(all="ignore"):
        values = {name: np.array(distinct(term(states))) for name, term in problem._terms.items()}
    return {
        "name": problem.name,
        "built_in": problem._recipe,
        "constant": all(term.constant is not None for term in problem._terms.values()),
        "domain": problem.domain,
        "equilibrium": problem.equilibrium,
        "control_bounds": problem.control_bounds,
        "states": states,
        "values": values,
    }


def rebuild_problem(record: dict[str, Any]) -> ControlProblem | None:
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


def check_same_problem(record: dict[str, Any], problem: ControlProblem) -> None:
    check_problem(problem)
    difference = _first_difference(record, problem)
    if difference:
        raise ValueError(
            f"problem differs from the one that this model was trained on: {difference}. "
            "Pass the original problem, or train the model again."
        )


def _first_difference(record: dict[str, Any], problem: ControlProblem) -> str | None:
    sizes = tuple(len(part) for part in record["equilibrium"])
    if sizes != (problem.n_states, problem.n_controls):
        return f"it has {problem.n_states} states and {problem.n_controls} inputs, not {sizes}"
    unlimited = np.outer([-np.inf, np.inf], np.ones(sizes[1]))
    for name in ("equilibrium", "control_bounds"):
        old, new = (
            np.concatenate(side or unlimited) for side in (record[name], getattr(problem, name))
        )
        if _differs(old, new).any():
            return f"{name} is {brief(new)}, not {brief(old)}"
    for name, term in problem._terms.items():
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
