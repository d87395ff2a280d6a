"""The content of a file that holds a fitted model, or a controller."""

from typing import Any

from .._system.gradient_control import why_no_gradient_control
from .._utils import warn
from .._utils.wrappers import final_estimator
from ..estimators._base import GradientRegressor, model_of
from ..pipeline import GradientPipeline
from ..pipeline._pipeline import Learner
from ..runtime._controller import Controller, deployment_of
from .estimator_record import describe_estimator
from .law_record import describe_law
from .migrations import Record
from .problem_record import describe_problem


def describe_fitted(model: Learner | Controller) -> Record:
    regressor = final_estimator(model) if isinstance(model, GradientPipeline) else model
    content: dict[str, Any] = {"law": None, "problem": None, "estimator": None, "certificate": None}
    has_law, system = True, None
    if isinstance(regressor, GradientRegressor):
        learned = model_of(regressor)
        has_formula = learned.system is not None and not why_no_gradient_control(learned.system)
        has_law = has_formula or not learned.target.control_needs_gradient
        system = learned.system
        content["estimator"] = describe_estimator(model)
        if regressor.callbacks:
            warn("callbacks are code, which a model file cannot store. Set them again after load.")
    elif not isinstance(model, Controller):
        raise TypeError(
            "model must be a fitted sdreml regressor, a pipeline from make_gradient_pipeline, "
            f"a Controller or a Certificate; got {type(model).__name__}."
        )
    if has_law:
        law, system = deployment_of(model)
        content["law"] = describe_law(law)
    content["problem"] = None if system is None else describe_problem(system)
    return content
