"""
Sampled control in C
====================

Learn a controller with a one-sample delay, export it to C, and run the compiled code in closed loop
with a plant that SciPy simulates. This needs a C compiler: ``cc``, or the one that ``CC`` names.
"""

import argparse
import ctypes
import os
import subprocess
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from sdreml import export_c, export_onnx, learn_controller, load_controller, save, simulate
from sdreml.problems import cart_pole

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("exported"), help="where to write")
parser.add_argument("--small", action="store_true", help="a quick run at toy sizes")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
SAMPLE_TIME, N_SAMPLES, X0 = 0.05, 160, [0, 0.5, 0, 0]

plant = cart_pole(control_bounds=(-40, 40))
problem = plant.sampled(SAMPLE_TIME, delay=SAMPLE_TIME)
result = learn_controller(problem, timeout=1 if options.small else None, random_state=0)
print(result)
save(result.model, options.out / "balance.sdreml")

controller = load_controller(options.out / "balance.sdreml")
header, source = export_c(controller, options.out, name="balance")
if find_spec("onnx"):
    export_onnx(controller, options.out / "balance.onnx")
print(header.read_text())

library = options.out.resolve() / "libbalance.so"
flags = ["-std=c99", "-O2", "-shared", "-fPIC", "-lm"]
subprocess.run([os.environ.get("CC", "cc"), source, "-o", library, *flags], check=True)
balance = ctypes.CDLL(str(library)).balance
balance.argtypes, balance.restype = [np.ctypeslib.ndpointer(np.float32)] * 3, None


def rate_and_cost(t, y, u):
    return [*plant.dynamics(y[:-1], u), plant.running_cost(y[:-1], u)]


# As in firmware: measure x and compute u, while the input from the previous sample is applied.
y, applied = np.append(X0, 0.0), np.zeros(1, np.float32)
for _ in range(N_SAMPLES):
    computed = np.empty(1, np.float32)
    balance(y[:-1].astype(np.float32), applied, computed)
    y = solve_ivp(rate_and_cost, (0, SAMPLE_TIME), y, args=(applied,), rtol=1e-7).y[:, -1]
    applied = computed

run = simulate(problem, controller, X0, N_SAMPLES * SAMPLE_TIME)
print(
    f"NumPy, in simulate: cost {run.cost:.3f}, and the state ends within {abs(run.x[-1]).max():.0e}"
)
print(f"C, around SciPy: cost {y[-1]:.3f}, and the state ends within {abs(y[:-1]).max():.0e}")
