"""Check that a certificate loaded from a file applies to a given problem."""

from dataclasses import replace

import numpy as np

from .._system import OtherProblemError, System
from .._utils import Array, brief
from ._certificate import Certificate, evidence_of
from ._trusted.faces import Faces
from ._trusted.loop import ClosedLoop, TracedModel
from ._trusted.reading import law_of, read_model

# Relative tolerance on the values of two graphs of the same model, which differ only by rounding.
_TOLERANCE = 1e-7


def bound_to(certificate: Certificate, system: System) -> Certificate:
    """Return the certificate with the graphs of this problem, or raise if it does not apply to it.

    Tracing one model can give different graphs, for example in two releases. If the graphs differ
    but their values agree, the proof is repeated on the graphs of this problem.
    """
    evidence, given = evidence_of(certificate), read_model(system)
    saved = evidence.model
    model = replace(given, set_point=saved.set_point)
    if not np.array_equal(given.domain.sides, saved.domain.sides):
        evidence = replace(evidence, simulated_fraction=np.nan)
    rebound = replace(certificate, _evidence=replace(evidence, model=model, problem=system))
    if model.has_graphs_of(saved):
        return rebound
    difference = _first_difference(certificate, model, evidence.domain_samples())
    if difference is None and certificate.level > 0 and not rebound.verify():
        difference = "it has a different expression graph, on which the proof fails"
    if difference is not None:
        raise OtherProblemError(
            f"problem differs from the one that this certificate is about: {difference}. Pass "
            "the original problem, or call certify on this one."
        )
    return rebound


def _first_difference(certificate: Certificate, model: TracedModel, X: Array) -> str | None:
    saved = evidence_of(certificate).model
    law = law_of(certificate.controller, saved)
    before, now = ClosedLoop(saved, law).at(X), ClosedLoop(model, law).at(X)
    if not Faces.are_same(saved.faces, model.faces):
        return "its set-point lies on other limits"
    if now.constraints.shape != before.constraints.shape:
        return f"it has {now.constraints.shape[1]} constraints, not {before.constraints.shape[1]}"
    pairs = ("rate", before.rate, now.rate), ("constraint", before.constraints, now.constraints)
    for name, old, new in pairs:
        size = np.abs(np.nan_to_num(old, posinf=0, neginf=0)).max(axis=0)
        with np.errstate(all="ignore"):
            agrees = (np.abs(new - old) <= _TOLERANCE * size) | (new == old)
        for row, entry in np.argwhere(~agrees & ~(np.isnan(old) & np.isnan(new)))[:1]:
            return (
                f"in the closed loop, {name}[{entry}] at x = {brief(X[row])} is "
                f"{new[row, entry]:.9g}, not {old[row, entry]:.9g}"
            )
    return None
