"""Time of one controller call, compared with one Riccati solve; one thread.

The NumPy call includes A(x). The C call is given A(x), as exported code is, and its time
includes that of calling it through ctypes.
"""

import ctypes
import shutil
import subprocess
import tempfile

import numpy as np
from _common import begin, header, reference_solvers, row, timed, uniform_states
from threadpoolctl import threadpool_limits

from sdreml import FeedbackRegressor, ValueFunctionRegressor, export_c, make_dataset, problems

MODELS = {"value": ValueFunctionRegressor, "control": FeedbackRegressor}
C_FLAGS = ("-O2", "-O3 -march=native")


def microseconds(function, calls):
    """Return the median and the 99th percentile over a list of argument tuples."""
    return np.percentile([1e6 * timed(function, *call)[1] for call in calls], [50, 99])


def time_c(problem, controller, X, flags):
    with tempfile.TemporaryDirectory() as directory:
        source, library = export_c(controller, directory)[1], f"{directory}/controller.so"
        command = [
            "cc",
            "-std=c99",
            *flags.split(),
            "-shared",
            "-fPIC",
            source,
            "-o",
            library,
            "-lm",
        ]
        subprocess.run(command, check=True)
        function = ctypes.CDLL(library).controller
    given = {"x": X, **dict(zip("ABQR", problem.coefficients(X)))}
    arrays = [np.ascontiguousarray(given[name], np.float32) for name in controller.inputs]
    U = np.zeros((len(X), problem.n_controls), np.float32)
    calls = [[ctypes.c_void_p(part.ctypes.data) for part in rows] for rows in zip(*arrays, U)]
    times = microseconds(function, calls * 25)
    np.testing.assert_allclose(U, controller(X), atol=1e-4 * np.abs(U).max())
    return times


def main():
    small = begin(__doc__)
    header("problem", "implementation", "median, µs", "99th percentile, µs", "× SciPy")
    for problem in (
        problems.allen_cahn(6 if small else 51),
        problems.cucker_smale(2 if small else 20),
    ):
        X = uniform_states(problem, 5 if small else 200)
        equations = list(zip(*problem.coefficients(X)))
        times = {
            name: microseconds(solve, equations) for name, solve in reference_solvers().items()
        }
        for target, regressor in MODELS.items():
            data = make_dataset(problem, 50 if small else 1000, target=target, random_state=0)
            # The time of a call does not depend on how long the network trained.
            controller = regressor(problem, epochs=5, random_state=0).fit(*data).to_controller()
            times[f"{regressor.__name__}, NumPy"] = microseconds(controller, list(zip(X)) * 25)
            for flags in C_FLAGS if shutil.which("cc") else ():
                times[f"{regressor.__name__}, C {flags}"] = time_c(problem, controller, X, flags)
        for name, (median, percentile_99) in times.items():
            row(
                problem.name,
                name,
                f"{median:,.0f}",
                f"{percentile_99:,.0f}",
                f"{times['SciPy'][0] / median:,.1f}",
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
