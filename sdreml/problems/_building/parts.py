"""Read the terms of a problem: validate each one, choose its difference steps, and trace it."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._system import Box, SetPoint, with_parameters
from ..._system.coefficient import Coefficient, Term, UserFunction, as_coefficient, at_equilibrium
from ..._system.ode import input_box
from ..._system.smooth import SmoothFunction
from ..._system.steps import DifferenceSteps, choose_steps, plain_steps
from ..._utils import or_nan
from ..._utils.validation import Array, as_real, brief
from .._reading.boxes import read_bounds, read_domain
from .._reading.constraints import Given
from .._reading.rate_function import joined
from .._reading.setting import Setting, read_periodic
from .._reading.signatures import Call, choose_call
from . import checks
from .smoothness import check_continuous

#: The number of states at which the terms are checked against each other. Each costs calls of f.
N_PROBES = 16
# The number of states at which untraced functions are called at each use, to detect changes.
_N_WITNESSED = 2


class Parts:
    """Collects the terms of one problem, around the state that was given as its equilibrium."""

    def __init__(self, setting: Setting, state: Array, control: Array) -> None:
        """The entries of `state` and `control` that are to be solved for are NaN."""
        self.setting, n, m = setting, len(state), len(control)
        self.box = box = read_domain(setting.domain, state)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the bounds are read again, once uₑ is known
            self.limits = read_bounds(setting.control_bounds, m, control)
        #: Marks the entries of (uₑ, xₑ) that are to be solved for.
        self.is_unknown = np.isnan(np.concatenate([control, state]))
        self.given = SetPoint(
            state=np.where(np.isnan(state), box.center, state),
            control=np.nan_to_num(control),
            periodic=read_periodic(setting.periodic, n),
        )
        self.probes = box.probes(N_PROBES)
        self.steps = plain_steps(box.scale)
        self.witnessed: list[tuple[UserFunction, Array]] = []
        self.audited: list[tuple[UserFunction, slice]] = []
        weights = ("Q", setting.Q, (n, n)), ("R", setting.R, (m, m)), ("N", setting.N, (n, m))
        self.weights = {
            name: self.read(name, term, shape) for name, term, shape in weights if term is not None
        }
        self.n_arguments = 2 if setting.parameters is None else 3

    @property
    def unknown_inputs(self) -> Array:
        return self.is_unknown[: len(self.given.control)]

    @property
    def unknown_states(self) -> Array:
        return self.is_unknown[len(self.given.control) :]

    def checked(self, name: str, term: Term, shape: tuple[int, ...]) -> Coefficient:
        coefficient = as_coefficient(name, term, shape, self.setting.vectorized)
        at_equilibrium(name, coefficient, self.given.state[None])
        # The batch size must differ from the term's dimensions, to reveal swapped axes.
        checks.check_stacking(coefficient, self.probes[: 5 if 3 in shape else 3])
        return coefficient

    def read(self, name: str, term: Term, shape: tuple[int, ...]) -> Coefficient:
        """Return a term of the state: checked, and traced if it can be."""
        coefficient = self.checked(name, term, shape)
        if not isinstance(coefficient, UserFunction):
            return coefficient
        steps, m = self.measure(name, coefficient, shape), len(self.given.control)
        if name in ("B", "Q", "R", "N"):
            check_continuous(coefficient, self.given.state, self.box, steps)
        return self.adopt(
            coefficient, self.test_states(), steps, slice(m, m + len(self.given.state))
        )

    def read_function(
        self, name: str, given: Given, set_point: SetPoint, vectorized: bool
    ) -> Coefficient:
        """Return a function of (x, u) or (x, u, p) on rows (u, x, p): checked, and traced."""
        m, n = len(set_point.control), len(set_point.state)
        vectorized = vectorized and given.can_take_stacks
        steady_row = np.concatenate([set_point.control, set_point.state, self.setting.center])
        rows = with_inputs(
            self.as_rows(self.test_states()), input_box(self.limits, set_point.control)
        )
        rows[-1] = steady_row

        def on_rows(call: Call) -> Callable[[Array], Any]:
            function = call.adapt(given.function, self.n_arguments)
            return joined(function, [m, m + n][: self.n_arguments - 1])

        calls = given.calls(self.setting.parameters)
        call = choose_call(
            name, calls, lambda call, row: on_rows(call)(row[None] if vectorized else row), rows
        )
        given.check_sizes(call, {"x": n, "u": m, "p": len(self.setting.center)})
        of_row = on_rows(call)
        where = f"at the set-point x = {brief(set_point.state)}, u = {brief(set_point.control)}"
        try:
            value = as_real(
                of_row(steady_row[None].copy() if vectorized else steady_row.copy()), name
            )
        except Exception as error:  # the user's code may fail in any way
            raise ValueError(
                f"{name} raised {error!r} {where}. It was called as {name}{call}."
            ) from error
        if not value.size or not np.isfinite(value).all():
            raise ValueError(f"{name} must return finite numbers; got {brief(value)} {where}.")
        if (
            np.asarray(of_row(steady_row[None].copy() if vectorized else steady_row.copy())).dtype
            == bool
        ):
            raise ValueError(f"{name} returns True or False. Return a number: a − b for a ≤ b.")
        term = UserFunction(name, of_row, (value.size,), vectorized)
        checks.check_stacking(term, rows[: 5 if 3 in (n, m, value.size, len(steady_row)) else 3])

        def of_state(X: Array) -> Array:
            return or_nan(
                term,
                term.shape,
                with_parameters(rows[: len(X), :m], with_parameters(X, self.setting.center)),
            )

        checks.check_periodic(name, of_state, self.probes, set_point.periodic)
        return self.adopt(term, rows, plain_steps(self.box.scale), slice(None))

    def smooth(self, of_rows: Callable[[Array], Array], size: int) -> SmoothFunction:
        m, box = (
            len(self.given.control),
            input_box(self.limits, self.given.control).joined(self.box),
        )
        n_columns = len(self.box.low) + len(self.setting.center)
        return SmoothFunction.of(of_rows, size, plain_steps(box.scale), m, n_columns)

    def measure(
        self, name: str, function: Callable[[Array], Array], shape: tuple[int, ...]
    ) -> DifferenceSteps:
        """Return the difference steps for a function of x, and enlarge the problem's to match."""
        size = int(np.prod(shape))
        # One linear combination of a matrix's entries is enough to measure its rounding error.
        mix = np.eye(size) if len(shape) == 1 else np.sqrt(np.arange(1.0, size + 1))[:, None]

        def flattened(X: Array) -> Array:
            return or_nan(function, shape, X).reshape(len(X), -1) @ mix

        steps = choose_steps(name, flattened, self.box.probes(5), self.box.scale)
        self.steps = DifferenceSteps(
            first=np.maximum(steps.first, self.steps.first),
            second=np.maximum(steps.second, self.steps.second),
            noise=max(steps.noise, self.steps.noise),
        )
        return steps

    def adopt(
        self,
        function: UserFunction,
        test_rows: Array,
        steps: DifferenceSteps,
        columns: slice | None = None,
    ) -> Coefficient:
        """Return the function's graph, or else the function itself, which is monitored for changes.

        `columns` selects its arguments from (u, x, p), if its graph is to be audited.
        """
        if reason := self.setting.untraced.get(function.name):
            function.refuse_tracing(reason)
        adopted = function if steps.noise or reason else function.traced(test_rows)
        if adopted is function:
            self.witnessed.append((function, test_rows[:_N_WITNESSED]))
        if columns is not None:
            self.audited.append((function, columns))
        return adopted

    def test_states(self) -> Array:
        """Return states inside the box, far outside it, and at and near the equilibrium."""
        reach = np.repeat([1, 3, 10, 1e-3, 0], [24, 8, 4, 3, 1])[:, None]
        return self.given.state + reach * (self.box.probes(len(reach)) - self.given.state)

    def as_rows(self, states: Array) -> Array:
        """Return the states, each followed by a sample of p if the problem has parameters."""
        box = self.setting.parameters
        return states if box is None else with_parameters(states, box.probes(len(states))[::-1])


def with_inputs(X: Array, inputs: Box) -> Array:
    """Return rows (u, x), with inputs of many sizes, within their range and beyond."""
    rng, middle = np.random.default_rng(0), (inputs.low + inputs.high) / 2
    reach = np.resize([1, 1, 0.1, 1, 10, 0.01, 1, 100], len(X))[:, None]
    return np.hstack([middle + reach * (inputs.uniform(len(X), rng) - middle), X])
