"""The parts of a model file that need no torch: the law and its problem."""

import os

from .._system import System
from .._utils.files import PathLike
from ..problems._problem import ControlProblem, optional_system_of, system_of
from ..runtime._context import domain_of
from ..runtime._controller import Controller
from ..runtime._law import Law
from ..runtime._output_stage import OutputStage
from .archive import read_archive, reading
from .law_record import rebuild_law
from .migrations import Record
from .problem_record import check_same_problem, rebuild_problem


def load_controller(path: PathLike, problem: ControlProblem | None = None) -> Controller:
    """Read the controller from a file that :func:`save` wrote, without importing torch.

    Parameters
    ----------
    path : str or path-like
    problem : ControlProblem, optional
        Needed when the law reads coefficients that are Python callables. It is checked against
        values stored in the file. If the law was fitted without a problem, this problem's control
        bounds are applied to it.

    Returns
    -------
    Controller

    Raises
    ------
    ValueError
        If the file is truncated, damaged, not a model file or in a newer format, or if `problem` is
        missing or has changed.
    """
    content = read_archive(path)
    with reading(path):
        has_problem = content["problem"] is not None
        law = rebuild_law(content)
    if law is None:
        raise ValueError(
            f"{os.fspath(path)!r} holds a value model but no control law: the model has no "
            "problem, or one in which u cannot be computed from ∇V. Use "
            "sdreml.load(path).to_controller(problem)."
        )
    if problem is not None and not has_problem:
        _apply_bounds(law, system_of(problem))
    else:
        problem = problem_from(content, path, problem, needed=bool(law.computed_inputs))
    with reading(path):
        if problem is None and bool(law.computed_inputs):
            raise ValueError("the law reads coefficients, but there is no problem")
        if problem and (problem.n_states, problem.n_controls) != (law.n_states, law.n_controls):
            raise ValueError("the law and the problem differ in size")
        if (
            problem
            and law.computed_inputs
            and problem.n_parameters != len(law.parameters.low if law.parameters else ())
        ):
            raise ValueError("the law and the problem differ in their parameters")
        if problem and "N" in law.computed_inputs and system_of(problem).coefficients.N is None:
            raise ValueError("the law reads a cross weight that the problem lacks")
    return Controller(law, optional_system_of(problem))


def _apply_bounds(law: Law, system: System) -> None:
    if system.timing.hold is not None:
        raise ValueError(
            "problem is sampled, but the saved law was fitted without a problem. Use "
            "load(path).to_controller(problem)."
        )
    if (system.n_states, system.n_controls) != (law.n_states, law.n_controls):
        raise ValueError(
            f"problem has {system.n_states} states and {system.n_controls} inputs, but the saved "
            f"law has {law.n_states} and {law.n_controls}. Pass the problem it was made for."
        )
    OutputStage.of(system).write(law)
    law.domain = domain_of(system)


def problem_from(
    content: Record, path: PathLike, given: ControlProblem | None, needed: bool
) -> ControlProblem | None:
    """Return `given` after checking it against the file, or else the problem stored in the file."""
    with reading(path):
        record = content["problem"]
        if record is None:
            return None
        stored = rebuild_problem(record)
    if given is not None:
        check_same_problem(record, given)
        return given
    if stored is None and needed:
        raise ValueError(
            f"{os.fspath(path)!r} was trained on a problem defined by Python callables, which a "
            "model file cannot store. Pass that problem again, as problem=."
        )
    return stored
