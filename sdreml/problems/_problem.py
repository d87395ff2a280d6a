"""The public class ControlProblem, and the functions that lead to its internal System."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._system import System, check_inside
from .._system.coefficient import Term
from .._system.function_cost import FunctionCost
from .._system.gradient_control import control_from_gradient, require_gradient_control
from .._system.identity import is_same_problem
from .._system.member import as_posed, member
from .._system.rows import read_rows
from .._system.soft import without_price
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
    """An optimal control problem: a nonlinear model, its cost and constraints, and a domain.

    With ``e = x − xₑ`` and ``v = u − uₑ``, minimise ``∫ eᵀQ(x)e + vᵀR(x)v + 2eᵀN(x)v dt``
    (without a factor ½) subject to ``ẋ = A(x)e + B(x)v``, the state-dependent coefficient form.
    A problem is validated when it is created, and its definition never changes; see
    :attr:`is_traced`. Most models are easiest to give through :meth:`from_ode`.

    Parameters
    ----------
    A : array_like of shape (n, n), or callable
        The state matrix. Each callable matrix takes one state x of shape (n,), in the user's
        coordinates and not as a deviation from xₑ.
    B : array_like of shape (n, m) or (n,), or callable
        The input matrix.
    Q : array_like of shape (n, n) or (n,), float, or callable
        The state weight, symmetric. A vector is the diagonal, and a scalar is that multiple of I.
    R : array_like of shape (m, m) or (m,), float, or callable
        The input weight, symmetric positive definite, in the same forms as `Q`.
    domain : (low, high), a (min, max) pair for each state, or scipy.optimize.Bounds
        The operating region: the box from which initial states and training states are sampled.
        Each side is a scalar or of shape (n,). It must contain xₑ. A 2 × 2 array can be read both
        as (low, high) and as pairs, so write ``([lows], [highs])`` to be unambiguous.
    equilibrium : (xₑ, uₑ), xₑ, control.OperatingPoint or "optimal", optional
        The set-point (steady state, or trim point), by default the origin. Given xₑ alone, uₑ is
        computed from `f`, or is zero if there is no `f`. An entry that is None is solved for,
        within the domain and the limits. A rounded point is moved to the exact equilibrium of `f`.
        ``"optimal"`` finds the steady state of least cost within all limits; Q, R and N then weigh
        x and u themselves.
    control_bounds : (low, high), optional
        Input constraints (saturation limits). Each side is a scalar, of shape (m,), or None for
        no limit. The other forms of `domain` are accepted too.
    state_bounds : (low, high), or a (min, max) pair for each state, optional
        State constraints: bounds that x must satisfy at all times, with None for no limit.
        `domain` is not a constraint.
    constraints : callable, LinearConstraint, NonlinearConstraint, or a list of them, optional
        Path constraints ``g(x, u) ≤ 0``, where g returns one or more numbers. SciPy's classes act
        on the vector (x, u), as in python-control. The set-point must satisfy every constraint,
        and may lie on a limit. Wrap one in :class:`SoftConstraint` to allow violations at a price.
    cost : callable, optional
        The running cost (stage cost) ``ℓ(x, u)``, in place of Q, R and N. Its value at the
        set-point is subtracted from it. If it is least there, it must be strictly convex in u, and
        LQR and SDRE take their weights from its Hessian. Otherwise it is an economic cost, and the
        set-point must be the steady state of least cost.
    vectorized : bool
        Whether the callables take a batch of states (N, n) and return (N, ...).
    name : str, optional
        A label for the problem.
    f : callable, optional
        The drift in ``ẋ = f(x) + B(x)u``. It is checked against `A`, and simulation uses it.
    jacobian : callable, optional
        The Jacobian Df(x), of shape (n, n), for a problem whose A(x) is computed from `f`.
    N : array_like of shape (n, m), or callable, optional
        The cross weight, as in python-control.
    periodic : sequence of int, optional
        The indices of the states that are angles, in radians. Their entries of e are wrapped into
        [−π, π). It requires `f`, with ``A=None``.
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
        """Create a problem from a continuous-time model ``ẋ = rate(x, u)``, affine in u or not.

        The function is traced into an expression graph if possible; see :attr:`is_traced`.

        Parameters
        ----------
        rate : callable, casadi.Function or torch.nn.Module
            The right-hand side of the ODE: it takes a state (n,) and an input (m,), and returns ẋ
            (n,). It may be ordinary NumPy or `math` code, and must depend only on its arguments.
            A torch module takes batches of x and u, or one batch with both concatenated. It is
            copied to float64, and its derivatives come from autograd.
        n_controls : int, optional
            The number of inputs. By default it is inferred from R, `control_bounds` or
            `equilibrium`, and is otherwise 1.
        parameters : (low, high), optional
            Bounds on k parameters p that are given at run time, such as a reference or a load.
            They make the problem a family, with one member for each p. The model is then
            ``rate(x, u, p)``, and `equilibrium` may be a function of p that returns xₑ or
            (xₑ, uₑ). `domain` must contain every xₑ. In any array of states, each row is then
            the state followed by its p.
        state_bounds, constraints, cost
            As for :class:`ControlProblem`. With `parameters`, the functions may take p too.
        Q, R, domain, N, periodic, equilibrium, control_bounds, vectorized, name
            As for :class:`ControlProblem`.

        See Also
        --------
        from_map : For a discrete-time model.
        sampled : Adds a sample time and a delay.

        Examples
        --------
        Trimming finds the torque that holds a pendulum at 30°.

        >>> import numpy as np
        >>> from sdreml import ControlProblem
        >>> def pendulum(x, u):
        ...     return [x[1], u[0] - 10 * np.sin(x[0])]
        >>> problem = ControlProblem.from_ode(
        ...     pendulum, Q=1, R=1, domain=(-1, 1), equilibrium=[np.pi / 6, 0]
        ... )
        >>> problem.equilibrium[1].round(3)
        array([5.])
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
        preview: int = 0,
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
        """Create a problem from a discrete-time model ``x⁺ = step(x, u)``.

        The cost is the sum ``Σ eᵀQe + vᵀRv``, which is not multiplied by the sample time.
        Arguments that are not listed here are as for :meth:`from_ode`.

        Parameters
        ----------
        step : callable, casadi.Function or torch.nn.Module
            The state transition function, which returns the next state. It may have any form
            that `rate` has in :meth:`from_ode`.
        sample_time : float
            The sampling period of the model.
        delay : float
            The input delay: a whole number of samples, given as a time.
        move_weight, move_bounds, preview
            The weight on input changes, the rate limit and the preview, as for :meth:`sampled`.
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
            preview=preview,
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
        """Create a problem from SymPy expressions for ẋ.

        Parameters
        ----------
        rates : sequence or Matrix of n expressions
            The right-hand sides of the ODE, or the equations ``Eq(x.diff(t), …)``.
        states, inputs : sequences of n and of m symbols
            Functions of time, such as those from ``dynamicsymbols``, are accepted too.
        parameters : dict of symbol to (min, max), or (low, high), optional
            With (low, high), p consists of the other symbols, in alphabetical order. `equilibrium`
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
                f"from_sympy needs one expression per state, one symbol per input, and "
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
        """Create a problem from a control-affine model ``ẋ = f(x) + B(x)u``.

        With ``g(x) = f(x) + B(x)uₑ``, the factorisation is ``A(x) = ∫₀¹ Dg(xₑ + s(x − xₑ)) ds``,
        by quadrature, corrected so that ``A(x)(x − xₑ) = g(x)`` up to rounding error.

        Parameters
        ----------
        f : callable
            The drift: it takes a state (n,) and returns (n,). It may be ordinary NumPy or `math`
            code, including `abs` and `if`.
        jacobian : callable, optional
            The Jacobian Df(x), of shape (n, n). It is used only if f cannot be traced, in place of
            central differences.
        A : array_like or callable, optional
            A factorisation to use instead of the computed one. It is checked against `f`.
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
        """Create a problem from a python-control system, whose outputs are ignored.

        Parameters
        ----------
        system : control.StateSpace or control.NonlinearIOSystem
            Time-invariant, and affine in u or not. A discrete-time system is treated as in
            :meth:`from_map`.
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
        preview: int = 0,
    ) -> ControlProblem:
        """Return the sampled-data problem, in which the input passes through a zero-order hold.

        The cost is still the integral, plus ``ΔuᵀSΔu`` at each sample, where Δu is the input
        change. Constraints apply between samples too. With a delay, `move_weight` or
        `move_bounds`, the control law also depends on the previous input. Rows of X are then
        (x, previous, p), and `grad_y` is the gradient with respect to x and the previous input.
        Any values of these arguments that the problem already has are replaced.

        Parameters
        ----------
        sample_time : float
            The sampling period. For a discrete-time model it must be that of the model.
        delay : float
            The input delay: the time from measuring the state to applying the input. If it is
            longer than a sample, ``previous`` holds the last ⌈delay/sample_time⌉ outputs, oldest
            first. It may be up to 200 samples.
        move_weight : float, or array_like of shape (m,) or (m, m), optional
            S, the weight on input changes. With it, R may be zero, or `cost` may omit an input,
            unless the model was given as A(x) without a drift f.
        move_bounds : (low, high), optional
            The rate limit: bounds on the input change Δu per sample (not per unit of time), in
            the forms of `control_bounds`.
        preview : int
            For a family, the number of later samples of p that the law sees. It then takes p as a
            window of shape (preview + 1, k), and rows of X end with that window, row by row.

        See Also
        --------
        from_map : For a model that is discrete in time already.

        Examples
        --------
        >>> from sdreml import lqr_controller
        >>> from sdreml.problems import van_der_pol
        >>> problem = van_der_pol().sampled(0.1, delay=0.1, move_bounds=(-0.3, 0.3))
        >>> lqr_controller(problem)([2.0, 2.0], previous=[0.0])  # at the rate limit
        array([-0.3])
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
                preview=preview,
            )

        # Copy the arguments, since the problem may be rebuilt after the caller has changed them.
        weight = copy.deepcopy(move_weight)
        bounds = None if move_bounds is None else plain_box(move_bounds, "move_bounds")
        return _defined_by(self._definition.derived(derive), type(self))

    @property
    def sample_time(self) -> float | None:
        """The sampling period, or None for a continuous-time problem."""
        return self._system.timing.sample_time

    @property
    def preview(self) -> int:
        """The number of later samples of p that a law sees."""
        return self._system.layout.n_preview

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
        """The bounds (low, high) on the parameters, each of shape (k,); or None."""
        box = self._system.parameters
        return None if box is None else (box.low.copy(), box.high.copy())

    def at(self, p: ArrayLike) -> ControlProblem:
        """Return the problem with its parameters fixed at p, of shape (k,) and within bounds."""
        system = system_of(self)
        values = as_vector(np.ravel(p), system.n_parameters, "p")
        if system.parameters is None:
            return self
        check_inside(system.parameters, values, "at")
        return _defined_by(self._definition.derived(partial(member, p=values)), type(self))

    @property
    def domain(self) -> tuple[Array, Array]:
        """The operating region (low, high), each of shape (n,); initial states are drawn here."""
        return self._model.domain.sides

    @property
    def equilibrium(self) -> tuple[Array, Array]:
        """The set-point (xₑ, uₑ), of shapes (n,) and (m,).

        With parameters, it is the set-point at the centre of their box.
        """
        return self._model.set_point.state, self._model.set_point.control

    @property
    def steady_cost(self) -> float:
        """ℓ at the set-point, with any price. Reported costs are the integral of ℓ less this.

        With parameters, it is that at the centre of their box; see :meth:`at` for others.
        """
        model = self._model
        X, U = model.equilibrium_row[None], model.set_point.control[None]
        if model.economics is not None:
            return float(model.economics.steady_cost(X)[0])
        cost = without_price(model.running_cost)
        return float(cost.function(X, U)[0, 0]) if isinstance(cost, FunctionCost) else 0.0

    @property
    def control_bounds(self) -> tuple[Array, Array] | None:
        """The input limits (low, high), each of shape (m,) and infinite if unbounded; or None."""
        return self._system.actuator.sides

    @property
    def state_bounds(self) -> tuple[Array, Array] | None:
        """The state limits (low, high), each of shape (n,) and infinite if unbounded; or None."""
        return self._system.state_bounds

    @property
    def constraint_names(self) -> tuple[str, ...]:
        """The names of the scalar constraints, in the order of :meth:`constraint_values`.

        There is one for each finite bound: first those of `state_bounds`, state by state, and
        then those of `constraints`.
        """
        return self._system.constraint_names

    @property
    def soft_constraint_names(self) -> tuple[str, ...]:
        """The names of the scalar soft constraints. They are not in :attr:`constraint_names`."""
        return () if self._system.soft is None else self._system.soft.rows.names

    @property
    def name(self) -> str | None:
        """The name of the problem, or None."""
        return self._system.source.name

    @property
    def periodic(self) -> tuple[int, ...]:
        """The indices of the states that are angles."""
        return self._system.set_point.periodic

    @property
    def is_traced(self) -> bool:
        """Whether the model is an expression graph, which has exact derivatives and is exportable.

        If not, the user's functions are called directly, which is much slower. It becomes False,
        with a warning, if a later call finds a state at which a graph and its function differ.
        """
        return self.why_untraced is None

    @property
    def why_untraced(self) -> str | None:
        """Which function could not be traced, why, and what to change; None if all were traced."""
        self._system.source.check_unchanged()
        return self._system.source.why_untraced

    def coefficients(self, X: ArrayLike) -> tuple[Array, ...]:
        """Return the matrices (A, B, Q, R) at states (N, n), each of shape (N, ·, ·).

        A constant matrix is returned as a read-only view. For a model that is not affine in u, B
        is ∂ẋ/∂u at uₑ. Here and in the other methods that take X, a single state (n,) gives
        results without the first axis.
        """
        self._system.require_sdre()
        states, single = read_rows(self._system, X, "X")
        return tuple(M[0] if single else M for M in system_of(self).coefficients.at(states))

    def dynamics(self, X: ArrayLike, U: ArrayLike) -> Array:
        """Return ẋ, of shape (N, n), at states (N, n) and inputs (N, m), which are not clipped.

        For a discrete-time model, return the next state.
        """
        model, timing = self._model, self._system.timing

        def output(X: Array, U: Array) -> Array:
            return timing.model_output(X[:, model.layout.x], model.dynamics.rates(X, U))

        return self._apply_to_rows(output, X, U, self.n_controls, "U")

    def running_cost(self, X: ArrayLike, U: ArrayLike) -> Array:
        """Return the running cost, of shape (N,), at states (N, n) and inputs (N, m).

        It includes the price of any soft constraints, and :attr:`steady_cost` is subtracted.
        """
        return self._apply_to_rows(as_posed(self._model).running_cost, X, U, self.n_controls, "U")

    def constraint_values(self, X: ArrayLike, U: ArrayLike) -> Array:
        """Return the constraint values g, of shape (N, c), in the order of `constraint_names`.

        A constraint is satisfied where its value is ≤ 0.
        """
        constraints = self._model.constraints
        values = (lambda X, U: X[:, :0].copy()) if constraints is None else constraints.values
        return self._apply_to_rows(values, X, U, self.n_controls, "U")

    def control_from_gradient(self, X: ArrayLike, grad_y: ArrayLike) -> Array:
        """Return the input that minimises the Hamiltonian, for value gradients g of shape (N, n).

        It is ``u = uₑ − R⁻¹(½Bᵀg + Nᵀe)``, of shape (N, m), and is not clipped to the input limits.
        """
        require_gradient_control(self._system)
        return self._apply_to_rows(
            partial(control_from_gradient, self._system), X, grad_y, self.n_states, "grad_y"
        )

    def _apply_to_rows(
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
            raise ValueError(f"{name} must have one row per state: {len(states)}, not {len(rows)}.")
        rows = np.broadcast_to(rows, (len(states), width))
        parts = row_slices(len(states), self.n_states**2) or [slice(0)]
        result = np.concatenate([function(states[part], rows[part]) for part in parts])
        return result[0] if single else result

    def __sdreml_definition__(self) -> Definition:
        return self._definition

    def __sdreml_set_definition__(self, definition: Definition) -> None:
        self._definition = definition

    def __eq__(self, other: object) -> bool:
        """Compare built-in and constant problems by value. Functions cannot be compared."""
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
    """Return the System of a user's `problem` argument, after checking that it is usable."""
    if not isinstance(problem, ControlProblem):
        hint = " Call the function to create one." if callable(problem) else ""
        raise TypeError(f"problem must be a ControlProblem; got {type(problem).__name__}.{hint}")
    system = definition_of(problem).system
    system.source.check_usable()
    return system


def optional_system_of(problem: ControlProblem | None) -> System | None:
    return None if problem is None else system_of(problem)


def definition_of(problem: ControlProblem) -> Definition:
    return problem.__sdreml_definition__()


def problem_of(system: System) -> ControlProblem:
    """Wrap `system` in a ControlProblem."""
    return _defined_by(Definition(system), ControlProblem)


def _defined_by(definition: Definition, kind: type[Problem]) -> Problem:
    problem = kind.__new__(kind)
    problem.__sdreml_set_definition__(definition)
    return problem
