"""A control-affine system with a quadratic cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils.linalg import distinct, matvec, transpose
from .._utils.resources import row_slices
from .._utils.validation import Array, as_finite, as_rows, as_vector
from . import _arguments, _checks, _python_control
from ._coefficient import Coefficient, Term, at_equilibrium
from ._factorize import Drift, Factorization


class ControlProblem:
    """A nonlinear system, a quadratic cost, and the box of states that matters.

    With ``e = x − xₑ`` and ``v = u − uₑ``, minimise ``∫ eᵀQ(x)e + vᵀR(x)v dt`` (no ½)
    subject to ``ẋ = A(x)e + B(x)v``. A problem is checked when it is made and never changes.

    Parameters
    ----------
    A : array_like of shape (n, n), or callable
        Every callable takes one state x of shape (n,), in the user's own coordinates.
    B : array_like of shape (n, m) or (n,), or callable
    Q : array_like of shape (n, n), float, or callable
        Symmetric. A scalar means that multiple of I.
    R : array_like of shape (m, m), float, or callable
        Symmetric positive definite. A scalar means that multiple of I.
    domain : (low, high)
        The box to sample, each side a scalar or of shape (n,). It must hold xₑ.
    equilibrium : (xₑ, uₑ) or xₑ, optional
        The set-point, by default the origin. Given xₑ alone, uₑ is found from `f`, and is
        zero where there is no `f`.
    control_bounds : (low, high), optional
        Limits on u, each a scalar, of shape (m,), or None for no limit on that side.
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
        if not callable(f) and (A is None or f is not None):
            raise ValueError(f"f must be a function of the state, or give A alone; got f={f!r}.")
        if jacobian is not None and (A is not None or not callable(jacobian)):
            raise ValueError(
                "jacobian must be a function of the state, and serves only to factorise f; got "
                f"{jacobian!r} with A={A!r}. Give one of jacobian and A."
            )
        if name is not None and not isinstance(name, str):
            raise ValueError(f"name must be a string or None; got {name!r}.")
        self._name, self._is_factorized = name, A is None
        # A built-in problem records here how to make it again.
        self._recipe: dict[str, Any] | None = None

        n = _arguments.count_states(A, B, Q, domain, equilibrium)
        state, control = _arguments.split_equilibrium(equilibrium, n)
        state = as_vector(state, n, "equilibrium state")
        self._domain = _arguments.read_domain(domain, state)
        self._scale = (self._domain[1] - self._domain[0]) / 2
        m = _arguments.count_controls(B, state, vectorized)
        probes = _checks.probe_states(self._domain, 16)

        def checked(label: str, term: Term, *shape: int) -> Coefficient:
            coefficient = Coefficient(label, term, shape, vectorized)
            at_equilibrium(label, coefficient, state[None])
            _checks.check_stacking(coefficient, probes[: 5 if 3 in (n, m) else 3])
            return coefficient

        with np.errstate(all="ignore"):
            terms = {} if A is None else {"A": checked("A", A, n, n)}
            terms |= {"B": checked("B", B, n, m), "Q": checked("Q", Q, n, n)}
            terms |= {"R": checked("R", R, m, m)}
            self._f = None if f is None else checked("f", f, n)
            if control is None:
                rest = np.zeros(n) if self._f is None else self._f(state[None])[0]
                control = np.linalg.lstsq(terms["B"](state[None])[0], -rest, rcond=None)[0] + 0.0
            control = as_vector(control, m, "equilibrium input")
            if self._f is not None:
                drift = Drift(self._f, terms["B"], control)
                rates = np.vstack([drift(probes), drift.forcing(state[None])])
                _checks.check_equilibrium(state, control, drift(state[None])[0], rates)
                if A is None:
                    slopes = None if jacobian is None else checked("jacobian", jacobian, n, n)
                    factorization = Factorization(drift, slopes, state, self._scale)
                    factorization.check_jacobian(probes)
                    factorization.choose_rule(probes)
                    terms["A"] = Coefficient("A", factorization, (n, n), True)
                else:
                    _checks.check_factorization(terms["A"], drift, state, probes)

        self._terms = {label: terms[label] for label in "ABQR"}
        self._state, self._control = state, control
        self._bounds = _arguments.read_bounds(control_bounds, control)
        self._lqr_P, self._lqr_gain = _checks.solve_linearization(*self._matrices(state[None]))
        for array in (state, control, *self._domain, *(self._bounds or ())):
            array.flags.writeable = False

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
            *(A, B, Q, R, domain),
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
        A, f, B = _python_control.read_system(system)
        sides = _arguments.as_pair(domain, "domain")
        low, high = (as_vector(side, system.nstates, "domain") for side in sides)
        with np.errstate(all="ignore"):
            _python_control.check_affine(system, _checks.probe_states((low, high), 16))
        options = {"equilibrium": equilibrium, "control_bounds": control_bounds, "name": name}
        return cls(A, B, Q, R, (low, high), f=f, **options)

    @property
    def n_states(self) -> int:
        """The number of states, n."""
        return len(self._state)

    @property
    def n_controls(self) -> int:
        """The number of inputs, m."""
        return len(self._control)

    @property
    def domain(self) -> tuple[Array, Array]:
        """(low, high), each of shape (n,)."""
        return self._domain

    @property
    def equilibrium(self) -> tuple[Array, Array]:
        """(xₑ, uₑ), of shapes (n,) and (m,)."""
        return self._state, self._control

    @property
    def control_bounds(self) -> tuple[Array, Array] | None:
        """(low, high), each of shape (m,) and infinite where there is no limit; or None."""
        return self._bounds

    @property
    def name(self) -> str | None:
        """The name given, if any."""
        return self._name

    def coefficients(self, X: ArrayLike) -> tuple[Array, ...]:
        """Return (A, B, Q, R) at states (N, n), each (N, ·, ·); a constant is a read-only view.

        Here and in the methods below, one state (n,) gives results without the first axis.
        """
        states, single = as_rows(X, self.n_states, "X")
        return tuple(M[0] if single else M for M in self._matrices(states))

    def dynamics(self, X: ArrayLike, U: ArrayLike) -> Array:
        """Return ẋ, of shape (N, n), at states (N, n) and inputs (N, m), which are not clipped."""
        return self._map(self._rates, X, U, self.n_controls, "U")

    def running_cost(self, X: ArrayLike, U: ArrayLike) -> Array:
        """Return ``eᵀQ(x)e + vᵀR(x)v``, of shape (N,), at states (N, n) and inputs (N, m)."""
        return self._map(self._costs, X, U, self.n_controls, "U")

    def control_from_gradient(self, X: ArrayLike, grad_y: ArrayLike) -> Array:
        """Return ``u = uₑ − ½R(x)⁻¹B(x)ᵀg``, (N, m) and not clipped, for gradients g (N, n)."""
        return self._map(self._controls, X, grad_y, self.n_states, "grad_y")

    def _map(
        self, function: Callable[..., Array], X: ArrayLike, other: ArrayLike, width: int, name: str
    ) -> Array:
        """Check a pair of arguments and apply `function` to a bounded number of rows at a time."""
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

    @property
    def _typical_cost(self) -> float:
        """LQR's cost-to-go from the edge of the domain, summed over the axes: a scale for costs."""
        return np.abs(np.diag(self._lqr_P)) @ self._scale**2

    def _matrices(self, X: Array) -> tuple[Array, ...]:
        return tuple(term(X) for term in self._terms.values())

    def _rates(self, X: Array, U: Array) -> Array:
        B = self._terms["B"](X)
        if self._f is not None:
            return self._f(X) + matvec(B, U)
        return matvec(self._terms["A"](X), X - self._state) + matvec(B, U - self._control)

    def _costs(self, X: Array, U: Array) -> Array:
        e, v = X - self._state, U - self._control
        Q, R = self._terms["Q"](X), self._terms["R"](X)
        return (matvec(Q, e) * e).sum(axis=1) + (matvec(R, v) * v).sum(axis=1)

    def _controls(self, X: Array, gradient: Array) -> Array:
        B, R = self._terms["B"](X), self._terms["R"](X)
        return (
            self._control - matvec(np.linalg.inv(distinct(R)), matvec(transpose(B), gradient)) / 2
        )

    def _clip(self, U: Array) -> Array:
        return U if self._bounds is None else np.clip(U, *self._bounds)

    def __eq__(self, other: object) -> bool:
        """Built-in and constant problems are equal by value; functions cannot be compared."""
        return isinstance(other, ControlProblem) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash((self.n_states, self.n_controls))

    def _identity(self) -> Any:
        constants = [term.constant for term in self._terms.values()]
        if self._recipe or any(M is None for M in constants):
            return self._recipe or id(self)
        arrays = *constants, *self._domain, *self.equilibrium, *(self._bounds or ())
        return self._name, [np.asarray(array).tolist() for array in arrays]

    def __deepcopy__(self, memo: dict[int, Any]) -> ControlProblem:
        return self

    def __repr__(self) -> str:
        label = f"name={self.name!r}, " if self.name else ""
        return f"ControlProblem({label}n_states={self.n_states}, n_controls={self.n_controls})"


def check_problem(problem: Any) -> None:
    if not isinstance(problem, ControlProblem):
        hint = " Call the function to make one." if callable(problem) else ""
        raise TypeError(f"problem must be a ControlProblem; got {type(problem).__name__}.{hint}")
