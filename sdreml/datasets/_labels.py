"""Choose rows along optimal trajectories, and label them with the value or the control."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._system import System
from .._system.sampled.delay import LongDelay
from .._utils import Array
from ..optimal._delays import delayed_rows
from ..optimal._reporting.samples import follow
from ..optimal._result import Result
from ..optimal._transcription import Transcription


class LabelledRows(NamedTuple):
    """Arrays with a row for each labelled state of a trajectory. The first is the initial state."""

    X: Array
    y: Array
    grad: Array
    is_trusted: Array


def labels_along(
    system: System, target: str, n_rows: int, transcription: Transcription, results: list[Result]
) -> list[LabelledRows]:
    """Return `n_rows` rows for each result. Under a long delay, those are the reduced problem's."""
    if target == "control":
        results = transcription.with_exact_gains(results)
    if (delay := LongDelay.of(system)) is not None:
        return _delayed_labels(delay, target, n_rows, transcription, results) if results else []
    labels = []
    for of_all in (_control_labels if target == "control" else _value_labels)(
        transcription, results
    ):
        chosen = _spread_rows(len(of_all.X), n_rows)
        labels.append(LabelledRows._make(part[chosen] for part in of_all))
    return labels


def _value_labels(transcription: Transcription, results: list[Result]) -> Iterator[LabelledRows]:
    """Label the nodes. One that is only a very short step after another would add nothing."""
    system = transcription.system
    for result in results:
        path, is_trusted = result.path, result.trusted_nodes
        is_new = np.r_[True, path.h[:-1] > 1e-2 * path.h[1:], True]
        X = system.layout.windows_along(path.x)[is_new]
        V = result.value[is_new] + system.storage(X)
        yield LabelledRows(
            X, V, result.costate[is_new] + system.storage_gradient(X), is_trusted[is_new]
        )


def _control_labels(transcription: Transcription, results: list[Result]) -> Iterator[LabelledRows]:
    """Each step's input is the optimal one at the step's point."""
    for result in results:
        X = transcription.points(result.path)
        X[0] = result.path.x[0]
        X = transcription.system.layout.windows_along(X)
        yield LabelledRows(X, result.path.u, result.gain, result.trusted_nodes[:-1])


def _delayed_labels(
    delay: LongDelay, target: str, n_rows: int, transcription: Transcription, results: list[Result]
) -> list[LabelledRows]:
    """Label samples at the nodes, by the chain rule through the prediction."""
    system, period, parts = delay.system, delay.system.flow.sampling.period, []
    for result, reported in zip(results, follow(transcription, results)):
        nodes = _spread_rows(len(result.path.h), n_rows)
        samples = np.round(result.path.t[nodes] / period).astype(int)
        X = system.layout.with_window(delayed_rows(delay, result, reported, samples))
        if target == "control":
            y, grad = reported.u[samples], result.gain[nodes]
        else:
            y, grad = result.value[nodes], result.costate[nodes, None]
        parts.append((X, y, grad, result.trusted_nodes[nodes]))
    X, y, grad, is_trusted = map(np.concatenate, zip(*parts))
    jacobian, of_prediction = delay.slopes(X)
    grad = grad @ jacobian
    if target == "value":
        y = y + delay.predict(X).cost + system.storage(X)
        grad = grad[:, 0] + of_prediction + system.storage_gradient(X)
    by_trajectory = (np.split(part, len(results)) for part in (X, y, grad, is_trusted))
    return list(map(LabelledRows._make, zip(*by_trajectory)))


def _spread_rows(n_nodes: int, n_rows: int) -> Array:
    """Choose `n_rows` nodes by index, since the nodes are densest where the state changes fastest.

    Early nodes are preferred: later, the trajectories approach each other, and finally follow LQR.
    """
    fractions = np.arange(n_rows) / n_rows
    wanted = (0.3 * fractions + 0.6 * fractions**2) * (n_nodes - 1)
    return np.minimum(np.maximum(wanted.astype(int), np.arange(n_rows)), n_nodes - 1)
