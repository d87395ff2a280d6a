"""From the arguments that a user wrote to a checked System."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._utils.guard import or_nan
from .._utils.validation import Array, as_vector
from . import _arguments, _checks
from ._boxes import read_bounds, read_domain
from ._coefficient import Coefficient, Term, at_equilibrium
from ._cost import RunningCost
from ._dynamics import DriftDynamics, Dynamics, FactoredDynamics
from ._equilibrium import settle, warn_of_missing_input
from ._factorize import Drift, Factorization
from ._linearization import solve_linearization
from ._region import Box, SetPoint
from ._smoothness import check_continuous, check_finite_slope
from ._steps import Steps, choose_steps, plain_steps
from ._system import Coefficients, System
from ._witness import Witness

# States at which the parts of a problem are compared with each other. Each costs calls of f.
N_PROBES = 16
# States at which the user's functions are called again at each use of a problem.
_N_WITNESSED = 2


def assemble(
    *,
    A: Term | None,
    B: Term,
    Q: Term,
    R: Term,
    f: Callable[[Array], Any] | None,
    jacobian: Callable[[Array], Any] | None,
    domain: Any,
    equilibrium: Any,
    control_bounds: Any,
    vectorized: bool,
    name: str | None,
) -> System:
    """Check the arguments of ``ControlProblem``, and factorise f if there is no A."""
    _check_kinds(A=A, f=f, jacobian=jacobian, name=name)
    n = _arguments.count_states(A, B, Q, domain, equilibrium)
    state, control = _arguments.split_equilibrium(equilibrium, n)
    state = as_vector(state, n, "equilibrium state")
    box = read_domain(domain, state)
    m = _arguments.count_controls(B, state, vectorized)
    probes = box.probes(N_PROBES)
    # A stack as long as a term is wide would hide a mix-up of the two axes.
    short_stack = probes[: 5 if 3 in (n, m) else 3]

    def checked(label: str, term: Term, shape: tuple[int, ...]) -> Coefficient:
        coefficient = Coefficient(label, term, shape, vectorized)
        at_equilibrium(label, coefficient, state[None])
        _checks.check_stacking(coefficient, short_stack)
        return coefficient

    with np.errstate(all="ignore"):
        A_term = None if A is None else checked("A", A, (n, n))
        B_term = checked("B", B, (n, m))
        Q_term, R_term = checked("Q", Q, (n, n)), checked("R", R, (m, m))
        f_term = None if f is None else checked("f", f, (n,))
        slopes = None if jacobian is None else checked("jacobian", jacobian, (n, n))
        given = [f_term, A_term, B_term, Q_term, R_term]
        steps = _choose_steps([f_term or A_term, B_term, Q_term, R_term], box)
        for term in (B_term, Q_term, R_term):
            if term.constant is None:
                check_continuous(term, state, box, steps)

        input_is_free = control is None
        control = _holding_input(f_term, B_term, state) if input_is_free else control
        set_point = SetPoint(state=state, control=as_vector(control, m, "equilibrium input"))
        dynamics: Dynamics
        if f_term is None:
            assert A_term is not None
            dynamics = FactoredDynamics(steps=steps, A=A_term, B=B_term, set_point=set_point)
            if input_is_free:
                warn_of_missing_input(A_term, B_term, state)
            if A_term.constant is None:
                check_finite_slope("ẋ", partial(_held, dynamics, set_point), state, box, steps)
        else:
            dynamics = DriftDynamics(steps=steps, f=f_term, B=B_term)
            check_finite_slope("f", partial(_held, dynamics, set_point), state, box, steps)
            set_point = settle(dynamics, set_point, box, input_is_free=input_is_free)
            drift = Drift(f_term, B_term, set_point.control)
            if set_point.state is not state:
                state = set_point.state
                check_finite_slope("f", drift, state, box, steps)
            if A_term is None:
                A_term = _factorize(drift, slopes, state=state, box=box, steps=steps)
            else:
                _checks.check_factorization(A_term, drift, state, probes, steps)

    coefficients = Coefficients(A=A_term, B=B_term, Q=Q_term, R=R_term)
    limits = read_bounds(control_bounds, m, set_point.control)
    for array in (state, set_point.control, *box.sides, *(limits.sides if limits else ())):
        array.flags.writeable = False
    return System(
        dynamics=dynamics,
        running_cost=RunningCost(Q=Q_term, R=R_term, set_point=set_point, steps=steps),
        coefficients=coefficients,
        set_point=set_point,
        domain=box,
        limits=limits,
        lqr=solve_linearization(*coefficients.at(state[None]), scale=box.scale),
        is_factorized=A is None,
        name=name,
        witness=Witness.of(given, probes[:_N_WITNESSED], steps.noise),
    )


def _held(dynamics: Dynamics, set_point: SetPoint, X: Array) -> Array:
    return dynamics.rates(X, np.tile(set_point.control, (len(X), 1)))


def _choose_steps(terms: list[Coefficient | None], box: Box) -> Steps:
    """Return the widest steps that any of the functions needs."""
    chosen = [plain_steps(box.scale)]
    for term in terms:
        if term is not None and term.constant is None:
            # A few mixtures of the entries show the rounding as well as all of them would.
            size = int(np.prod(term.shape))
            mix = (
                np.eye(size) if len(term.shape) == 1 else np.sqrt(np.arange(1.0, size + 1))[:, None]
            )

            def flat(X: Array, term: Coefficient = term, mix: Array = mix) -> Array:
                return or_nan(term, term.shape, X).reshape(len(X), -1) @ mix

            chosen.append(choose_steps(term.name, flat, box.probes(5), box.scale))
    return Steps(
        first=np.max([steps.first for steps in chosen], axis=0),
        second=np.max([steps.second for steps in chosen], axis=0),
        noise=max(steps.noise for steps in chosen),
    )


def _check_kinds(*, A: object, f: object, jacobian: object, name: object) -> None:
    if not callable(f) and (A is None or f is not None):
        raise ValueError(f"f must be a function of the state, or give A alone; got f={f!r}.")
    if jacobian is not None and (A is not None or not callable(jacobian)):
        raise ValueError(
            "jacobian must be a function of the state, and serves only to factorise f; got "
            f"{jacobian!r} with A={A!r}. Give one of jacobian and A."
        )
    if name is not None and not isinstance(name, str):
        raise ValueError(f"name must be a string or None; got {name!r}.")


def _holding_input(f: Coefficient | None, B: Coefficient, state: Array) -> Array:
    """Return the uₑ that best solves f(xₑ) + B(xₑ)uₑ = 0; zero where there is no f."""
    free_rate = np.zeros(len(state)) if f is None else f(state[None])[0]
    # Adding zero turns −0.0 into 0.0.
    return np.linalg.lstsq(B(state[None])[0], -free_rate, rcond=None)[0] + 0.0


def _factorize(
    drift: Drift, jacobian: Coefficient | None, *, state: Array, box: Box, steps: Steps
) -> Coefficient:
    probes = box.probes(N_PROBES)
    factorization = Factorization(drift, jacobian, state, box.scale, steps)
    factorization.check_jacobian(probes)
    factorization.choose_rule(probes)
    return Coefficient("A", factorization, (len(state), len(state)), vectorized=True)
