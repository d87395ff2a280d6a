"""A control-affine system with a quadratic cost."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils.resources import row_slices
from .._utils.validation import Array, as_finite, as_rows, as_vector
from . import _arguments, _python_control
from ._assembly import assemble
from ._boxes import read_bounds, read_domain
from ._coefficient import Term
from ._system import System


class ControlProblem:
    """A nonlinear system, a quadratic cost, and the box of states that matters.

    With ``e = x − xₑ`` and ``v = u − uₑ``, minimise ``∫ eᵀQ(x)e + vᵀR(x)v dt`` (no ½)
    subject to ``ẋ = A(x)e + B(x)v``. A problem is checked when it is made and never changes.

    Parameters
    ----------
    A : array_like of shape (n, n), or callable
        Every callable takes one state x of shape (n,), in the user's own coordinates.
    B : array_like of shape (n, m) or (n,), or callable
    Q : array_like of shape (n, n) or (n,), float, or callable
        Symmetric. A vector is the diagonal, and a scalar means that multiple of I.
    R : array_like of shape (m, m) or (m,), float, or callable
        Symmetric positive definite, in the same forms.
    domain : (low, high), a (min, max) pair for each state, or scipy.optimize.Bounds
        The box to sample, each side a scalar or of shape (n,). It must hold xₑ.
    equilibrium : (xₑ, uₑ), xₑ or control.OperatingPoint, optional
        The set-point, by default the origin. Given xₑ alone, uₑ is found from `f`, and is
        zero where there is no `f`. A rounded point is moved to the true equilibrium of `f`.
    control_bounds : (low, high), optional
        Limits on u, each a scalar, of shape (m,), or None for no limit on that side. The other
        forms of `domain` serve too.
    vectorized : bool
        Whether the callables take a stack of states (N, n) and return (N, ...).
    name : str, optional
    f : callable, optional
        The drift in ``ẋ = f(x) + B(x)u``. It is checked against `A`, and simulation uses it.
    jacobian : callable, optional
        Df(x), of shape (n, n), for a problem that is factorised from `f`.
    """

    def __init__(
        self,
        A: Term | None,
        B: Term,
        Q: Term,
        R: Term,
        domain: Any,
        *,
        equilibrium: Any = None,
        control_bounds: Any = None,
        vectorized: bool = False,
        name: str | None = None,
        f: Callable[[Array], Any] | None = None,
        jacobian: Callable[[Array], Any] | None = None,
    ) -> None:
        self._system = assemble(
            A=A,
            B=B,
            Q=Q,
            R=R,
            f=f,
            jacobian=jacobian,
            domain=domain,
            equilibrium=equilibrium,
            control_bounds=control_bounds,
            vectorized=vectorized,
            name=name,
        )

    @classmethod
    def from_dynamics(
        cls,
        f: Callable[[Array], Any],
        B: Term,
        Q: Term,
        R: Term,
        domain: Any,
        *,
        jacobian: Callable[[Array], Any] | None = None,
        A: Term | None = None,
        equilibrium: Any = None,
        control_bounds: Any = None,
        vectorized: bool = False,
        name: str | None = None,
    ) -> ControlProblem:
        """Make a problem from ``ẋ = f(x) + B(x)u``.

        With ``g(x) = f(x) + B(x)uₑ``, the factorisation is ``A(x) = ∫₀¹ Dg(xₑ + s(x − xₑ)) ds``,
        by quadrature, corrected so that ``A(x)(x − xₑ) = g(x)`` to rounding.

        Parameters
        ----------
        f : callable
            Maps a state (n,) to (n,). Ordinary NumPy or `math` code; `abs` and `if` are fine.
        jacobian : callable, optional
            Df(x), of shape (n, n). Without it, central differences are taken.
        A : array_like or callable, optional
            A factorisation of your own, which is checked against `f`.
        B, Q, R, domain, equilibrium, control_bounds, vectorized, name
            As for :class:`ControlProblem`.
        """
        return cls(
            A,
            B,
            Q,
            R,
            domain,
            equilibrium=equilibrium,
            control_bounds=control_bounds,
            vectorized=vectorized,
            name=name,
            f=f,
            jacobian=jacobian,
        )

    @classmethod
    def from_control(
        cls,
        system: Any,
        Q: Term,
        R: Term,
        domain: Any,
        *,
        equilibrium: Any = None,
        control_bounds: Any = None,
        name: str | None = None,
    ) -> ControlProblem:
        """Make a problem from a python-control system, whose outputs are ignored.

        Parameters
        ----------
        system : control.StateSpace or control.NonlinearIOSystem
            Continuous-time, time-invariant and affine in u.
        Q, R, domain, equilibrium, control_bounds, name
            As for :class:`ControlProblem`.
        """
        _python_control.check_system(system)
        state, control = _arguments.split_equilibrium(equilibrium, system.nstates)
        box = read_domain(domain, as_vector(state, system.nstates, "equilibrium state"))
        control = (
            None if control is None else as_vector(control, system.ninputs, "equilibrium input")
        )
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the bounds are read again, once uₑ is known
            limits = read_bounds(control_bounds, system.ninputs, control)
            A, f, B = _python_control.read_system(system, box, limits)
        return cls(
            A,
            B,
            Q,
            R,
            box.sides,
            f=f,
            equilibrium=equilibrium,
            control_bounds=control_bounds,
            name=name,
        )

    @property
    def n_states(self) -> int:
        """The number of states, n."""
        return self._system.n_states

    @property
    def n_controls(self) -> int:
        """The number of inputs, m."""
        return self._system.n_controls

    @property
    def domain(self) -> tuple[Array, Array]:
        """(low, high), each of shape (n,)."""
        return self._system.domain.sides

    @property
    def equilibrium(self) -> tuple[Array, Array]:
        """(xₑ, uₑ), of shapes (n,) and (m,)."""
        return self._system.set_point.state, self._system.set_point.control

    @property
    def control_bounds(self) -> tuple[Array, Array] | None:
        """(low, high), each of shape (m,) and infinite where there is no limit; or None."""
        return self._system.control_bounds

    @property
    def name(self) -> str | None:
        """The name given, if any."""
        return self._system.name

    def coefficients(self, X: ArrayLike) -> tuple[Array, ...]:
        """Return (A, B, Q, R) at states (N, n), each (N, ·, ·); a constant is a read-only view.

        Here and in the methods below, one state (n,) gives results without the first axis.
        """
        states, single = as_rows(X, self.n_states, "X")
        return tuple(M[0] if single else M for M in self._system.verified().coefficients.at(states))

    def dynamics(self, X: ArrayLike, U: ArrayLike) -> Array:
        """Return ẋ, of shape (N, n), at states (N, n) and inputs (N, m), which are not clipped."""
        return self._map(self._system.dynamics.rates, X, U, self.n_controls, "U")

    def running_cost(self, X: ArrayLike, U: ArrayLike) -> Array:
        """Return ``eᵀQ(x)e + vᵀR(x)v``, of shape (N,), at states (N, n) and inputs (N, m)."""
        return self._map(self._system.running_cost, X, U, self.n_controls, "U")

    def control_from_gradient(self, X: ArrayLike, grad_y: ArrayLike) -> Array:
        """Return ``u = uₑ − ½R(x)⁻¹B(x)ᵀg``, (N, m) and not clipped, for gradients g (N, n)."""
        return self._map(self._system.control_from_gradient, X, grad_y, self.n_states, "grad_y")

    def _map(
        self, function: Callable[..., Array], X: ArrayLike, other: ArrayLike, width: int, name: str
    ) -> Array:
        """Check a pair of arguments and apply `function` to a bounded number of rows at a time."""
        self._system.verified()
        states, single = as_rows(X, self.n_states, "X")
        rows = as_finite(other, name)
        if width == 1 and rows.ndim == 1:
            rows = rows[:, None]
        rows = as_rows(rows, width, name)[0]
        if len(rows) not in (1, len(states)):
            raise ValueError(f"{name} must have one row a state: {len(states)}, not {len(rows)}.")
        rows = np.broadcast_to(rows, (len(states), width))
        parts = row_slices(len(states), self.n_states**2) or [slice(0)]
        result = np.concatenate([function(states[part], rows[part]) for part in parts])
        return result[0] if single else result

    def __sdreml_system__(self) -> System:
        return self._system

    def __sdreml_set_system__(self, system: System) -> None:
        self._system = system

    def __eq__(self, other: object) -> bool:
        """Built-in and constant problems are equal by value; functions cannot be compared."""
        return isinstance(other, ControlProblem) and self._system == other.__sdreml_system__()

    def __hash__(self) -> int:
        return hash(self._system)

    def __deepcopy__(self, memo: dict[int, Any]) -> ControlProblem:
        return self

    def __repr__(self) -> str:
        label = f"name={self.name!r}, " if self.name else ""
        return f"ControlProblem({label}n_states={self.n_states}, n_controls={self.n_controls})"


def system_of(problem: ControlProblem) -> System:
    """Return what stands behind a user's `problem` argument, or say that it is no problem."""
    if not isinstance(problem, ControlProblem):
        hint = " Call the function to make one." if callable(problem) else ""
        raise TypeError(f"problem must be a ControlProblem; got {type(problem).__name__}.{hint}")
    return problem.__sdreml_system__().verified()


def optional_system_of(problem: ControlProblem | None) -> System | None:
    return None if problem is None else system_of(problem)


def problem_of(system: System) -> ControlProblem:
    """Return the public face of `system`."""
    problem = ControlProblem.__new__(ControlProblem)
    problem.__sdreml_set_system__(system)
    return problem
