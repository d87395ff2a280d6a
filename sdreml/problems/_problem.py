"""The public face of a control problem."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._system import System, check_inside
from .._system.coefficient import Term
from .._system.gradient_control import control_from_gradient, require_gradient_control
from .._system.identity import is_same_problem
from .._system.member import member
from .._system.rows import read_rows
from .._utils import row_slices
from .._utils.validation import Array, as_finite, as_rows, as_vector, check_integer, check_positive
from ._building.affine_forms import Function, affine_form
from ._building.assembly import define
from ._building.discrete_form import DiscreteForm
from ._building.parts import N_PROBES
from ._building.rate_form import RateForm
from ._definition import Definition
from ._reading import python_control as _python_control
from ._reading import sympy as _sympy
from ._reading.box_forms import BoxLike, plain_box
from ._reading.boxes import read_parameters
from ._reading.casadi import is_casadi
from ._reading.rate_function import Rate
from ._reading.sampling import sampled
from ._reading.setting import Setting

Problem = TypeVar("Problem", bound="ControlProblem")


class ControlProblem:
    """A nonlinear system, its cost and constraints, and the box of states that matters.

    With ``e = x − xₑ`` and ``v = u − uₑ``, minimise ``∫ eᵀQ(x)e + vᵀR(x)v + 2eᵀN(x)v dt``
    (no ½) subject to ``ẋ = A(x)e + B(x)v``. A problem is checked when it is made, and its
    definition never changes; see :attr:`is_traced`. Most models are easiest to give through
    :meth:`from_ode`.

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
        The box to sample, each side a scalar or of shape (n,). It must hold xₑ. Two rows
        of two numbers may fit both forms: write ``([lows], [highs])`` to leave no doubt.
    equilibrium : (xₑ, uₑ), xₑ or control.OperatingPoint, optional
        The set-point, by default the origin. Given xₑ alone, uₑ is found from `f`, and is
        zero where there is no `f`. Any entry may be None, and is then found within the domain
        and the limits. A rounded point is moved to the true equilibrium of `f`.
    control_bounds : (low, high), optional
        Limits on u, each a scalar, of shape (m,), or None for no limit on that side. The other
        forms of `domain` serve too.
    state_bounds : (low, high), or a (min, max) pair for each state, optional
        Limits that x must keep at all times, with None for no limit. `domain` is no constraint.
    constraints : callable, LinearConstraint, NonlinearConstraint, or a list of them, optional
        A function ``g(x, u)`` gives numbers that must each stay ≤ 0. SciPy's classes act on (x, u),
        as in python-control. The set-point must lie strictly inside every constraint.
    cost : callable, optional
        The running cost ``ℓ(x, u)``, in place of Q, R and N. It must be least at the set-point,
        where its value is subtracted, and strictly convex in u. LQR and SDRE take its Hessian.
    vectorized : bool
        Whether the callables take a stack of states (N, n) and return (N, ...).
    name : str, optional
    f : callable, optional
        The drift in ``ẋ = f(x) + B(x)u``. It is checked against `A`, and simulation uses it.
    jacobian : callable, optional
        Df(x), of shape (n, n), for a problem that is factorised from `f`.
    N : array_like of shape (n, m), or callable, optional
        The cross weight, as in python-control.
    periodic : sequence of int, optional
        The states that are angles, in radians. Their part of e is wrapped into [−π, π). It needs
        a problem that is made from `f` alone.
    """

    def __init__(
        self,
        A: Term | None,
        B: Term,
        Q: Term | None = None,
        R: Term | None = None,
        domain: BoxLike | None = None,
        *,
        equilibrium: Any = None,
        control_bounds: BoxLike | None = None,
        state_bounds: BoxLike | None = None,
        constraints: Any = None,
        cost: Any = None,
        vectorized: bool = False,
        name: str | None = None,
        f: Function | None = None,
        jacobian: Function | None = None,
        N: Term | None = None,
        periodic: Sequence[int] | None = None,
    ) -> None:
        setting = Setting(
            Q=Q,
            R=R,
            N=N,
            cost=cost,
            domain=domain,
            equilibrium=equilibrium,
            periodic=periodic,
            control_bounds=control_bounds,
            state_bounds=state_bounds,
            constraints=constraints,
            name=name,
            vectorized=vectorized,
        )
        self._definition = define(setting, affine_form(A, B, f, jacobian))

    @classmethod
    def from_ode(
        cls,
        rate: Rate,
        Q: Term | None = None,
        R: Term | None = None,
        domain: BoxLike | None = None,
        *,
        n_controls: int | None = None,
        N: Term | None = None,
        periodic: Sequence[int] | None = None,
        parameters: BoxLike | None = None,
        equilibrium: Any = None,
        control_bounds: BoxLike | None = None,
        state_bounds: BoxLike | None = None,
        constraints: Any = None,
        cost: Any = None,
        vectorized: bool = False,
        name: str | None = None,
    ) -> Self:
        """Make a problem from ``ẋ = rate(x, u)``, affine in u or not.

        The function is traced into an expression graph where it can be; see :attr:`is_traced`.

        Parameters
        ----------
        rate : callable, casadi.Function or torch.nn.Module
            Maps a state (n,) and an input (m,) to (n,). Ordinary NumPy or `math` code, which must
            depend on its arguments alone. A module takes batches of x and u, or one batch of them
            side by side. It is copied to float64, and its derivatives come from autograd.
        n_controls : int, optional
            By default it is read from R, `control_bounds` or `equilibrium`, and is otherwise 1.
        parameters : (low, high), optional
            A box of k values p that are given at run time. The model is then ``rate(x, u, p)``,
            and `equilibrium` may be a function of p that returns xₑ or (xₑ, uₑ). `domain` must
            hold every xₑ. Wherever states go as rows, each is followed by its p.
        state_bounds, constraints, cost
            As for :class:`ControlProblem`. In a family the functions may take p too.
        Q, R, domain, N, periodic, equilibrium, control_bounds, vectorized, name
            As for :class:`ControlProblem`.
        """
        vectorized = vectorized and not is_casadi(rate)
        setting = Setting(
            Q=Q,
            R=R,
            N=N,
            cost=cost,
            domain=domain,
            equilibrium=equilibrium,
            periodic=periodic,
            control_bounds=control_bounds,
            state_bounds=state_bounds,
            constraints=constraints,
            name=name,
            vectorized=vectorized,
            parameters=read_parameters(parameters),
        )
        m = None if n_controls is None else check_integer(n_controls, "n_controls")
        return _defined_by(define(setting, RateForm(rate, setting.center, m=m)), cls)

    @classmethod
    def from_map(
        cls,
        step: Rate,
        Q: Term | None = None,
        R: Term | None = None,
        domain: BoxLike | None = None,
        *,
        sample_time: float,
        delay: float = 0,
        move_weight: ArrayLike | None = None,
        move_bounds: BoxLike | None = None,
        n_controls: int | None = None,
        N: Term | None = None,
        periodic: Sequence[int] | None = None,
        parameters: BoxLike | None = None,
        equilibrium: Any = None,
        control_bounds: BoxLike | None = None,
        state_bounds: BoxLike | None = None,
        constraints: Any = None,
        cost: Any = None,
        vectorized: bool = False,
        name: str | None = None,
    ) -> Self:
        """Make a problem from ``x⁺ = step(x, u)``. Its cost is the plain sum ``Σ eᵀQe + vᵀRv``.

        Parameters
        ----------
        step : callable, casadi.Function or torch.nn.Module
            In the forms of the rate of :meth:`from_ode`, which has the other arguments too.
        sample_time : float
        delay : float
            Zero, or `sample_time`.
        move_weight, move_bounds
            As for :meth:`sampled`.
        """
        vectorized = vectorized and not is_casadi(step)
        setting = Setting(
            Q=Q,
            R=R,
            N=N,
            cost=cost,
            domain=domain,
            equilibrium=equilibrium,
            periodic=periodic,
            control_bounds=control_bounds,
            state_bounds=state_bounds,
            constraints=constraints,
            name=name,
            vectorized=vectorized,
            parameters=read_parameters(parameters),
        )
        m = None if n_controls is None else check_integer(n_controls, "n_controls")
        period = check_positive(sample_time, "sample_time")
        model = define(setting, DiscreteForm(step, setting.center, period, periodic, m=m))
        discrete = partial(
            sampled,
            model_sample_time=period,
            sample_time=period,
            delay=delay,
            move_weight=move_weight,
            move_bounds=move_bounds,
        )
        return _defined_by(model.derived(discrete), cls)

    @classmethod
    def from_sympy(
        cls,
        rates: Any,
        states: Any,
        inputs: Any,
        Q: Term | None = None,
        R: Term | None = None,
        domain: BoxLike | None = None,
        *,
        n_controls: int | None = None,
        N: Term | None = None,
        periodic: Sequence[int] | None = None,
        parameters: Any = None,
        equilibrium: Any = None,
        control_bounds: BoxLike | None = None,
        state_bounds: BoxLike | None = None,
        constraints: Any = None,
        cost: Any = None,
        vectorized: bool = False,
        name: str | None = None,
    ) -> Self:
        """Make a problem from SymPy's expressions for ẋ.

        Parameters
        ----------
        rates : sequence or Matrix of n expressions
            Or the equations ``Eq(x.diff(t), …)``.
        states, inputs : sequences of n and of m symbols
            Functions of time, as from ``dynamicsymbols``, serve too.
        parameters : dict of symbol to (min, max), or (low, high), optional
            With (low, high), p holds the remaining symbols in alphabetical order. `equilibrium`
            may then be expressions of them, or a function of p.
        constraints : inequality, or sequence of inequalities, optional
        cost : expression, optional
        Q, R, domain, n_controls, N, periodic, equilibrium, control_bounds, state_bounds, vectorized
            As for :meth:`from_ode`. The expressions are always traced, so `vectorized` must be
            False.
        """
        rates, states, inputs = (_sympy.as_list(part) for part in (rates, states, inputs))
        if len(rates) != len(states) or n_controls not in (None, len(inputs)) or vectorized:
            raise ValueError(
                f"from_sympy needs a rate for each state, a symbol for each input, and "
                f"vectorized=False; got {len(rates)} rates, {len(states)} states, {len(inputs)} "
                f"inputs, n_controls={n_controls} and vectorized={vectorized}."
            )
        rates = _sympy.right_sides(rates, states)
        symbols, box = _sympy.read_symbols(
            parameters, [rates, equilibrium, constraints, cost], [*states, *inputs]
        )
        groups = states, inputs, *[symbols] * bool(box)
        rate = _sympy.as_function("rates", rates, *groups)
        constraints, cost = _sympy.as_constraints(constraints, groups), _sympy.as_cost(cost, groups)
        equilibrium = _sympy.as_equilibrium(equilibrium, symbols, len(states))
        setting = Setting(
            Q=Q,
            R=R,
            N=N,
            cost=cost,
            domain=domain,
            equilibrium=equilibrium,
            periodic=periodic,
            control_bounds=control_bounds,
            state_bounds=state_bounds,
            constraints=constraints,
            name=name,
            parameters=box,
        )
        form = RateForm(rate, setting.center, n=len(states), m=len(inputs))
        return _defined_by(define(setting, form), cls)

    @classmethod
    def from_dynamics(
        cls,
        f: Function,
        B: Term,
        Q: Term | None = None,
        R: Term | None = None,
        domain: BoxLike | None = None,
        *,
        jacobian: Function | None = None,
        A: Term | None = None,
        N: Term | None = None,
        periodic: Sequence[int] | None = None,
        equilibrium: Any = None,
        control_bounds: BoxLike | None = None,
        state_bounds: BoxLike | None = None,
        constraints: Any = None,
        cost: Any = None,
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
            Df(x), of shape (n, n). It serves only where f cannot be traced, in place of central
            differences.
        A : array_like or callable, optional
            A factorisation of your own, which is checked against `f`.
        state_bounds, constraints, cost
            As for :class:`ControlProblem`.
        B, Q, R, domain, N, periodic, equilibrium, control_bounds, vectorized, name
            As for :class:`ControlProblem`.
        """
        setting = Setting(
            Q=Q,
            R=R,
            N=N,
            cost=cost,
            domain=domain,
            equilibrium=equilibrium,
            periodic=periodic,
            control_bounds=control_bounds,
            state_bounds=state_bounds,
            constraints=constraints,
            name=name,
            vectorized=vectorized,
        )
        return _defined_by(define(setting, affine_form(A, B, f, jacobian)), cls)

    @classmethod
    def from_control(
        cls,
        system: Any,
        Q: Term | None = None,
        R: Term | None = None,
        domain: BoxLike | None = None,
        *,
        N: Term | None = None,
        periodic: Sequence[int] | None = None,
        equilibrium: Any = None,
        control_bounds: BoxLike | None = None,
        state_bounds: BoxLike | None = None,
        constraints: Any = None,
        cost: Any = None,
        name: str | None = None,
    ) -> Self:
        """Make a problem from a python-control system, whose outputs are ignored.

        Parameters
        ----------
        system : control.StateSpace or control.NonlinearIOSystem
            Time-invariant, and affine in u or not. A discrete one is as for :meth:`from_map`.
        state_bounds, constraints, cost
            As for :class:`ControlProblem`.
        Q, R, domain, N, periodic, equilibrium, control_bounds, name
            As for :class:`ControlProblem`.
        """
        _python_control.check_system(system)
        setting = Setting(
            Q=Q,
            R=R,
            N=N,
            cost=cost,
            domain=domain,
            equilibrium=equilibrium,
            periodic=periodic,
            control_bounds=control_bounds,
            state_bounds=state_bounds,
            constraints=constraints,
            name=name,
        )
        period, sizes = _python_control.sample_time_of(system), (system.nstates, system.ninputs)
        if _python_control.is_linear(system) and periodic is None:
            A, B = system.A.copy(), system.B
            if period is not None:
                A, B = (A - np.eye(len(A))) / period, B / period
            form = affine_form(A, B, partial(np.matmul, A), jacobian=None)
        elif period is None:
            form = RateForm(_python_control.rate_of(system), setting.center, *sizes)
        else:
            form = DiscreteForm(
                _python_control.rate_of(system), setting.center, period, periodic, *sizes
            )
        definition = define(setting, form)
        made = definition.system
        probes, u = made.domain.probes(N_PROBES), made.actuator.clip(made.set_point.control + 1)
        _python_control.check_time_invariant(system, probes, u)
        if period is not None:
            discrete = partial(sampled, model_sample_time=period, sample_time=period)
            definition = definition.derived(discrete)
        return _defined_by(definition, cls)

    def sampled(
        self,
        sample_time: float,
        *,
        delay: float = 0,
        move_weight: ArrayLike | None = None,
        move_bounds: BoxLike | None = None,
    ) -> ControlProblem:
        """Return the problem of a controller that is read every `sample_time`, and held.

        The cost is still the integral, plus ``ΔuᵀSΔu`` at each sample, and constraints hold between
        samples too. With a delay or a rule on moves, the law also reads its previous output. Rows X
        are then (x, previous, p), and `grad_y` is by the first two.

        Parameters
        ----------
        sample_time : float
            A map keeps its own. Any earlier delay and rules on moves are replaced.
        delay : float
            The time from reading the state to applying the input, from 0 to `sample_time`.
        move_weight : float, or array_like of shape (m,) or (m, m), optional
            S. With it, R may be zero, or `cost` leave an input out, in a problem that was made
            from a function.
        move_bounds : (low, high), optional
            Limits on Δu a sample, in the forms of `control_bounds`.
        """
        self._model.source.check_unchanged()

        def derive(system: System) -> System:
            return sampled(
                system.unsampled,
                system.timing.model_sample_time,
                sample_time=sample_time,
                delay=delay,
                move_weight=weight,
                move_bounds=bounds,
            )

        # The problem may be built again later, from these as they are now.
        weight = copy.deepcopy(move_weight)
        bounds = None if move_bounds is None else plain_box(move_bounds, "move_bounds")
        return _defined_by(self._definition.derived(derive), type(self))

    @property
    def sample_time(self) -> float | None:
        """None for a problem in continuous time."""
        return self._system.timing.sample_time

    @property
    def _system(self) -> System:
        return self._definition.system

    @property
    def _model(self) -> System:
        return self._system.unsampled

    @property
    def n_states(self) -> int:
        """The number of states, n."""
        return self._model.n_states

    @property
    def n_controls(self) -> int:
        """The number of inputs, m."""
        return self._system.n_controls

    @property
    def n_parameters(self) -> int:
        """The number of parameters that are given at run time, k."""
        return self._system.n_parameters

    @property
    def parameters(self) -> tuple[Array, Array] | None:
        """Their box (low, high), each of shape (k,); or None."""
        box = self._system.parameters
        return None if box is None else (box.low.copy(), box.high.copy())

    def at(self, p: ArrayLike) -> ControlProblem:
        """Return the ordinary problem for one p, of shape (k,), within the box."""
        system = system_of(self)
        values = as_vector(np.ravel(p), system.n_parameters, "p")
        if system.parameters is None:
            return self
        check_inside(system.parameters, values, "at")
        return _defined_by(self._definition.derived(partial(member, p=values)), type(self))

    @property
    def domain(self) -> tuple[Array, Array]:
        """(low, high), each of shape (n,)."""
        return self._model.domain.sides

    @property
    def equilibrium(self) -> tuple[Array, Array]:
        """(xₑ, uₑ), of shapes (n,) and (m,); with parameters, at the center of their box."""
        return self._model.set_point.state, self._model.set_point.control

    @property
    def control_bounds(self) -> tuple[Array, Array] | None:
        """(low, high), each of shape (m,) and infinite where there is no limit; or None."""
        return self._system.actuator.sides

    @property
    def state_bounds(self) -> tuple[Array, Array] | None:
        """(low, high), each of shape (n,) and infinite where there is no limit; or None."""
        return self._system.state_bounds

    @property
    def constraint_names(self) -> tuple[str, ...]:
        """One for each finite side of `state_bounds`, state by state, and then of `constraints`."""
        return self._system.constraint_names

    @property
    def name(self) -> str | None:
        """The name given, if any."""
        return self._system.source.name

    @property
    def periodic(self) -> tuple[int, ...]:
        """The indices of the states that are angles."""
        return self._system.set_point.periodic

    @property
    def is_traced(self) -> bool:
        """Whether the model is an expression graph, with exact derivatives, that can be exported.

        If not, everything works through calls of the functions, far more slowly. It turns False,
        with a warning, if a later call finds a state at which a graph and its function differ.
        """
        return self.why_untraced is None

    @property
    def why_untraced(self) -> str | None:
        """Which function has no graph, why, and what to change; None if all have one."""
        self._system.source.check_unchanged()
        return self._system.source.why_untraced

    def coefficients(self, X: ArrayLike) -> tuple[Array, ...]:
        """Return (A, B, Q, R) at states (N, n), each (N, ·, ·); a constant is a read-only view.

        Here and in the methods below, one state (n,) gives results without the first axis. For a
        model that is not affine in u, B is ∂ẋ/∂u at uₑ.
        """
        self._system.timing.require_sdre()
        states, single = read_rows(self._system, X, "X")
        return tuple(M[0] if single else M for M in system_of(self).coefficients.at(states))

    def dynamics(self, X: ArrayLike, U: ArrayLike) -> Array:
        """Return ẋ, of shape (N, n), at states (N, n) and inputs (N, m), which are not clipped.

        For a map it is the next state.
        """
        model, timing = self._model, self._system.timing

        def output(X: Array, U: Array) -> Array:
            return timing.model_output(X[:, model.layout.x], model.dynamics.rates(X, U))

        return self._map(output, X, U, self.n_controls, "U")

    def running_cost(self, X: ArrayLike, U: ArrayLike) -> Array:
        """Return the running cost, of shape (N,), at states (N, n) and inputs (N, m)."""
        return self._map(self._model.running_cost, X, U, self.n_controls, "U")

    def constraint_values(self, X: ArrayLike, U: ArrayLike) -> Array:
        """Return g, of shape (N, c), which is ≤ 0 where each of `constraint_names` is kept."""
        constraints = self._model.constraints
        values = (lambda X, U: X[:, :0].copy()) if constraints is None else constraints.values
        return self._map(values, X, U, self.n_controls, "U")

    def control_from_gradient(self, X: ArrayLike, grad_y: ArrayLike) -> Array:
        """Return ``u = uₑ − R⁻¹(½Bᵀg + Nᵀe)``, (N, m) and not clipped, for gradients g (N, n)."""
        require_gradient_control(self._system)
        return self._map(
            partial(control_from_gradient, self._system), X, grad_y, self.n_states, "grad_y"
        )

    def _map(
        self, function: Callable[..., Array], X: ArrayLike, other: ArrayLike, width: int, name: str
    ) -> Array:
        """Check a pair of arguments and apply `function` to a bounded number of rows at a time."""
        self._system.source.check_usable()
        states, single = read_rows(self._model, X, "X")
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

    def __sdreml_definition__(self) -> Definition:
        return self._definition

    def __sdreml_set_definition__(self, definition: Definition) -> None:
        self._definition = definition

    def __eq__(self, other: object) -> bool:
        """Built-in and constant problems are equal by value; functions cannot be compared."""
        return isinstance(other, ControlProblem) and is_same_problem(
            self._system, definition_of(other).system
        )

    def __hash__(self) -> int:
        return hash((self._system.n_states, self.n_controls))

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
    system = definition_of(problem).system
    system.source.check_usable()
    return system


def optional_system_of(problem: ControlProblem | None) -> System | None:
    return None if problem is None else system_of(problem)


def definition_of(problem: ControlProblem) -> Definition:
    return problem.__sdreml_definition__()


def problem_of(system: System) -> ControlProblem:
    """Return a ControlProblem that stands for `system`."""
    return _defined_by(Definition(system), ControlProblem)


def _defined_by(definition: Definition, kind: type[Problem]) -> Problem:
    problem = kind.__new__(kind)
    problem.__sdreml_set_definition__(definition)
    return problem
