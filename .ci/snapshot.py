"""Print a digest of many seeded results, to show that a change leaves behaviour as it is.

Run it before and after the change, on one machine and with OMP_NUM_THREADS=1, and compare the two
outputs. Wording is left out: of a printed report only the numbers count, and of exported C only the
code.
"""

import hashlib
import re
import tempfile
import warnings
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np

import sdreml
from sdreml import ControlProblem, FeedbackRegressor, ValueFunctionRegressor, problems

LIMITED = {"control_bounds": (-3, 3), "state_bounds": [(None, None), (-0.9, 0.9)]}
RATE_LIMITED = {"move_weight": 0.1, "move_bounds": (-1, 1)}


def swing(x, u):
    return [x[1], np.sin(x[0]) - 0.1 * x[1] + u[0]]


def loaded_swing(x, u, p):
    return [x[1], np.sin(x[0]) - 0.1 * x[1] + u[0] - p[0]]


def swing_step(x, u):
    return x + 0.1 * np.array(swing(x, u))


def kinked_swing(x, u):
    return [x[1], np.clip(2 * x[0], -0.6, 0.6) + u[0] + 0.1 * u[0] ** 3]


def make_problems():
    box = ([-0.8, -0.6], [0.8, 0.6])
    plain = ControlProblem.from_ode(swing, 1, 1, box)
    limited = ControlProblem.from_ode(swing, [4, 1], 0.3, box, **LIMITED)
    family = ControlProblem.from_ode(
        loaded_swing, 1, 1, box, parameters=(-0.3, 0.3), control_bounds=(-3, 3)
    )
    return {
        "plain": plain,
        "angle": ControlProblem.from_ode(
            swing, 1, 1, (-3, 3), periodic=[0], control_bounds=(-2, 2)
        ),
        "kinks": ControlProblem.from_ode(kinked_swing, 1, 1, box),
        "constrained": limited,
        "family": family,
        "sampled": plain.sampled(0.2),
        "delayed": limited.sampled(0.2, delay=0.1, **RATE_LIMITED),
        "sampled family": family.sampled(0.2, delay=0.2),
        "discrete": ControlProblem.from_map(swing_step, 1, 1, box, sample_time=0.1),
        "discrete, delayed": ControlProblem.from_map(
            swing_step, 1, 1, box, sample_time=0.1, delay=0.1, **RATE_LIMITED, **LIMITED
        ),
    }


def numbers_in(value):
    """Yield the arrays in a result, as bytes."""
    if is_dataclass(value):
        names = sorted(field.name for field in fields(value) if not field.name.startswith("_"))
        value = [getattr(value, name) for name in names]
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from numbers_in(item)
    elif isinstance(value, bytes):
        yield value
    elif (array := np.asarray(np.ma.filled(value, 0))).dtype.kind in "biuf":
        yield array.tobytes()


def show(name, value):
    data = b"".join(numbers_in(value))
    print(f"{name}: {len(data)} bytes, {hashlib.sha256(data).hexdigest()[:16]}", flush=True)


def show_report(name, report):
    show(name, report)
    printed_numbers = re.findall(r"\d+(?:\.\d+)?(?:e[-+]?\d+)?", str(report))
    print(f"{name}, printed: {' '.join(sorted(printed_numbers))}", flush=True)


def show_exports(name, model):
    with tempfile.TemporaryDirectory() as folder:
        sdreml.export_c(model, folder)
        sdreml.save(model, Path(folder) / "model")
        sources = [path.read_text("utf-8") for path in sorted(Path(folder).glob("*.[ch]"))]
        show(f"{name}, C", re.sub(r"(?s)/\*.*?\*/|\s+", "", "".join(sources)).encode())
        show(f"{name}, file", (Path(folder) / "model").read_bytes())


def show_problem(name, problem):
    X, U, grad_U = sdreml.make_dataset(
        problem, 60, labels="optimal", target="control", random_state=0
    )
    show(f"{name}, labels", (X, U, grad_U))
    model = FeedbackRegressor(problem, architecture="optimal", width=8, epochs=3, random_state=0)
    model.fit(X, U, grad_U)
    show(f"{name}, fit", (model.predict(X), model.predict_gradient(X), model.predict_control(X)))
    show_exports(name, model.to_controller(self_contained=True))

    law, parameters = sdreml.lqr_controller(problem), [0.1] if problem.n_parameters else None
    show(f"{name}, optimum", sdreml.solve_optimal(problem, X[:2], random_state=0))
    show(f"{name}, run", sdreml.simulate(problem, model, [0.5, 0.2], 2, parameters=parameters))
    report = sdreml.evaluate(problem, law, n_trajectories=4, random_state=0)
    show_report(f"{name}, report", report)


def show_conditions(problem):
    law = sdreml.lqr_controller(problem)
    conditions = {
        "held": {"sample_time": 0.1, "delay": 0.25},
        "late": {"delay": 0.1},
        "plant": {"plant": kinked_swing},
    }
    for name, options in conditions.items():
        show(f"{name}, run", sdreml.simulate(problem, law, [0.5, 0.2], 2, **options))
        report = sdreml.evaluate(problem, law, n_trajectories=3, random_state=0, **options)
        show_report(f"{name}, report", report)


def show_sdre(problem):
    X, V, grad_V = sdreml.make_dataset(problem, 100, random_state=0)
    model = ValueFunctionRegressor(problem, width=8, epochs=3, random_state=0).fit(X, V, grad_V)
    show("SDRE, labels and fit", (X, V, grad_V, model.predict(X), model.predict_control(X)))
    # A regressor's file holds the duration of each epoch, and a controller's does not.
    show_exports("SDRE", model.to_controller())


def show_certificate(name, problem):
    # The timeout is never reached, since a result would then depend on the machine's speed.
    law = sdreml.lqr_controller(problem)
    certificate = sdreml.certify(problem, law, timeout=1e5, random_state=0)
    show_report(f"{name}, certificate", certificate)
    show(f"{name}, region", certificate.lyapunov(problem.domain[1] / 3))


def main():
    warnings.simplefilter("ignore")
    cases = make_problems()
    for name, problem in cases.items():
        show_problem(name, problem)
    show_conditions(cases["plain"])
    show_sdre(problems.van_der_pol(control_bounds=(-4, 4)))
    for name in ("plain", "discrete", "discrete, delayed"):
        show_certificate(name, cases[name])
    learned = sdreml.learn_controller(cases["sampled"], random_state=0)
    show("learned law", learned.controller([0.5, 0.2]))


if __name__ == "__main__":
    main()
