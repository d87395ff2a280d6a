"""Save and restore estimators, as JSON and arrays. docs/file-format.md has the layout."""

import os
from typing import Any

from .._utils import warn
from .._utils.files import PathLike
from .._utils.wrappers import final_estimator
from ..estimators._base import GradientRegressor, model_of
from ..pipeline import GradientPipeline
from ..pipeline._pipeline import Learner
from ..problems import ControlProblem
from ..runtime._controller import Controller, deployment_of
from .archive import read_archive, reading, write_archive
from .controller_file import problem_from
from .estimator_record import describe_estimator, rebuild_estimator
from .law_record import describe_law, rebuild_law
from .problem_record import describe_problem


def save(model: Learner | Controller, path: PathLike) -> None:
    """Write a fitted model to one file that holds arrays and JSON, and no code.

    A write that fails leaves the old file whole. Callbacks are code, so they are left out, with
    a warning. So are a problem's own callables, which are passed again on loading.

    Parameters
    ----------
    model : fitted regressor, gradient pipeline or Controller
    path : str or path-like
    """
    regressor = final_estimator(model) if isinstance(model, GradientPipeline) else model
    content: dict[str, Any] = {"law": None, "problem": None, "estimator": None}
    has_law, system = True, None
    if isinstance(regressor, GradientRegressor):
        learned = model_of(regressor)
        has_formula = learned.system is not None and not learned.system.why_no_gradient_control
        has_law = has_formula or not learned.target.control_needs_gradient
        system = learned.system
        content["estimator"] = describe_estimator(model)
        if regressor.callbacks:
            warn("callbacks are code, which a model file cannot hold. Set them again after load.")
    elif not isinstance(model, Controller):
        raise TypeError(
            "model must be a fitted sdreml regressor, a pipeline from make_gradient_pipeline or "
            f"a Controller; got {type(model).__name__}."
        )
    if has_law:
        law, system = deployment_of(model)
        content["law"] = describe_law(law)
    content["problem"] = None if system is None else describe_problem(system)
    write_archive(path, content)


def load(path: PathLike, problem: ControlProblem | None = None) -> Learner:
    """Restore the estimator that :func:`save` wrote, with its parameters and predictions.

    Parameters
    ----------
    path : str or path-like
    problem : ControlProblem, optional
        Needed if the model's problem is made of the user's callables. It is checked against
        values stored in the file.

    Returns
    -------
    regressor or gradient pipeline

    Raises
    ------
    ValueError
        If the file is cut, damaged, foreign or newer, or `problem` is missing or has changed.
    """
    content = read_archive(path)
    with reading(path):
        record, has_problem = content["estimator"], content["problem"] is not None
        rebuild_law(content)
    if record is None:
        raise ValueError(f"{os.fspath(path)!r} holds only a controller. Use load_controller.")
    if problem is not None and not has_problem:
        raise ValueError(
            f"{os.fspath(path)!r} was fitted without a problem, so load takes none. "
            "For its control law, use load(path).to_controller(problem)."
        )
    problem = problem_from(content, path, problem, needed=True)
    with reading(path):
        return rebuild_estimator(record, problem)
