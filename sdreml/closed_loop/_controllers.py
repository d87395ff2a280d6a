"""The LQR and SDRE laws, and one interface to any controller that a user brings."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils.linalg import central_slopes
from .._utils.validation import Array, as_real, as_rows
from ..problems._problem import ControlProblem, check_problem
from ..runtime import Controller
from ..sdre._stack import _solve_all, _state_report

# Wide enough for a controller that rounds to float32.
STEP = 2.0**-12


class Feedback:
    """A law on stacks of states, within the problem's control bounds."""

    _is_cheap_to_linearize = True

    def __init__(self, problem: ControlProblem) -> None:
        self._problem = problem

    def __call__(self, x: ArrayLike) -> Array:
        X, single = as_rows(x, self._problem.n_states, "x")
        U = self._control(X)
        return U[0] if single else U

    def _control(self, X: Array) -> Array:
        raise NotImplementedError

    def _try(self, X: Array) -> Array:
        """Return the control, with NaN in the rows where the law fails."""
        try:
            return self._control(X)
        except Exception:  # a controller may fail in any way; the caller counts the loop as lost
            if len(X) == 1:
                return np.full((1, self._problem.n_controls), np.nan)
            return np.concatenate([self._try(half) for half in np.array_split(X, 2)])

    def _linearize(self, X: Array) -> tuple[Array, Array]:
        """Return the control and a Jacobian (N, m, n) good enough for an implicit integrator."""
        return self._try(X), central_slopes(self._try, X, STEP * self._problem._scale)


class LinearFeedback(Feedback):
    def __init__(self, problem: ControlProblem, gain: Array) -> None:
        super().__init__(problem)
        self._gain = gain

    def _control(self, X: Array) -> Array:
        problem = self._problem
        return problem._clip(problem._control - (X - problem._state) @ self._gain.T)


class SDREFeedback(Feedback):
    def _control(self, X: Array) -> Array:
        parts, failures = _solve_all(self._problem, X, ["control"], n_jobs=1)
        if failures:
            raise _state_report(failures, X, "keep the loop away from them")
        return self._problem._clip(parts["control"])

    def _try(self, X: Array) -> Array:
        return self._linearize(X)[0]

    def _linearize(self, X: Array) -> tuple[Array, Array]:
        # The frozen derivative comes free, where differences would cost 2n solves.
        parts, _ = _solve_all(self._problem, X, ["control", "jacobian"], n_jobs=1)
        U = self._problem._clip(parts["control"])
        return U, parts["jacobian"] * (parts["control"] == U)[..., None]


class _UserFeedback(Feedback):
    def __init__(self, problem: ControlProblem, law: Callable[[Array], Any], stacks: bool) -> None:
        super().__init__(problem)
        self._law, self._stacks = law, stacks
        # Differences take 2n calls, where a step of the integrator takes four.
        self._is_cheap_to_linearize = problem.n_states <= 8

    def _control(self, X: Array) -> Array:
        m = self._problem.n_controls
        if self._stacks and len(X) > 1:
            return self._problem._clip(self._shaped(self._law(X.copy()), (len(X), m)))
        stack = self._stacks and not isinstance(self._law, Controller)
        rows = [self._shaped(self._law(x[None] if stack else x), (m,)) for x in X.copy()]
        return self._problem._clip(np.reshape(rows, (len(X), m)))

    @staticmethod
    def _shaped(value: Any, shape: tuple[int, ...]) -> Array:
        U = as_real(value, "The controller's output")
        if np.squeeze(U).shape != np.squeeze(np.empty(shape)).shape:
            raise ValueError(f"controller must return shape {shape}; got {U.shape}.")
        # Clipping must not pass an infinite output off as a saturated one.
        return np.where(np.isfinite(U), U, np.nan).reshape(shape)


def lqr_controller(problem: ControlProblem) -> Callable[[ArrayLike], Array]:
    """Return the linear law ``u = uₑ − K(xₑ)(x − xₑ)``, clipped to the control bounds.

    It maps one state (n,) to (m,), and a stack (N, n) to (N, m).
    """
    check_problem(problem)
    return LinearFeedback(problem, problem._lqr_gain)


def sdre_controller(problem: ControlProblem) -> Callable[[ArrayLike], Array]:
    """Return the law ``u = uₑ − K(x)(x − xₑ)``, clipped to the control bounds.

    It maps one state (n,) to (m,), and a stack (N, n) to (N, m). Each state costs a Riccati
    solve, and one that has no stabilising solution raises :class:`RiccatiError`.
    """
    check_problem(problem)
    return SDREFeedback(problem)


def as_feedback(problem: ControlProblem, controller: Any, vectorized: bool = False) -> Feedback:
    """Accept a callable, a fitted estimator or pipeline, or None for the constant input uₑ."""
    if controller is None:
        return LinearFeedback(problem, np.zeros((problem.n_controls, problem.n_states)))
    if isinstance(controller, Feedback) and controller._problem is problem:
        return controller
    controller = getattr(controller, "best_estimator_", controller)
    if hasattr(controller, "to_controller"):
        controller = controller.to_controller(problem)
    if not callable(controller):
        raise TypeError(
            "controller must be a callable u = controller(x), a fitted sdreml regressor or "
            f"gradient pipeline, or None; got {type(controller).__name__}. Build pipelines with "
            "make_gradient_pipeline, and from a study pass its best_estimator."
        )
    known = controller._problem if isinstance(controller, Feedback) else controller
    is_ours = isinstance(known, Controller | ControlProblem)
    if is_ours and (known.n_states, known.n_controls) != (problem.n_states, problem.n_controls):
        raise ValueError(
            f"controller maps {known.n_states} states to {known.n_controls} inputs, but problem "
            f"has {problem.n_states} and {problem.n_controls}. Pass the problem it was made for."
        )
    return _UserFeedback(problem, controller, vectorized or is_ours)


def loop_jacobian(problem: ControlProblem, X: Array, U: Array, slopes: Array) -> Array:
    """Return ∂ẋ/∂x of the closed loop, (N, n, n), given the control's Jacobian."""
    held = np.tile(U.repeat(problem.n_states, axis=0), (2, 1))
    plant = central_slopes(lambda Y: problem._rates(Y, held), X, 2.0**-17 * problem._scale)
    return plant + problem._terms["B"](X) @ slopes
