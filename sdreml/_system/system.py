"""A control problem as the other layers see it. ``ControlProblem`` is its public face."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._utils.guard import MODEL_ERRORS, or_nan
from .._utils.linalg import matvec, small_matvec
from .._utils.validation import Array, as_finite, as_rows, brief
from .._utils.warnings import ApproximationWarning, warn
from ..riccati._care import solve_stack
from ..riccati._cross import gain_of
from .audit import Audit
from .coefficient import UserFunction, as_constant
from .constraints import Constraints
from .cost import Cost, running_cost
from .dynamics import Dynamics
from .function_cost import FunctionCost
from .layout import RowLayout
from .linearization import Linearization, slowest_real_pole
from .ode import input_box
from .parameters import MemberDynamics, Table, check_inside, holding, with_parameters
from .penalty import MARGIN, PenalizedCost, Penalty
from .region import Box, SetPoint
from .riccati_terms import Coefficients, control_map
from .rounded import Kinks
from .timing import ContinuousTime, Timing
from .witness import Witness

_N_PROBES = 64
# A margin takes up to this share of the way from a limit to the set-point.
_MOST_OF_CLEARANCE = 0.8
# A mode that is this much slower than the loop is as good as an integrator.
_MOST_SLOWDOWN = 1e4
NOT_AFFINE = (
    "The model is not affine in u, so SDRE approximates it, with B(x) = ∂ẋ/∂u at uₑ. "
    'labels="optimal" and learn_controller use the true model.'
)


class Recipe(NamedTuple):
    """The call that makes a built-in problem again."""

    name: str
    arguments: dict[str, Any]


@dataclass(frozen=True, eq=False)
class System:
    """The checked parts of a problem. Its methods take float64 stacks, and check nothing."""

    dynamics: Dynamics
    running_cost: Cost
    coefficients: Coefficients
    set_point: SetPoint
    domain: Box
    #: The limits of the inputs, infinite where there is none; None if there are none at all.
    limits: Box | None
    lqr: Linearization
    #: Whether A(x) comes from quadrature of f, which leaves noise in its entries.
    is_factorized: bool
    constraints: Constraints | None = None
    name: str | None = None
    recipe: Recipe | None = None
    #: The box of p. Rows X are then (x, p), and `lqr` is that of its center.
    parameters: Box | None = None
    witness: Witness | None = None
    #: The user's functions that are called as they are, and have no graph or none yet.
    functions: tuple[UserFunction, ...] = ()
    audit: Audit = field(default_factory=Audit)
    #: Why it is no problem until it is sampled with a weight on its moves. `lqr` is then a stand-
    #: in.
    refusal: str | None = None

    def __post_init__(self) -> None:
        # The face hands these out.
        rest = self.set_point.state, self.set_point.control
        for array in (
            *rest,
            *self.domain.sides,
            *(self.control_bounds or ()),
            *(self.state_bounds or ()),
        ):
            array.flags.writeable = False

    @property
    def why_untraced(self) -> str | None:
        reasons = [function.why_untraced() for function in self.functions]
        return " ".join(filter(None, reasons)) or None

    def warn_if_not_affine(self) -> None:
        if not self.dynamics.is_affine:
            warn(NOT_AFFINE, ApproximationWarning)

    @property
    def why_no_gradient_control(self) -> str | None:
        if not self.dynamics.is_affine:
            return "is not affine in u"
        if self.constraints is not None and self.constraints.is_mixed.any():
            return "has constraints that depend on u"
        return (
            None if self.running_cost.is_quadratic_in_u else "has a cost that is not quadratic in u"
        )

    def require_gradient_control(self) -> None:
        if reason := self.why_no_gradient_control:
            raise ValueError(
                f"problem {reason}, so u = uₑ − ½R⁻¹Bᵀ∇V does not hold. Learn the control "
                'itself: FeedbackRegressor on make_dataset(labels="optimal", target="control").'
            )

    def verified(self) -> System:
        """Return self, unless one of the user's functions has changed."""
        if self.refusal is not None:
            raise ValueError(self.refusal)
        if self.witness is not None:
            self.witness.check()
        return self

    @property
    def timing(self) -> Timing:
        return ContinuousTime()

    @property
    def unsampled(self) -> System:
        """The model itself, whose states are the user's."""
        return self

    @property
    def rough(self) -> System:
        """The same problem at less accuracy, where that saves work. It will do for guesses."""
        return self

    @cached_property
    def layout(self) -> RowLayout:
        return RowLayout(self.n_states, self.n_controls, n_parameters=self.n_parameters)

    def as_starts(self, X: Array) -> Array:
        """Return the rows with uₑ as any previous input."""
        return X

    def hamiltonian_hessian(self, X: Array, U: Array, costate: Array) -> Array:
        """Return the second derivative of ℓ + λᵀẋ by (u, x), of shape (N, m + n, m + n)."""
        return self.dynamics.curvature(X, U, costate) + self.running_cost.hessian(X, U)

    @property
    def n_states(self) -> int:
        return len(self.set_point.state)

    @property
    def n_controls(self) -> int:
        return len(self.set_point.control)

    @property
    def n_columns(self) -> int:
        """The width of a row X."""
        return self.n_states + self.n_parameters

    @property
    def rest_row(self) -> Array:
        """The equilibrium, as a row of X."""
        state = self.set_point.state
        return state if self.parameters is None else np.concatenate([state, self.parameters.center])

    @property
    def n_parameters(self) -> int:
        return 0 if self.parameters is None else len(self.parameters.low)

    @property
    def row_box(self) -> Box:
        """The box of the rows X."""
        return self.domain.joined(self.parameters)

    def read_rows(self, value: ArrayLike, name: str) -> tuple[Array, bool]:
        """Check a user's states, each followed by its p; also say whether a single row came."""
        if self.parameters is None:
            return as_rows(value, self.n_states, name)
        given = as_finite(value, name)
        if self.n_states == 1 and given.shape == (self.n_columns, 1):
            raise ValueError(
                f"{name} has two readings: one state followed by p, or {len(given)} states without "
                f"their p. For the first, write {brief(given.ravel())}. For the second, write "
                f"[[{given[0, 0]:g}, *p], [{given[1, 0]:g}, *p], ...]."
            )
        rows, single = as_rows(given, self.n_columns, f"{name}, with the states and then p,")
        check_inside(self.parameters, rows[:, self.n_states :], name)
        return rows, single

    def read_starts(self, starts: ArrayLike | None) -> Array:
        rows = np.empty((0, self.n_columns)) if starts is None else starts
        return self.read_rows(rows, "starts")[0]

    def lqr_at(self, X: Array) -> tuple[Array, Array]:
        """Return LQR's P and gain for the equilibrium of each row, or one pair for all."""
        if self.parameters is None or self.refusal:
            return self.lqr.P, self.lqr.gain
        n, m = self.n_states, self.n_controls
        p = X.reshape(-1, X.shape[-1])[:, n:]
        both = self._lqr_table(p).reshape(*X.shape[:-1], n + m, n)
        return both[..., :n, :], both[..., n:, :]

    @cached_property
    def time_constant(self) -> float:
        """That of LQR's slowest pole, for any corner of the box of parameters."""
        if self.parameters is None or self.refusal:
            return self.lqr.time_constant * self.slowdown
        rests = self.set_point.rest_at(self.parameters.survey(0))
        members = (self.coefficients.lqr(row[None], self.domain.scale) for row in rests)
        return max(lqr.time_constant for lqr in members) * self.slowdown

    @cached_property
    def slowdown(self) -> float:
        """How many times slower than LQR's the loop is, where an input rests on its limit."""
        lqr, is_free = self.lqr, self.is_free(self.set_point.control)
        if is_free.all():
            return 1.0
        pole = slowest_real_pole(lqr.A - lqr.B[:, is_free] @ lqr.gain[is_free])
        ratio = -1 / (pole * lqr.time_constant) if pole < 0 else 1.0
        return max(1.0, ratio) if ratio < _MOST_SLOWDOWN else 1.0

    @cached_property
    def input_scale(self) -> Array:
        """The natural unit of each input: that which costs as much as LQR's across the domain."""
        price = np.diag(self.lqr.R)
        across = np.linalg.norm(self.lqr.gain * self.domain.scale, axis=1)
        sizes = np.sqrt((price @ across**2 / len(price) or 1.0) / price)
        return sizes if self.limits is None else np.minimum(sizes, self.limits.scale)

    @property
    def has_kinks(self) -> bool:
        return self._kinks is not None

    def rounded(self, share: float) -> System:
        """Return the system with its model's kinks rounded off, over that share of their range."""
        if self._kinks is None:
            return self
        if share not in self._rounded:
            dynamics = self._kinks.rounded(self.dynamics, share, m=self.n_controls)
            self._rounded[share] = replace(self, dynamics=dynamics)
        return self._rounded[share]

    @cached_property
    def _rounded(self) -> dict[float, System]:
        return {}

    @cached_property
    def _kinks(self) -> Kinks | None:
        if (program := self.dynamics.program) is None:
            return None
        inputs = input_box(self.limits, self.set_point.control)
        rests = self.rest_row[None]
        if self.parameters is not None:
            rests = self.set_point.rest_at(self.parameters.survey(_N_PROBES))
        rests = np.hstack([self.set_point.control_rows(rests), rests])
        return Kinks.of(program, inputs.joined(self.row_box).probes(_N_PROBES), rests)

    @property
    def constraint_names(self) -> tuple[str, ...]:
        return () if self.constraints is None else self.constraints.names

    def constraint_values(self, X: Array, U: Array) -> Array:
        return np.empty((len(X), 0)) if self.constraints is None else self.constraints.values(X, U)

    def breaks_constraints(self, X: Array) -> Array:
        """Mark the states that break a constraint whatever the input is."""
        if self.constraints is None:
            return np.zeros(len(X), bool)
        return np.asarray(self.constraints.broken_at(X).any(axis=1))

    @property
    def penalty(self) -> Penalty | None:
        """That which stands in for the constraints, once they have been softened."""
        return self.running_cost.penalty if isinstance(self.running_cost, PenalizedCost) else None

    @property
    def has_hard_constraints(self) -> bool:
        return self.constraints is not None and self.penalty is None

    def softened(self, margins: Array | float) -> System:
        """Return the system with a penalty in its cost, within those shares of each limit."""
        if self.constraints is None:
            return self
        # At one weight, a wider penalty would be a weaker one, and hold a path no further inside.
        weight = self.unsoftened.penalty_weight * np.maximum(np.divide(margins, MARGIN), 1) ** 2
        margins = np.minimum(margins, _MOST_OF_CLEARANCE * self.constraints.clearance)
        penalty = Penalty(self.constraints, margins, weight)
        return self._with_cost(PenalizedCost(self.unsoftened.running_cost, penalty))

    def relaxed(self, slack: float) -> System:
        """Return the system with a penalty that begins at each limit, and is `slack` wide."""
        assert self.constraints is not None
        margins = np.full(len(self.constraints), slack)
        penalty = Penalty(self.constraints, margins, self.penalty_weight, slack=slack)
        return self._with_cost(PenalizedCost(self.running_cost, penalty))

    @cached_property
    def unsoftened(self) -> System:
        cost = self.running_cost
        return self._with_cost(cost.own) if isinstance(cost, PenalizedCost) else self

    def _with_cost(self, cost: Cost) -> System:
        other = replace(self, running_cost=cost)
        # What is slow to find again, and does not depend on the cost, comes along.
        kept = ("time_constant", "_lqr_table", "_kinks", "penalty_weight")
        vars(other).update({name: vars(self)[name] for name in kept if name in vars(self)})
        return other

    @cached_property
    def penalty_weight(self) -> float:
        """The unit of a penalty: the mean running cost over the domain, under LQR's input."""
        X = self.row_box.probes(_N_PROBES)
        U = self.clip(self.lqr_control(X))
        mean = np.nanmean(or_nan(self.running_cost, (), X, U))
        return float(np.fmax(mean, 0.1 * self.typical_cost / self.time_constant)) or 1.0

    def seconds_a_row(self) -> float:
        """Time the model with its Jacobians, as a guide to how much work fits in a limit."""
        X = self.row_box.probes(32 if self.dynamics.is_exact else 1)
        U, dynamics = self.set_point.control_rows(X), self.dynamics
        for _ in range(1 + dynamics.is_exact):  # the first call makes the graphs
            began, X = time.perf_counter(), X[::-1]  # other rows, since a call may be remembered
            for function in (dynamics.rates, dynamics.state_jacobian, dynamics.input_jacobian):
                with np.errstate(all="ignore"), suppress(*MODEL_ERRORS):
                    function(X, U)
        return (time.perf_counter() - began) / len(X) + 1e-9

    def lqr_control(self, X: Array) -> Array:
        """Return LQR's u, not clipped."""
        _, gain = self.lqr_at(X)
        return self.set_point.control_at(X) - small_matvec(gain, self.set_point.offset(X))

    @cached_property
    def _lqr_table(self) -> Table:
        return Table(partial(_stacked_lqr, self.coefficients, self.set_point))

    def member(self, p: Array) -> System:
        """Return the ordinary problem for one p."""
        rest = self.set_point.rest(np.concatenate([self.set_point.state, p])[None])
        set_point = SetPoint(
            state=rest[0, : self.n_states].copy(),
            control=self.set_point.control_at(rest)[0].copy(),
            periodic=self.set_point.periodic,
        )
        terms = Coefficients(*(holding(term, p) for term in self.coefficients))
        terms = replace(terms, B=as_constant(terms.B, self.n_states))
        if isinstance(self.running_cost, FunctionCost):
            cost: Cost = self.running_cost.holding(p, set_point)
        else:
            cost = running_cost(
                terms.Q, terms.R, terms.N, set_point, self.dynamics.steps, self.n_states
            )
        return replace(
            self,
            dynamics=MemberDynamics(self.dynamics.steps, self.dynamics, p),
            running_cost=cost,
            constraints=self.constraints and self.constraints.holding(p, set_point),
            coefficients=terms,
            set_point=set_point,
            lqr=self.lqr if self.refusal else self.coefficients.lqr(rest, self.domain.scale),
            parameters=None,
            audit=self.audit.of_form(
                lambda family: family.member(p), partial(with_parameters, p=p)
            ),
        )

    @property
    def control_bounds(self) -> tuple[Array, Array] | None:
        return None if self.limits is None else self.limits.sides

    @property
    def state_bounds(self) -> tuple[Array, Array] | None:
        box = None if self.constraints is None else self.constraints.state_bounds
        return None if box is None else box.sides

    @property
    def may_swing(self) -> bool:
        """Whether it has angles under limited inputs, which may have to be swung up."""
        return bool(self.set_point.periodic) and self.limits is not None

    @property
    def typical_cost(self) -> float:
        """LQR's cost-to-go from the edge of the domain, summed over the axes: a scale for costs."""
        return np.abs(np.diag(self.lqr.P)) @ self.domain.scale**2

    def lqr_cost(self, X: Array) -> Array:
        """Return LQR's cost-to-go eᵀPe on the linearised system, of shape (N,)."""
        offset = self.set_point.offset(X)
        return (small_matvec(self.lqr_at(X)[0], offset) * offset).sum(axis=-1)

    def distance(self, X: Array) -> Array:
        """Return how far each state is from xₑ, in half-widths of the domain: (N,)."""
        return np.abs(self.set_point.offset(X) / self.domain.scale).max(axis=-1)

    def clip(self, U: Array) -> Array:
        box = self.limits
        return U if box is None else np.minimum(np.maximum(U, box.low), box.high)

    def limits_at(self, X: Array) -> tuple[Array, Array] | None:
        """Return the limits of u at these rows, which bounds on its moves make vary."""
        return self.control_bounds

    def clip_at(self, X: Array, U: Array) -> Array:
        sides = self.limits_at(X)
        return U if sides is None else np.minimum(np.maximum(U, sides[0]), sides[1])

    def is_free_at(self, X: Array, U: Array) -> Array:
        sides = self.limits_at(X)
        return np.ones(U.shape, bool) if sides is None else (sides[0] < U) & (sides[1] > U)

    def is_free(self, U: Array) -> Array:
        """Mark the inputs that are not at a limit."""
        if self.limits is None:
            return np.ones(U.shape, bool)
        return (self.limits.low < U) & (self.limits.high > U)

    def control_from_gradient(self, X: Array, gradient: Array) -> Array:
        """Return u = uₑ − R⁻¹(½Bᵀ∇V + Nᵀe), of shape (N, m) and not clipped."""
        terms = self.coefficients
        U = self.set_point.control_at(X) + matvec(terms.control_map(X), gradient)
        if terms.N is None:
            return U
        return U + 2 * matvec(control_map(terms.N(X), terms.R(X)), self.set_point.offset(X))

    def __eq__(self, other: object) -> bool:
        """Built-in and constant systems are equal by value; functions cannot be compared."""
        return isinstance(other, System) and self.identity() == other.identity()

    def __hash__(self) -> int:
        return hash((self.n_states, self.n_controls))

    @property
    def is_constant(self) -> bool:
        """Whether arrays alone describe it."""
        if self.constraints is not None and self.constraints.function is not None:
            return False
        is_plain = (
            self.parameters is None and self.refusal is None and self.running_cost.is_quadratic
        )
        return is_plain and self.dynamics.is_affine and not self.coefficients.varying

    def identity(self) -> object:
        """Return a value that is equal for two systems only if they are the same problem."""
        if self.recipe is not None:
            return self.recipe
        if not self.is_constant:
            return id(self)
        arrays = [term.constant for term in self.coefficients]
        arrays += [*self.domain.sides, self.set_point.state, self.set_point.control]
        arrays += self.control_bounds or ()
        bounds = self.state_bounds and np.ravel(self.state_bounds).tolist()
        return self.name, bounds, [np.asarray(array).tolist() for array in arrays]

    def __deepcopy__(self, memo: dict[int, Any]) -> System:
        return self


def _stacked_lqr(coefficients: Coefficients, set_point: SetPoint, p: Array) -> Array:
    """Return P above the gain, for each p."""
    rest = set_point.rest_at(p)
    A, B, Q, R, *N = (term(rest) for term in coefficients)
    P, _ = solve_stack(A, B, Q, R, *N)
    return np.concatenate([P, gain_of(P, B, R, *N)], axis=1)
