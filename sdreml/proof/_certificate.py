"""The result of a proof: a region of attraction, and the data needed to verify it again."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._system import System
from .._utils.parallel import check_n_jobs
from .._utils.validation import Array, as_rows
from ..runtime._controller import Controller
from ._proposing.samples import find_counterexample
from ._summary import SMALL_REGION, CertificateSummary, wrapped
from ._trusted.centre import prove_central_ball
from ._trusted.loop import ClosedLoop, TracedModel
from ._trusted.lyapunov import Lyapunov
from ._trusted.reading import law_of
from ._trusted.search import Search
from ._trusted.turns import is_periodic

_N_SAMPLES = 20_000
# The logarithm of a level is shifted by this amount, to cover the rounding of `lyapunov` and exp.
ROUNDING_OF_LEVEL = 1e-9


@dataclass(frozen=True, eq=False)
class Evidence:
    """The internal data of a Certificate."""

    model: TracedModel
    lyapunov: Lyapunov
    #: The problem: a System, or after loading the record that the file held.
    problem: System | dict[str, Any]
    name: str | None
    #: What stopped the region from growing. A model file stores this text.
    obstacle: str
    #: The fraction of the domain from which simulations converge and satisfy the constraints.
    simulated_fraction: float
    n_boxes: int

    @property
    def declared_angles(self) -> tuple[int, ...]:
        problem = self.problem
        return problem.set_point.periodic if isinstance(problem, System) else problem["periodic"]

    @property
    def has_soft_constraints(self) -> bool:
        problem = self.problem
        return (
            problem.soft is not None if isinstance(problem, System) else "soft" in problem["values"]
        )

    def log_values(self, X: Array) -> Array:
        Z = self.model.set_point.offset(X) @ self.lyapunov.whitening.T
        low, high = self.lyapunov.box.sides
        is_inside = ((low < Z) & (high > Z)).all(axis=1)
        if self.model.faces is not None:
            is_inside &= ~self.model.faces.are_beyond(X)
        return np.where(is_inside, self.lyapunov.log_value(Z), np.inf)

    def domain_samples(self) -> Array:
        """Return uniform samples of the domain, with any previous input set to uₑ."""
        X = self.model.domain.uniform(_N_SAMPLES, np.random.default_rng(0))
        return np.hstack([X, np.tile(self.model.set_point.state[X.shape[1] :], (len(X), 1))])


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """A proved region of attraction of a closed loop, in which all constraints are satisfied.

    Get one from :func:`certify`. The region is the sublevel set ``lyapunov(x) ≤ level``, an inner
    estimate of the true region of attraction. From every initial state in it, the closed loop
    converges to one steady state, whose distance from the set-point the printed certificate bounds.
    The proof applies only to the traced model and the stored law, in real arithmetic.

    Attributes
    ----------
    level : float
        The value of the Lyapunov function that bounds the region. Zero if nothing is proved.
    controller : Controller
        The control law to which the proof applies.
    counterexample : ndarray of shape (n,), or None
        The state that limited the level. A condition of the proof fails there, or could not be
        shown; the closed loop may still converge from it.
    """

    level: float
    controller: Controller
    counterexample: Array | None
    _evidence: Evidence = field(kw_only=True)

    @cached_property
    def domain_fraction(self) -> float:
        """The fraction of the domain in the region, estimated from 20,000 uniform samples."""
        return float(self.contains(self._evidence.domain_samples()).mean())

    def lyapunov(self, X: ArrayLike) -> Array:
        """Evaluate the Lyapunov function V at states (N, n), and return an array (N,).

        V is infinite outside the box that was searched, and beyond a limit on which the set-point
        lies. If the problem has earlier inputs, each state may be followed by them; the default is
        uₑ.
        """
        state, n = self._evidence.model.set_point.state, len(self._evidence.model.domain.low)
        rows, single = as_rows(X, len(state) if np.shape(X)[-1:] == state.shape else n, "X")
        rows = np.hstack([rows, np.tile(state[rows.shape[1] :], (len(rows), 1))])
        values = np.exp(self._evidence.log_values(rows))
        return values[0] if single else values

    def contains(self, X: ArrayLike) -> Array:
        """Return a Boolean array (N,): whether each state (N, n) lies in the proved region.

        An angle is wrapped only if the closed loop is shown to be periodic in it.
        """
        return (self.lyapunov(X) <= self.level) & (self.level > 0)

    def verify(self, *, n_jobs: int | None = None) -> bool:
        """Repeat the proof from the certificate alone, with no training and no torch.

        It takes about as long as the last search of :func:`certify` did. A certificate that
        proves nothing gives False.
        """
        check_n_jobs(n_jobs)
        if not 0 < self.level < math.inf or self._steady_offset() is None:
            return False
        level = math.log(self.level) + ROUNDING_OF_LEVEL
        search = Search(
            self._closed_loop(), self._evidence.lyapunov, level, find_counterexample, n_jobs
        )
        while not search.is_finished and search.target == level:
            search.step()
        return search.target == level

    def __sdreml_evidence__(self) -> Evidence:
        return self._evidence

    def __repr__(self) -> str:
        evidence, model = self._evidence, self._evidence.model
        if not self.level > 0:
            return wrapped(f"Proved for 0% of the domain. What stopped it: {evidence.obstacle}.")
        if (offset := self._steady_offset()) is None:
            return wrapped(
                "This certificate does not verify, so do not rely on it. Call certify again."
            )
        # x − xₑ = W⁻¹z, so a bound on |z| gives one on the states.
        inverse, n = evidence.lyapunov.inverse[0], len(model.domain.low)
        in_half_widths = inverse[:n] / model.domain.scale[:, None]
        summary = CertificateSummary(
            fraction=self.domain_fraction,
            has_corners=bool(self.contains(model.domain.survey(0)).all()),
            fitting_scale=self._fitting_scale() if self.domain_fraction < SMALL_REGION else None,
            simulated_fraction=evidence.simulated_fraction,
            has_constraints=model.constraints is not None or model.faces is not None,
            lies_on_limit=model.faces is not None,
            is_sampled_ode=model.flow is not None,
            has_filter=self._closed_loop().n_conditions > 0,
            has_soft_constraints=evidence.has_soft_constraints,
            offset=offset * float(np.linalg.norm(inverse[:n], 2)),
            relative_offset=offset * float(np.linalg.norm(in_half_widths, 2)),
            unwrapped_angles=sorted({*evidence.declared_angles} - {*model.set_point.periodic}),
            obstacle=evidence.obstacle,
            counterexample=self.counterexample,
            n_boxes=evidence.n_boxes,
            name=evidence.name,
        )
        return str(summary)

    def _closed_loop(self) -> ClosedLoop:
        return ClosedLoop(self._evidence.model, law_of(self.controller, self._evidence.model))

    def _steady_offset(self) -> float | None:
        """Check the angles and the central ball. Return the bound on the steady |z|, or None."""
        closed_loop = self._closed_loop()
        if not all(
            is_periodic(closed_loop, angle) for angle in closed_loop.model.set_point.periodic
        ):
            return None
        return prove_central_ball(closed_loop, self._evidence.lyapunov).offset

    def _fitting_scale(self) -> float:
        """Estimate the factor by which the domain must be scaled to fit in the region."""
        centre, X = self._evidence.model.set_point.state, self._evidence.domain_samples()[:2000]
        factors = 0.8 ** np.arange(150)
        return next(
            (factor for factor in factors if self.contains(centre + factor * (X - centre)).all()),
            0.0,
        )


def evidence_of(certificate: Certificate) -> Evidence:
    return certificate.__sdreml_evidence__()


def with_system(certificate: Certificate, system: System) -> Certificate:
    """Attach the problem rebuilt from a file to its certificate, so that plots can simulate it."""
    return replace(certificate, _evidence=replace(evidence_of(certificate), problem=system))
