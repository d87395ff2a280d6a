"""Control-affine models, with the input term B(x)u: given by A(x) alone, or with the drift f(x)."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..._system.coefficient import Coefficient, Term, at_equilibrium
from ..._system.dynamics import DriftDynamics, Dynamics, FactoredDynamics
from ..._system.factorize import Drift, DriftWithJacobian
from ..._utils import Array, as_real, brief, warn
from .._reading.setting import Setting
from . import checks
from .form import Form
from .parts import Parts

Function = Callable[[Array], ArrayLike]


def affine_form(A: Term | None, B: Term, f: Function | None, jacobian: Function | None) -> Form:
    if not callable(f) and (A is None or f is not None):
        raise ValueError(f"f must be a function of the state, or give A without f; got f={f!r}.")
    if jacobian is not None and (A is not None or not callable(jacobian)):
        raise ValueError(
            "jacobian must be a function of the state, and is used only to factorise f; got "
            f"{jacobian!r} with A={A!r}. Give one of jacobian and A."
        )
    return (FactoredForm if f is None else DriftForm)(A, B, f, jacobian)


class _AffineForm(Form):
    def __init__(
        self, A: Term | None, B: Term, f: Function | None, jacobian: Function | None
    ) -> None:
        self.A, self.B, self.f, self.jacobian = A, B, f, jacobian
        self.is_factorized = A is None
        self.terms: dict[str, Coefficient] = {}

    def count_states(self, setting: Setting) -> int:
        if setting.periodic is not None and self.A is not None:
            raise ValueError("periodic needs a model that is given by f, without A. Leave A out.")
        if self.A is not None and not callable(self.A):
            shape = as_real(self.A, "A").shape
            if np.prod(shape) != 1 and (len(shape) != 2 or shape[0] != shape[1]):
                raise ValueError(f"A must be square, of shape (n, n); got {shape}.")
            return shape[0] if shape else 1
        shown = setting.infer_n_states(B=self.B)
        return shown or (_count_by_calling(self.B) if callable(self.B) else 1)

    def count_controls(self, setting: Setting, state: Array) -> int:
        if not callable(self.B):
            shape = as_real(self.B, "B").shape
        elif setting.vectorized:
            value = at_equilibrium("B", self.B, state[None])
            shape = value.shape[1:] if len(value.shape) and len(value) == 1 else value.shape
        else:
            shape = at_equilibrium("B", self.B, state).shape
        if len(shape) == 1 and len(state) == 1:
            return shape[0]
        return max(1, shape[-1]) if len(shape) > 1 else 1

    def read_terms(self, parts: Parts) -> dict[str, Coefficient]:
        n, m = len(parts.given.state), len(parts.given.control)
        given = ("A", self.A, (n, n)), ("B", self.B, (n, m)), ("f", self.f, (n,))
        for name, term, shape in given:
            if term is not None:
                self.terms[name] = parts.read(name, term, shape)
        return self.terms


class FactoredForm(_AffineForm):
    name = "ẋ"
    may_lack_R = False

    def dynamics(self, parts: Parts) -> Dynamics:
        if parts.unknown_states.any():
            raise ValueError(
                'equilibrium has None among its states or is "optimal", but A(x)(x − xₑ) is zero '
                "at any xₑ, so they cannot be solved for. Give every entry, or give f."
            )
        terms = self.read_terms(parts)
        return FactoredDynamics(steps=parts.steps, set_point=parts.given, **terms)

    def check(self, parts: Parts, drift: Drift) -> None:
        if parts.unknown_inputs.all():
            _warn_of_missing_input(self.terms["A"], self.terms["B"], drift.set_point.state)

    def coefficients(self, parts: Parts, drift: Drift) -> tuple[Coefficient, Coefficient]:
        return self.terms["A"], self.terms["B"]


class DriftForm(_AffineForm):
    name = "f"

    def dynamics(self, parts: Parts) -> Dynamics:
        terms = self.read_terms(parts)
        return DriftDynamics(steps=parts.steps, f=terms["f"], B=terms["B"])

    def check(self, parts: Parts, drift: Drift) -> None:
        if "A" in self.terms:
            checks.check_factorization(self.terms["A"], drift, parts.probes)
        if self.jacobian is not None:
            given = parts.checked("jacobian", self.jacobian, parts.given.state.shape * 2)
            checks.check_jacobian(given, self.terms["f"], parts.probes, drift)
            self.terms["jacobian"] = given

    def coefficients(self, parts: Parts, drift: Drift) -> tuple[Coefficient, Coefficient]:
        if "jacobian" in self.terms and not drift.dynamics.is_exact:
            drift = DriftWithJacobian(drift, self.terms["jacobian"], self.terms["B"])
        A = self.terms.get("A") or drift.factorized(parts.probes)
        return A, self.terms["B"]


def _count_by_calling(B: Function) -> int:
    """Infer n from the number of rows of B(x), by calling B on an x that is longer than needed."""
    for x in (np.zeros(64), np.zeros((1, 64))):
        try:
            with np.errstate(all="ignore"):
                shape = np.shape(B(x))[x.ndim - 1 :]
        except Exception:  # the guess was wrong; the error below says what to give instead
            continue
        if 64 not in shape:
            return shape[0] if shape else 1
    raise ValueError(
        "The number of states cannot be inferred from these arguments. Give domain as two arrays "
        "of shape (n,), such as domain=(-np.ones(n), np.ones(n))."
    )


def _warn_of_missing_input(A: Coefficient, B: Coefficient, state: Array) -> None:
    """Warn if A is given without f or uₑ, since the user may mean ẋ = Ax + Bu, another model."""
    matrix, inputs = A(state[None])[0], B(state[None])[0]
    drift = matrix @ state
    if (np.abs(drift) <= 1e-12 * np.abs(matrix) @ np.abs(state)).all():
        return
    steady_input = np.linalg.lstsq(inputs, -drift, rcond=None)[0]
    has_equilibrium = np.allclose(inputs @ steady_input, -drift)
    other = f"needs uₑ = {brief(steady_input)}" if has_equilibrium else "has no equilibrium at xₑ"
    warn(
        f"equilibrium has no input, so the model is ẋ = A(x − xₑ) + Bu, with uₑ = 0. If you mean "
        f"ẋ = Ax + Bu, that model {other}, since A·xₑ = {brief(drift)}. Pass "
        "equilibrium=(xₑ, uₑ) to be explicit."
    )
