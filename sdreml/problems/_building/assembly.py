"""From A(x) or f(x), and B(x), to a checked System."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._system.coefficient import Coefficient, Term
from ..._system.dynamics import DriftDynamics, FactoredDynamics
from ..._system.exact import ExactDynamics
from ..._system.factorize import Drift, DriftWithJacobian
from ..._system.region import SetPoint
from ..._system.system import System
from ..._utils.validation import Array, as_vector
from .._reading import arguments as _arguments
from .._reading.boxes import read_domain
from . import checks as _checks
from .parts import Parts, Setting
from .smoothness import check_finite_slope
from .trim import warn_of_missing_input

Function = Callable[[Array], Any]


@np.errstate(all="ignore")
def assemble(
    setting: Setting, *, A: Term | None, B: Term, f: Function | None, jacobian: Function | None
) -> System:
    """Check the arguments of ``ControlProblem``, and factorise f if there is no A."""
    _check_kinds(A=A, f=f, jacobian=jacobian, periodic=setting.periodic)
    n = _arguments.count_states(A, B, setting.Q, setting.domain, setting.equilibrium)
    state, control = _arguments.split_equilibrium(setting.equilibrium, n)
    state = as_vector(state, n, "equilibrium state")
    box = read_domain(setting.domain, state)
    m = _arguments.count_controls(B, state, setting.vectorized)
    parts = Parts(setting, state, box, m)
    A_term = None if A is None else parts.read("A", A, (n, n))
    B_term = parts.read("B", B, (n, m))
    f_term = None if f is None else parts.read("f", f, (n,))

    input_is_free = control is None
    control = _holding_input(f_term, B_term, state) if input_is_free else control
    given = SetPoint(
        state=state,
        control=as_vector(control, m, "equilibrium input"),
        periodic=_arguments.read_periodic(setting.periodic, n),
    )
    if f_term is None:
        assert A_term is not None
        factored = FactoredDynamics(steps=parts.steps, A=A_term, B=B_term, set_point=given)
        drift = Drift(ExactDynamics(parts.steps, factored, widths=(n, m)), given, box.scale)
        if input_is_free:
            warn_of_missing_input(A_term, B_term, state)
        if A_term.constant is None:
            check_finite_slope("ẋ", drift, state, box, parts.steps)
        return parts.system(drift, A_term, B_term, is_factorized=False)

    plain = DriftDynamics(steps=parts.steps, f=f_term, B=B_term)
    drift = parts.settled(
        "f", ExactDynamics(parts.steps, plain, widths=(n, m)), given, input_is_free
    )
    if A_term is not None:
        _checks.check_factorization(A_term, drift, drift.set_point.state, parts.probes, parts.steps)
        return parts.system(drift, A_term, B_term, is_factorized=False)
    if jacobian is not None:
        slopes = parts.checked("jacobian", jacobian, (n, n))
        _checks.check_jacobian(slopes, f_term, parts.probes, box.scale, parts.steps)
        if not drift.dynamics.is_exact:
            drift = DriftWithJacobian(drift, slopes, B_term)
    return parts.system(drift, parts.factorized(drift), B_term, is_factorized=True)


def _check_kinds(*, A: object, f: object, jacobian: object, periodic: object) -> None:
    if not callable(f) and (A is None or f is not None):
        raise ValueError(f"f must be a function of the state, or give A alone; got f={f!r}.")
    if jacobian is not None and (A is not None or not callable(jacobian)):
        raise ValueError(
            "jacobian must be a function of the state, and serves only to factorise f; got "
            f"{jacobian!r} with A={A!r}. Give one of jacobian and A."
        )
    if periodic is not None and A is not None:
        raise ValueError("periodic needs a problem that is made from f alone. Leave A out.")


def _holding_input(f: Coefficient | None, B: Coefficient, state: Array) -> Array:
    """Return the uₑ that best solves f(xₑ) + B(xₑ)uₑ = 0; zero where there is no f."""
    free_rate = np.zeros(len(state)) if f is None else f(state[None])[0]
    # Adding zero turns −0.0 into 0.0.
    return np.linalg.lstsq(B(state[None])[0], -free_rate, rcond=None)[0] + 0.0
