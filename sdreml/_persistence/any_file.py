"""Save and restore estimators and certificates. torch is loaded only for an estimator."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from .._utils.files import PathLike
from ..problems import ControlProblem
from ..problems._problem import system_of
from ..proof._binding import bound_to
from ..proof._certificate import Certificate, with_system
from ..runtime import Controller
from .archive import read_archive, reading, write_archive
from .certificate_record import describe_certificate, rebuild_certificate
from .controller_file import problem_from
from .law_record import rebuild_law

if TYPE_CHECKING:
    from ..pipeline._pipeline import Learner


def save(model: Learner | Controller | Certificate, path: PathLike) -> None:
    """Write a fitted model to one file that holds arrays and JSON, and no code.

    A failed write leaves any existing file intact. Callbacks are code, so they are left out, with
    a warning. The callables that define a problem are left out too: pass the problem again when
    you load the file.

    Parameters
    ----------
    model : fitted regressor, gradient pipeline, Controller or Certificate
    path : str or path-like

    See Also
    --------
    load : Restores the estimator or the certificate.
    load_controller : Restores the law alone, without torch.

    Examples
    --------
    >>> from sdreml import load_controller, lqr_controller, save
    >>> from sdreml.problems import van_der_pol
    >>> save(lqr_controller(van_der_pol(), safety_filter=True), "damper.sdreml")
    >>> load_controller("damper.sdreml").inputs
    ('x',)
    """
    if isinstance(model, Certificate):
        return write_archive(path, describe_certificate(model))
    from .estimator_file import describe_fitted

    return write_archive(path, describe_fitted(model))


def load(path: PathLike, problem: ControlProblem | None = None) -> Any:
    """Restore the estimator that :func:`save` wrote, with its parameters and predictions.

    A certificate is restored with its traced model and its law, and needs no `problem`. If you pass
    one, the certificate is checked against that problem's traced model, and then applies to it.

    Parameters
    ----------
    path : str or path-like
    problem : ControlProblem, optional
        Needed if the model's problem is defined by Python callables. It is checked against
        values stored in the file.

    Returns
    -------
    regressor, gradient pipeline or Certificate

    Raises
    ------
    ValueError
        If the file is truncated, damaged, not a model file or in a newer format, or if `problem` is
        missing or has changed.
    """
    content = read_archive(path)
    with reading(path):
        record, has_problem = content["estimator"], content["problem"] is not None
        law = rebuild_law(content)
        certificate = None if content["certificate"] is None else rebuild_certificate(content, law)
    if certificate is not None:
        known = problem_from(content, path, problem, needed=False)
        if problem is not None:
            return bound_to(certificate, system_of(problem))
        return certificate if known is None else with_system(certificate, system_of(known))
    if record is None:
        raise ValueError(f"{os.fspath(path)!r} holds only a controller. Use load_controller.")
    if problem is not None and not has_problem:
        raise ValueError(
            f"{os.fspath(path)!r} was fitted without a problem, so do not pass one to load. "
            "For its control law, use load(path).to_controller(problem)."
        )
    problem = problem_from(content, path, problem, needed=True)
    from .estimator_record import rebuild_estimator

    with reading(path):
        return rebuild_estimator(record, problem)
