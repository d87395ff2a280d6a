"""Helpers for the benchmarks: the --small option, table printing and initial states."""

import argparse
import os
import platform
import re
import tempfile
import time
from importlib.metadata import version

import numpy as np

from sdreml import export_c, simulate


def begin(description):
    """Print the benchmark's title and the platform, and return whether --small was given."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--small", action="store_true", help="toy sizes, to check that it runs")
    small = parser.parse_args().small
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "torch"))
    print(description.splitlines()[0])
    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    print(f"{machine}, Python {platform.python_version()}, {libraries}")
    return small


def header(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def timed(function, *args, **kwargs):
    """Return the result and the seconds that it took."""
    began = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - began


def uniform_states(problem, count, seed=99):
    return np.random.default_rng(seed).uniform(*problem.domain, (count, problem.n_states))


def format_r2(r2):
    """Format r² with enough digits to show how far it is from 1."""
    return f"{r2:.{int(np.clip(2 - np.log10(max(1 - r2, 1e-9)), 3, 8))}f}"


def closed_loop_costs(problem, controller, initial_states, t_final=200, **options):
    """Return the cost from each initial state, by LSODA; inf if the closed loop does not settle."""
    low, high = problem.domain
    runs = [simulate(problem, controller, x0, t_final, **options) for x0 in initial_states]
    ends = np.array([run.x[-1] - problem.equilibrium[0] for run in runs])
    angles = list(problem.periodic)
    ends[:, angles] = np.angle(np.exp(1j * ends[:, angles]))
    is_settled = (np.abs(ends) <= 0.005 * (high - low)).all(axis=1)
    return np.where(is_settled, [run.cost for run in runs], np.inf)


def c_bytes(controller):
    """Return the size of the constants in the exported C."""
    with tempfile.TemporaryDirectory() as folder:
        return int(
            re.search(r"(\d+) bytes of constants", export_c(controller, folder)[0].read_text())[1]
        )


def median_and_worst(ratios, digits=4):
    return f"{np.nanmedian(ratios):.{digits + (digits > 3)}f}, {np.nanmax(ratios):.{digits}f}"


def allowed_rows(problem, count, parameters=None):
    """Return uniform initial states that violate no constraint, each followed by any parameters."""
    low, high = (np.concatenate(sides) for sides in zip(problem.domain, parameters or ([], [])))
    rows = np.random.default_rng(1).uniform(low, high, (20 * count, len(low)))
    inputs = np.tile(problem.equilibrium[1], (len(rows), 1))
    return rows[(problem.constraint_values(rows, inputs) < 0).all(axis=1)][:count]
