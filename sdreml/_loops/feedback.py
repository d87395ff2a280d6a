"""Feedback laws as the integrators see them: on stacks of states, and within the limits."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from .._system import System
from .._system.layout import RowLayout
from .._system.sampled.preview import preview_gains, window_offsets
from .._utils import Array, as_real, small_matvec
from .._utils.deadline import tick
from .._utils.differences import central_jacobian, forward_jacobian
from ..problems._reading.signatures import Call, Role, read_signature, signature_of
from ..runtime._context import begin_law
from ..runtime._controller import Controller, deployment_of, in_bulk, without_filter
from ..runtime._filter.steps import with_safety_filter
from ..runtime._numpy import NumPyLaw
from ..runtime._output_stage import OutputStage
from ..runtime._status import with_status
from ..sdre._stack import solve_states, state_report

# In half-widths of the domain: wide enough for a controller that rounds to float32.
STEP = 2.0**-12
# Differences take 2n calls of a law, where a step of the integrator takes four.
_MOST_STATES_TO_LINEARIZE_OFTEN = 8
# Beyond this, a Riccati solve takes far longer than the rest of a step.
_MOST_STATES_TO_SOLVE_OFTEN = 8
# Within so many half-widths of the domain, a loop under SDRE is LQR's, and needs no solves.
_AS_LQR = 1e-3
# What float32 may leave of an input, as a fraction of its typical size.
_ROUNDING = 1e-5


class Feedback(ABC):
    """A law from states (N, n) to inputs (N, m). Rows without a window have a constant p."""

    is_lqr = False
    is_cheap_to_linearize = True
    #: Whether a call takes so long that its loops are worth only a rough integration.
    is_slow = False
    #: Whether its Jacobian comes with its inputs, so that explicit steps would gain nothing.
    has_free_jacobian = False
    #: The budget of each of its loops.
    most_steps = 4000

    def __init__(self, system: System) -> None:
        self.system, self.output = system, OutputStage.of(system)

    @abstractmethod
    def request(self, X: Array) -> Array:
        """Return the inputs before the output stage; raise if the law fails at any state."""

    def control(self, X: Array) -> Array:
        """Return the inputs that are applied."""
        return self.output(X, self.request(X))

    @property
    def unfiltered(self) -> "Feedback":
        """The same law without its safety filter; this one if it has none."""
        return self

    def is_filtered(self, X: Array) -> Array:
        """Mark the states at which the safety filter changes the input by more than rounding."""
        change = self.control_or_nan(X) - self.unfiltered.control_or_nan(X)
        return np.asarray((np.abs(change) > _ROUNDING * self.system.scales.input_scale).any(axis=1))

    def control_or_nan(self, X: Array) -> Array:
        """Return the inputs, with NaN in the rows where the law fails."""
        try:
            return self.control(X)
        except Exception:  # a controller may fail in any way; the caller counts the loop as lost
            if len(X) == 1:
                return np.full((1, self.system.n_controls), np.nan)
            return np.concatenate([self.control_or_nan(half) for half in np.array_split(X, 2)])

    def linearize(self, X: Array) -> tuple[Array, Array]:
        """Return the inputs and a Jacobian (N, m, n) good enough for an implicit integrator."""
        step = STEP * self.system.domain.scale
        return self.control_or_nan(X), central_jacobian(self.control_or_nan, X, step)


class LinearFeedback(Feedback):
    """u = uₑ − gain·(x − xₑ). Without a `gain` it is LQR's for each row's p, with any preview."""

    def __init__(self, system: System, gain: Array | None = None) -> None:
        super().__init__(system)
        self._gain, self.is_lqr = gain, gain is None

    def request(self, X: Array) -> Array:
        return self._with_gain(X)[0]

    def linearize(self, X: Array) -> tuple[Array, Array]:
        requested, gain = self._with_gain(X)
        U = self.output(X, requested)
        return U, -gain * self.system.actuator.is_free_at(X, U)[..., None]

    def _with_gain(self, X: Array) -> tuple[Array, Array]:
        set_point = self.system.set_point
        gain = self.system.lqr.at(X)[1] if self._gain is None else self._gain
        feedback = small_matvec(gain, set_point.offset(X))
        if self.is_lqr and self.system.layout.has_signal(X):
            feedback = feedback - self._feedforward(X)
        return set_point.control_at(X) - feedback, gain

    def _feedforward(self, X: Array) -> Array:
        offsets, U = window_offsets(self.system, X), np.zeros((len(X), self.system.n_controls))
        if (moving := offsets.any(axis=1)).any():
            gains = preview_gains(self.system, X[moving, self.system.layout.p])
            U[moving] = small_matvec(gains, offsets[moving])
        return U


class WithoutPreview(Feedback):
    """A law that is told that p will stay as it is."""

    def __init__(self, law: Feedback) -> None:
        super().__init__(law.system)
        self._law = law

    def request(self, X: Array) -> Array:
        return self._law.request(self.system.layout.present(X))


class FilteredFeedback(Feedback):
    """A feedback that no `Law` can express, followed by the safety filter."""

    def __init__(self, requesting: Feedback) -> None:
        super().__init__(requesting.system)
        layout, self._requesting = self.system.layout, requesting
        law = begin_law(self.system, layout.n_columns, layout.n_controls)
        # This input has the size of u, and so can take the request.
        law.add("concat", law.input("ue"))
        self._law = with_status(with_safety_filter(law, self.system))
        self._run = NumPyLaw(self._law)

    @property
    def unfiltered(self) -> Feedback:
        return self._requesting

    def request(self, X: Array) -> Array:
        return self.with_flags(X)[:, :-1]

    def with_flags(self, X: Array) -> Array:
        """Return rows of u, each followed by the sum of its flags."""
        return self._run(self._law.given_inputs(X) | {"ue": self._requesting.control(X)})

    def __reduce__(self) -> tuple[type, tuple[Feedback]]:
        return FilteredFeedback, (self._requesting,)


class SDREFeedback(Feedback):
    """u = uₑ − K(x)(x − xₑ), with a Riccati solve at each state."""

    # It can slide along a surface where stabilisability is lost, at four solves a step.
    most_steps = 1200
    has_free_jacobian = True

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.is_slow = system.n_states > _MOST_STATES_TO_SOLVE_OFTEN

    def request(self, X: Array) -> Array:
        parts, failures = solve_states(self.system, X, ["control"], n_jobs=1)
        if failures:
            raise state_report(self.system, failures, X, "keep the closed loop away from them")
        return parts["control"]

    def control_or_nan(self, X: Array) -> Array:
        return self.linearize(X)[0]

    def linearize(self, X: Array) -> tuple[Array, Array]:
        # The frozen derivative comes free, where differences would cost 2n solves.
        U, jacobian = LinearFeedback(self.system).linearize(X)
        if (away := np.flatnonzero(~(self.system.scales.distance(X) < _AS_LQR))).size:
            names = ["control", "frozen_jacobian"]
            parts = solve_states(self.system, X[away], names, n_jobs=1).parts
            U[away] = self.output(X[away], parts["control"])
            jacobian[away] = parts["frozen_jacobian"] * (parts["control"] == U[away])[..., None]
        return U, jacobian


class CallableFeedback(Feedback):
    """A user's function of one state, and for a family of its p."""

    def __init__(
        self, system: System, law: Callable[..., ArrayLike], layout: RowLayout | None = None
    ) -> None:
        """`layout` says how many earlier outputs and later p it takes, if not the system's."""
        super().__init__(system)
        self._layout = layout or system.layout
        self.law, self._reads_previous = law, reads_previous(law)
        self._how_to_call = _how_to_call(system, law)
        self.is_cheap_to_linearize = system.n_states <= _MOST_STATES_TO_LINEARIZE_OFTEN

    def request(self, X: Array) -> Array:
        m = self.system.n_controls
        rows = [_shaped(self._call(x), (m,)) for x in X.copy()]
        return np.reshape(rows, (len(X), m))

    def _call(self, rows: Array) -> ArrayLike:
        tick()
        layout, own, stack = self.system.layout, self._layout, rows.shape[:-1]
        (x, previous, p), law = layout.split(rows), self.law
        if own.n_preview and layout.n_parameters:
            p = layout.signal_at(rows, np.arange(own.n_preview + 1))
        if self._reads_previous and previous.shape[-1]:
            newest = previous[..., -max(own.n_previous, own.n_controls) :]
            shape = own.previous_shape if own.n_previous else (own.n_controls,)
            law = partial(law, previous=newest.reshape(*stack, *shape))
        return law(x) if self._how_to_call is None else self._how_to_call.apply(law, (x, None, p))


def _how_to_call(system: System, law: Callable[..., ArrayLike]) -> Call | None:
    """Return how the law takes x and p, or None if it is simply given x."""
    # One of ours that was made for a single problem may be tried on a family.
    if not getattr(law, "n_parameters", 1):
        return None
    # A decorator may fill in arguments that the signature still shows.
    if system.parameters is None and hasattr(law, "__wrapped__"):
        return None
    role = Role("controller", leading=("x",), needs_p=True)
    return read_signature(signature_of(law, without=["previous"]), role, system.parameters)[0]


def reads_previous(law: Callable[..., ArrayLike]) -> bool:
    """Ours say so, and a user's function has an argument of that name."""
    try:
        return bool(getattr(law, "reads_previous", "previous" in inspect.signature(law).parameters))
    except (TypeError, ValueError):
        return False


class StackedFeedback(CallableFeedback):
    """A function of a stack of states."""

    def request(self, X: Array) -> Array:
        shape = (len(X), self.system.n_controls)
        return _shaped(self._call(X.copy()), shape) if len(X) else np.empty(shape)


class DeployedFeedback(StackedFeedback):
    """A Controller, which takes a stack and is quickest on a single state."""

    def __init__(self, system: System, law: Controller) -> None:
        own = deployment_of(law).law
        super().__init__(system, law, own.layout)
        self.is_cheap_to_linearize = False
        # On another problem than its own, its arguments have to be picked out and checked.
        is_alike = own.layout == system.layout
        if is_alike and own.parameters and system.parameters:
            is_alike = bool(own.parameters.holds(np.array(system.parameters.sides)).all())
        self._on_rows = in_bulk(law) if is_alike else None
        self._controller, self._has_filter = law, own.filter_flags is not None

    @cached_property
    def unfiltered(self) -> Feedback:
        if not self._has_filter:
            return self
        return type(self)(self.system, without_filter(self._controller))

    def request(self, X: Array) -> Array:
        if len(X) == 1:
            return CallableFeedback.request(self, X)
        return self._on_rows(X) if self._on_rows and len(X) else super().request(X)


class BulkFeedback(DeployedFeedback):
    """A Controller for thousands of loops at once, where its Jacobian would take the time."""

    # The few loops that it loses would take longer than all the others.
    most_steps = 1500

    def linearize(self, X: Array) -> tuple[Array, Array]:
        return forward_jacobian(self.control_or_nan, X, STEP * self.system.domain.scale)


def _shaped(value: ArrayLike, shape: tuple[int, ...]) -> Array:
    U = as_real(value, "The controller's output")
    if np.squeeze(U).shape != np.squeeze(np.empty(shape)).shape:
        raise ValueError(f"controller must return shape {shape}; got {U.shape}.")
    # Clipping must not pass an infinite output off as a saturated one.
    return np.where(np.isfinite(U), U, np.nan).reshape(shape)


def loop_jacobian(system: System, X: Array, U: Array, jacobian: Array) -> Array:
    """Return ∂ẋ/∂x of the closed loop, (N, n, n), given the control's Jacobian."""
    return system.dynamics.state_jacobian(X, U) + system.dynamics.input_jacobian(X, U) @ jacobian
