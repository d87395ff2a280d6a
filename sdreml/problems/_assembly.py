"""From the arguments that a user wrote to a checked System."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._utils.validation import Array, as_vector
from . import _arguments, _checks
from ._coefficient import Coefficient, Term, at_equilibrium
from ._cost import RunningCost
from ._dynamics import DriftDynamics, Dynamics, FactoredDynamics
from ._factorize import Drift, Factorization
from ._linearization import solve_linearization
from ._region import Box, SetPoint
from ._system import Coefficients, System

# States at which the parts of a problem are compared with each other. Each costs calls of f.
N_PROBES = 16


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
    box = _arguments.read_domain(domain, state)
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
        if control is None:
            control = _holding_input(f_term, B_term, state)
        set_point = SetPoint(state=state, control=as_vector(control, m, "equilibrium input"))

        dynamics: Dynamics
        if f_term is None:
            assert A_term is not None
            dynamics = FactoredDynamics(scale=box.scale, A=A_term, B=B_term, set_point=set_point)
        else:
            dynamics = DriftDynamics(scale=box.scale, f=f_term, B=B_term)
            drift = Drift(f_term, B_term, set_point.control)
            _checks.check_equilibrium(drift, set_point, probes)
            if A_term is None:
                slopes = None if jacobian is None else checked("jacobian", jacobian, (n, n))
                A_term = _factorize(drift, slopes, state=state, box=box, probes=probes)
            else:
                _checks.check_factorization(A_term, drift, state, probes)

    coefficients = Coefficients(A=A_term, B=B_term, Q=Q_term, R=R_term)
    limits = _arguments.read_bounds(control_bounds, set_point.control)
    for array in (state, set_point.control, *box.sides, *(limits.sides if limits else ())):
        array.flags.writeable = False
    return System(
        dynamics=dynamics,
        running_cost=RunningCost(Q=Q_term, R=R_term, set_point=set_point, scale=box.scale),
        coefficients=coefficients,
        set_point=set_point,
        domain=box,
        limits=limits,
        lqr=solve_linearization(*coefficients.at(state[None])),
        is_factorized=A is None,
        name=name,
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
    drift: Drift, jacobian: Coefficient | None, *, state: Array, box: Box, probes: Array
) -> Coefficient:
    factorization = Factorization(drift, jacobian, state, box.scale)
    factorization.check_jacobian(probes)
    factorization.choose_rule(probes)
    return Coefficient("A", factorization, (len(state), len(state)), vectorized=True)
