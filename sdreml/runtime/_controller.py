"""The Controller: a trained feedback law as a callable."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from .._system import System, read_arguments
from .._utils import Array, brief, row_slices
from .._utils.extras import import_extra
from ..problems._problem import ControlProblem
from ._bulk import BulkLaw
from ._context import computed_input
from ._law import Law
from ._native import NativeLaw
from ._numpy import NumPyLaw
from ._precision import check_single_precision
from ._status import ControllerStatus, as_status, with_status

# A stack runs in blocks with this number of entries in the widest step, which fit in the cache.
_BLOCK_SIZE = 2**16
# The fastest way to pass an array to ctypes.
_DOUBLE, _address, _first_byte = np.dtype(np.float64), ctypes.byref, ctypes.c_char.from_buffer


class Deployment(NamedTuple):
    """The internals of a Controller: its law, and the system that supplies its coefficients."""

    law: Law
    system: System | None


@runtime_checkable
class FittedModel(Protocol):
    """The interface of a fitted regressor or gradient pipeline, for the layers below them."""

    def to_controller(
        self,
        problem: ControlProblem | None = None,
        *,
        self_contained: bool = False,
        safety_filter: bool = False,
    ) -> Controller: ...


class Controller:
    """A trained feedback law in NumPy alone: ``u = controller(x)``.

    Get one from ``model.to_controller()`` or :func:`load_controller`; do not construct it.
    It maps one state (n,) to an input (m,), and a stack (N, n) to (N, m). Scaling, the set-point,
    the control bounds and any safety filter are included. A non-finite or wrong-sized state raises
    ValueError.

    For a family of problems, call ``controller(x, p)`` with parameters p of shape (k,) or (N, k).
    A p that is missing or outside its bounds raises ValueError.

    For a problem with a delay, a rate limit or a cost on input changes, call
    ``controller(x, previous=u)``, where u is the controller's last output, or uₑ at the first call.
    With a delay of several samples, ``previous`` holds the last d outputs, oldest first, in shape
    (d, m), or (N, d, m) for a stack. The controller has no internal state.

    With preview, p is a window of shape (preview + 1, k), or (N, preview + 1, k) for a stack: its
    value now and at each later sample. A p of shape (k,) is taken to stay constant.
    """

    def __init__(self, law: Law, system: System | None) -> None:
        self._law, self._system = law, system
        self._run = self._compile(law)
        self._shape, self._width = (law.n_states,), max(step.size for step in law.steps)
        self._takes_x_alone = law.parameters is None and not law.layout.n_previous
        self._terms = {name: computed_input(system, name) for name in law.computed_inputs if system}
        self._witness = system.source.witness if system and self._terms else None

    _compile = staticmethod(NumPyLaw)

    @property
    def n_states(self) -> int:
        """The number of states, n."""
        return self._law.n_states

    @property
    def n_controls(self) -> int:
        """The number of inputs, m."""
        return self._law.n_controls

    @property
    def n_parameters(self) -> int:
        """The number of parameters that it takes at run time, k."""
        return 0 if self._law.parameters is None else len(self._law.parameters.low)

    @property
    def sample_time(self) -> float | None:
        """The sample time that the law was designed for, or None in continuous time."""
        return None if self._law.hold is None else self._law.hold.sample_time

    @property
    def preview(self) -> int:
        """The number of later samples of p that it reads."""
        return self._law.layout.n_preview

    @property
    def reads_previous(self) -> bool:
        """Whether a call needs the controller's last output, as ``previous``."""
        return bool(self._law.layout.n_previous)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the law's arguments, which the exported C and ONNX also take.

        They are ``"x"``, for a family ``"p"``, and then any of previous, A, B, Q, R, N, xe and ue.
        """
        return tuple(self._law.input_shapes)

    def __call__(
        self, x: ArrayLike, p: ArrayLike | None = None, previous: ArrayLike | None = None
    ) -> Array:
        is_plain = p is None and self._takes_x_alone
        if (
            is_plain
            and type(x) is np.ndarray
            and x.shape == self._shape
            and x.dtype == np.float64
            and _is_surely_finite(x)
        ):
            return self._evaluate(x)
        X, single = read_arguments(x, p, previous, self._law.layout, self._law.parameters)
        if single:
            return self._evaluate(X[0])
        U = np.empty((len(X), self.n_controls))
        for rows in row_slices(len(X), self._width, _BLOCK_SIZE):
            U[rows] = self._evaluate(X[rows])
        return U

    def status(
        self, x: ArrayLike, p: ArrayLike | None = None, previous: ArrayLike | None = None
    ) -> ControllerStatus | Array:
        """Return the flags that say what a call with the same arguments does.

        Returns
        -------
        ControllerStatus, or for a stack an ndarray of int, of shape (N,)
            Test a flag with ``status & ControllerStatus.INFEASIBLE``. A law without a safety filter
            can only have ``OUTSIDE_DOMAIN``.
        """
        X, single = read_arguments(x, p, previous, self._law.layout, self._law.parameters)
        flags = np.empty(len(X))
        for rows in row_slices(len(X), self._width, _BLOCK_SIZE):
            flags[rows] = self._run_with_status(self._inputs(X[rows]))[:, -1]
        return as_status(flags, single)

    @cached_property
    def _run_with_status(self) -> NumPyLaw:
        return NumPyLaw(with_status(self._law))

    def _inputs(self, x: Array) -> dict[str, Array]:
        inputs = {"x": x} if self._takes_x_alone else self._law.given_inputs(x)
        if self._witness is not None:
            self._witness.check()
        for name, term in self._terms.items():
            inputs[name] = term(x[None]).ravel() if x.ndim == 1 else term(x).reshape(len(x), -1)
        return inputs

    def _evaluate(self, x: Array) -> Array:
        """Return u for one row (x, previous, p), or for a stack of them."""
        u = self._run(self._inputs(x))
        if not ((u.ndim == 1 and _is_surely_finite(u)) or np.isfinite(u).all()):
            bad = np.atleast_2d(x)[~np.isfinite(np.atleast_2d(u)).all(axis=1)][0]
            raise ValueError(
                f"The control is not finite at x = {brief(bad)}: the state is far outside the "
                "domain, or the problem's coefficients are not finite there."
            )
        return u

    def compile(self) -> Controller:
        """Return a controller that runs this law as compiled C code, in float32.

        It is built with ``$CC``, or else cc, gcc or clang. Coefficients that the law reads are
        still computed in Python, unless it is self-contained.

        Raises
        ------
        RuntimeError
            If there is no C compiler.
        """
        check_single_precision(self._law, self._system)
        return _CompiledController(self._law, self._system)

    def to_control(
        self,
        *,
        name: str | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
    ) -> Any:
        """Return a static python-control I/O system from x to u, discrete if the law is sampled.

        The sign is included: connect its output directly to the plant's input.

        Parameters
        ----------
        name : str, optional
        inputs, outputs : sequence of str, optional
            Signal names. By default the inputs are ``x[0]``, …, then for a family ``p[0]``, …, then
            any ``previous[0]``, …, and the outputs are ``u[0]``, …. A window, or several earlier
            outputs, are numbered row by row.

        Returns
        -------
        control.NonlinearIOSystem
        """
        control = import_extra("control", "control")
        signals = {}
        for argument, given, sizes in (
            (
                "inputs",
                inputs,
                {
                    "x": self.n_states,
                    "p": math.prod(self._law.layout.p_shape),
                    "previous": self._law.layout.n_previous,
                },
            ),
            ("outputs", outputs, {"u": self.n_controls}),
        ):
            default = [f"{letter}[{i}]" for letter, size in sizes.items() for i in range(size)]
            count = len(default)
            labels = default if given is None else [given] if isinstance(given, str) else given
            if len(labels) != count:
                raise ValueError(f"{argument} must hold {count} signal names; got {given!r}.")
            signals[argument] = list(labels)
        block = _PreciseController(self._law, self._system)
        return control.nlsys(None, block.output, name=name, dt=self.sample_time, **signals)

    def __sdreml_deployment__(self) -> Deployment:
        return Deployment(law=self._law, system=self._system)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._law, self._system)

    def __repr__(self) -> str:
        sizes = f"n_states={self.n_states}, n_controls={self.n_controls}"
        return f"Controller({sizes}, inputs={self.inputs})"


class _CompiledController(Controller):
    _compile = NativeLaw  # type: ignore[assignment]

    def __init__(self, law: Law, system: System | None) -> None:
        super().__init__(law, system)
        self._direct = None if law.computed_inputs else self._run.run  # type: ignore[attr-defined]
        self._n_controls = law.n_controls
        self._shapes = [law.input_shapes.get(name) for name in ("x", "p", "previous")]

    def __call__(
        self, x: ArrayLike, p: ArrayLike | None = None, previous: ArrayLike | None = None
    ) -> Array:
        # The C code checks that the numbers are finite, and p within its box. In Python that takes
        # longer than the law. The general path then gives the error.
        if self._direct and (row := _as_bytes((x, p, previous), self._shapes)):
            u: Any = np.empty(self._n_controls)
            if self._direct(row, _address(_first_byte(u)), 1):
                return u
        return super().__call__(x, p, previous)


def _as_bytes(arguments: tuple[Any, ...], shapes: list[tuple[int, ...] | None]) -> bytes | None:
    """Join the arguments, if each is a float64 array of its shape, or None where it has none."""
    row = b""
    for argument, shape in zip(arguments, shapes):
        if type(argument) is np.ndarray and argument.shape == shape and argument.dtype is _DOUBLE:
            row += argument.tobytes()
        elif argument is not None or shape is not None:
            return None
    return row


class _PreciseController(Controller):
    """Runs in float64, because python-control linearises with steps too small for float32."""

    _compile = staticmethod(partial(NumPyLaw, single_from=math.inf))

    def output(self, t: float, state: Array, signals: Array, params: dict[str, Any]) -> Array:
        shape = self._law.layout.p_shape
        x, p, previous = np.split(signals, [self.n_states, self.n_states + math.prod(shape)])
        p = p.reshape(shape)
        try:
            with np.errstate(all="ignore"):
                return self(x, p if p.size else None, previous)
        except (ValueError, ArithmeticError):
            # An interconnection first calls each block with zeros for the signals not yet known.
            box = self._law.parameters
            unknown = x if box is None or box.holds(p).all() else p[(p < box.low) | (p > box.high)]
            is_waiting = not unknown.all() if unknown is x else not unknown.any()
            if not is_waiting or not np.isfinite(signals).all():
                raise
            system = self._system
            return np.zeros(self.n_controls) if system is None else system.set_point.control


class _BulkController(Controller):
    _compile = BulkLaw  # type: ignore[assignment]

    def on_rows(self, X: Array) -> Array:
        """Return u for finite rows (x, previous, p), which are not checked."""
        if len(blocks := row_slices(len(X), self._width, _BLOCK_SIZE)) == 1:
            return self._evaluate(X)
        return np.concatenate([self._evaluate(X[rows]) for rows in blocks])


def in_bulk(controller: Controller) -> Callable[[Array], Array] | None:
    """Return a faster function of its rows (x, previous, p); None if it runs as C already."""
    if isinstance(controller, _CompiledController):
        return None
    return _BulkController(*deployment_of(controller)).on_rows


def without_filter(controller: Controller) -> Controller:
    """Return the controller with the input that its safety filter is given."""
    law, system = deployment_of(controller)
    law = law.without_loops()
    law.add("take", len(law.steps) - 1, index=np.arange(law.n_controls))
    return Controller(law, system)


def _is_surely_finite(vector: Array) -> bool:
    """Return True only if all entries are finite. Faster than np.isfinite on a short vector."""
    return math.isfinite(sum(vector.tolist()))


def deployment_of(model: FittedModel | Controller) -> Deployment:
    """Return the law and the system of a Controller, or of a model that can make one."""
    if isinstance(model, Controller):
        return model.__sdreml_deployment__()
    if not isinstance(model, FittedModel):
        raise TypeError(
            "model must be a fitted sdreml regressor, a gradient pipeline or a Controller; "
            f"got {type(model).__name__}."
        )
    return deployment_of(model.to_controller())
