"""Fast, near-optimal feedback laws, learned from values and gradients."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from . import exceptions as exceptions
from . import problems
from ._persistence.any_file import load, save
from ._persistence.controller_file import load_controller
from .closed_loop import Evaluation, Trajectory, evaluate, lqr_controller, sdre_controller, simulate
from .datasets import make_allen_cahn, make_cucker_smale, make_dataset
from .exceptions import RiccatiError
from .optimal import OptimalSolution, solve_optimal
from .problems import ControlProblem
from .problems._reading.soft import SoftConstraint
from .proof import Certificate, certify
from .riccati import solve_care
from .runtime import Controller, ControllerStatus, export_c, export_onnx
from .sdre import SDRESolution, solve_sdre

__version__ = "0.4.0"

# These load torch, scikit-learn or Optuna, and so wait for their first use.
_LAZY_NAMES = {
    "FeedbackRegressor": "estimators",
    "ValueFunctionRegressor": "estimators",
    "GradientPipeline": "pipeline",
    "make_gradient_pipeline": "pipeline",
    "LearningResult": "learning",
    "learn_controller": "learning",
    "TuningResult": "tuning",
    "make_objective": "tuning",
    "tune": "tuning",
}
_LAZY_MODULES = ("estimators", "metrics", "pipeline", "plotting", "tuning")

if TYPE_CHECKING:
    from . import estimators as estimators
    from . import metrics as metrics
    from . import plotting as plotting
    from .estimators import FeedbackRegressor, ValueFunctionRegressor
    from .learning import LearningResult, learn_controller
    from .pipeline import GradientPipeline, make_gradient_pipeline
    from .tuning import TuningResult, make_objective, tune
else:

    def __getattr__(name: str) -> object:
        if name in _LAZY_MODULES:
            return _import_module(f".{name}", __name__)
        if name in _LAZY_NAMES:
            return getattr(_import_module(f".{_LAZY_NAMES[name]}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_LAZY_MODULES, "exceptions", "__version__"})


__all__ = [
    "Certificate",
    "ControlProblem",
    "Controller",
    "ControllerStatus",
    "SoftConstraint",
    "Evaluation",
    "FeedbackRegressor",
    "GradientPipeline",
    "LearningResult",
    "OptimalSolution",
    "RiccatiError",
    "SDRESolution",
    "Trajectory",
    "TuningResult",
    "ValueFunctionRegressor",
    "certify",
    "evaluate",
    "export_c",
    "export_onnx",
    "learn_controller",
    "load",
    "load_controller",
    "lqr_controller",
    "make_allen_cahn",
    "make_cucker_smale",
    "make_dataset",
    "make_gradient_pipeline",
    "make_objective",
    "problems",
    "save",
    "sdre_controller",
    "simulate",
    "solve_care",
    "solve_optimal",
    "solve_sdre",
    "tune",
]
