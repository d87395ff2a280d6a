"""The part of a law that predicts the state over a delay of several samples."""

import copy
from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np

from .._graph.program import Program
from .._graph.symbols import Untraceable
from .._system import System
from .._system.sampled.delay import LongDelay
from .._utils import Array
from ._law import Law
from ._stepper import Stepper

_GRAPHS = WeakKeyDictionary[System, Program | None]()


def predictor_graph(system: System) -> Program | None:
    """Return the graph from a row to the reduced problem's row; None if the model is not traced."""
    if system not in _GRAPHS:
        _GRAPHS[system], delay = None, LongDelay.of(system)
        if delay is not None and (rates := system.unsampled.dynamics.program) is not None:
            stepper = Stepper(delay.reduced, rates)
            with suppress(Untraceable):
                _GRAPHS[system] = Program.record(
                    lambda row: _predicted(delay, stepper, row[None]), system.layout.n_features
                )
    return _GRAPHS[system]


def write_prediction(law: Law, system: System) -> int:
    """Return the step of the predicted row. The network and the filter share one."""
    graph = predictor_graph(system)
    assert graph is not None
    known = (i for i, step in enumerate(law.steps) if step.data.get("ops") is graph.ops)
    return next(known, None) or law.graph(law.all_arguments(), graph)


def after_prediction(law: Law, delay: LongDelay) -> Law:
    """Return a view of the law, to which steps are added as if it were the reduced problem's."""
    view, layout, row = copy.copy(law), delay.reduced.layout, write_prediction(law, delay.system)
    columns = np.arange(layout.n_features)
    view.state = law.add("take", row, index=columns[: layout.n_states])
    if layout.n_parameters:
        view.p = law.add("take", row, index=columns[layout.p])
        view.window = law.add("take", row, index=columns[layout.n_states :])
    return view


def _predicted(delay: LongDelay, stepper: Stepper, Z: Array) -> Array:
    layout, X = delay.system.layout, delay.system.layout.plant_rows(Z)
    steps = [(stepper.sampled_step(own), own.input_age) for own in delay.reduced.flow.substeps]
    for number in range(delay.n_samples):
        X = stepper.with_p(X, layout.signal_at(Z, number))
        for step, age in steps:
            U = Z[:, delay.input_columns(number, age)]
            X = stepper.shifted(X, stepper.change(step, X, U, U))
    return delay.reduced_rows(Z, X[:, layout.x])
