"""The LQR and SDRE laws, and one interface to any controller that a user brings."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._system import OtherProblemError, System, read_arguments
from .._system.gradient_control import warn_if_not_affine
from .._system.layout import RowLayout
from .._utils import Array
from .._utils.times import is_same_time
from .._utils.validation import check_flag
from .._utils.wrappers import best_of
from ..problems._problem import ControlProblem, problem_of, system_of
from ..runtime import Controller, ControllerStatus
from ..runtime._context import linear_law
from ..runtime._controller import FittedModel, deployment_of
from ..runtime._filter.steps import warn_if_left_out, with_safety_filter
from ..runtime._status import as_status
from .feedback import (
    CallableFeedback,
    DeployedFeedback,
    Feedback,
    FilteredFeedback,
    LinearFeedback,
    SDREFeedback,
    StackedFeedback,
)

#: What a user may pass as a controller. None holds the input at uₑ.
ControllerLike: TypeAlias = FittedModel | Callable[..., ArrayLike] | None
Guesses: TypeAlias = ControllerLike | Sequence[ControllerLike]


class ReferenceController:
    """The LQR or the SDRE law, as a callable that validates its arguments."""

    def __init__(self, feedback: Feedback) -> None:
        self._feedback = feedback

    @property
    def n_parameters(self) -> int:
        return self._feedback.system.n_parameters

    @property
    def sample_time(self) -> float | None:
        return self._feedback.system.timing.sample_time

    @property
    def preview(self) -> int:
        return self._feedback.system.layout.n_preview

    @property
    def reads_previous(self) -> bool:
        return self._feedback.system.layout.n_previous > 0

    def __call__(
        self, x: ArrayLike, p: ArrayLike | None = None, previous: ArrayLike | None = None
    ) -> Array:
        system = self._feedback.system
        system.source.check_usable()
        X, single = read_arguments(x, p, previous, system.layout, system.parameters)
        U = self._feedback.control(X)
        return U[0] if single else U

    def __sdreml_feedback__(self) -> Feedback:
        return self._feedback


class _FilteredReference(ReferenceController):
    def __init__(self, feedback: FilteredFeedback) -> None:
        super().__init__(feedback)
        self._filtered = feedback

    def status(
        self, x: ArrayLike, p: ArrayLike | None = None, previous: ArrayLike | None = None
    ) -> ControllerStatus | Array:
        """Return the flags, as :meth:`Controller.status` does."""
        system = self._filtered.system
        X, single = read_arguments(x, p, previous, system.layout, system.parameters)
        return as_status(self._filtered.with_flags(X)[:, -1], single)


def lqr_controller(problem: ControlProblem, *, safety_filter: bool = False) -> Callable[..., Array]:
    """Return the LQR law ``u = uₑ − K(xₑ)(x − xₑ)``, clipped to the control bounds.

    It maps one state (n,) to (m,), and a stack (N, n) to (N, m). For a family it also takes the
    parameters p, and uses the gain for that p. For a sampled problem it is the discrete-time LQR.
    With a delay, a rate limit or a weight on input changes, it also takes the previous input as
    ``previous``. With preview, p is a window, and the law is the linear-quadratic preview
    controller: LQR plus a feedforward of the changes of p to come.

    With ``safety_filter=True``, a filter then changes u as little as it can, so that the
    constraints hold over a short look-ahead. The result has a method ``status``. Unless the problem
    is a family, it is a :class:`Controller`, which can be saved and exported.

    See Also
    --------
    sdre_controller : The law that solves a Riccati equation at each state.

    References
    ----------
    The python-control manual, ``control.lqr`` and ``control.dlqr``: the same cost and sign.

    Examples
    --------
    >>> from sdreml import ControlProblem, lqr_controller
    >>> problem = ControlProblem.from_ode(lambda x, u: [x[1], u[0]], Q=1, R=1, domain=(-2, 2))
    >>> lqr_controller(problem)([0.0, 1.0]).round(3)  # the gain is (1, √3)
    array([-1.732])
    """
    system = system_of(problem)
    if not check_flag(safety_filter, "safety_filter"):
        return ReferenceController(LinearFeedback(system))
    warn_if_left_out(system)
    if system.parameters is not None:
        return _FilteredReference(FilteredFeedback(LinearFeedback(system)))
    return Controller(
        with_safety_filter(linear_law(system, system.lqr.nominal.gain), system), system
    )


def sdre_controller(problem: ControlProblem) -> Callable[..., Array]:
    """Return the SDRE law ``u = uₑ − K(x)(x − xₑ)``, clipped to the control bounds.

    It maps one state (n,) to (m,), and a stack (N, n) to (N, m). It solves the state-dependent
    Riccati equation at each state, and raises :class:`RiccatiError` where that has no stabilising
    solution.
    """
    system = system_of(problem)
    system.require_sdre()
    warn_if_not_affine(system)
    return ReferenceController(SDREFeedback(system))


def as_feedback(
    system: System,
    controller: ControllerLike,
    vectorized: bool = False,
    layout: RowLayout | None = None,
) -> Feedback:
    """Accept a callable, a fitted estimator or pipeline, or None for the constant input uₑ.

    `layout` is the one that a user's function was written for, if that is not the system's.
    """
    if controller is None:
        return LinearFeedback(system, np.zeros((system.n_controls, system.n_states)))
    controller = deployed(system, controller)
    if not callable(controller):
        raise TypeError(
            "controller must be a callable u = controller(x), a fitted sdreml regressor or "
            f"gradient pipeline, or None; got {type(controller).__name__}. Build pipelines with "
            "make_gradient_pipeline, and from a study pass its best_estimator."
        )
    if isinstance(controller, ReferenceController):
        feedback = controller.__sdreml_feedback__()
        _check_sizes(feedback.system.unsampled, system.unsampled)
        if feedback.system is system:
            return feedback
        return StackedFeedback(system, controller, feedback.system.layout)
    if isinstance(controller, Controller):
        _check_sizes(controller, system.unsampled)
        return DeployedFeedback(system, controller)
    return (StackedFeedback if vectorized else CallableFeedback)(system, controller, layout)


def layout_of(law: object) -> RowLayout | None:
    """Return the layout of the rows that one of our laws reads; None for a user's function."""
    if isinstance(law, ReferenceController):
        return law.__sdreml_feedback__().system.layout
    return deployment_of(law).law.layout if isinstance(law, Controller) else None


def deployed(system: System, controller: ControllerLike) -> Callable[..., ArrayLike] | None:
    """Return a fitted model's law, and anything else as it is."""
    if not isinstance(model := best_of(controller), FittedModel):
        return model
    try:
        return model.to_controller(problem_of(system))
    except OtherProblemError:
        # A law may be tried on a problem that it was not made for.
        return model.to_controller()


def check_sample_time(system: System, law: object) -> None:
    own, period = getattr(law, "sample_time", None), system.timing.sample_time
    if own is not None and (period is None or not is_same_time(own, period)):
        theirs = "in continuous time" if period is None else f"sampled every {period:g}"
        raise ValueError(
            f"controller was made for sample_time={own:g}, but problem is {theirs}. Pass the "
            "sampled problem that it was made for, or pass sample_time= to run it at a different "
            "sample time."
        )


def _check_sizes(known: Controller | System, system: System) -> None:
    if known.n_parameters not in (0, system.n_parameters):
        raise ValueError(
            f"controller takes {known.n_parameters} parameters, but problem has "
            f"{system.n_parameters}. Pass the family, or lambda x: controller(x, p)."
        )
    if (known.n_states, known.n_controls) != (system.n_states, system.n_controls):
        raise ValueError(
            f"controller maps {known.n_states} states to {known.n_controls} inputs, but problem "
            f"has {system.n_states} states and {system.n_controls} inputs. Pass the problem it was "
            "made for."
        )
