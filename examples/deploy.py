"""Train, save, reload and export a controller, then close the loop with its compiled C.

This needs a C compiler: `cc`, or the one that the CC variable names.
"""

import argparse
import ctypes
import os
import subprocess
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from sdreml import (
    FeedbackRegressor,
    export_c,
    export_onnx,
    load_controller,
    make_dataset,
    save,
    simulate,
)
from sdreml.problems import cart_pole

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("exported"), help="where to write")
parser.add_argument("--small", action="store_true", help="a quick run at toy sizes")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

problem = cart_pole(control_bounds=(-25, 25))
data = make_dataset(problem, 100 if options.small else 1000, target="control", random_state=0)
model = FeedbackRegressor(problem, epochs=10 if options.small else "auto", random_state=0)
save(model.fit(*data), options.out / "balance.sdreml")

controller = load_controller(options.out / "balance.sdreml")
header, source = export_c(controller, options.out, name="balance")
if find_spec("onnx"):
    export_onnx(controller, options.out / "balance.onnx")
print(header.read_text())

library = options.out.resolve() / "libbalance.so"
flags = ["-std=c99", "-O2", "-shared", "-fPIC", "-lm"]
subprocess.run([os.environ.get("CC", "cc"), source, "-o", library, *flags], check=True)
balance = ctypes.CDLL(str(library)).balance
balance.argtypes, balance.restype = [np.ctypeslib.ndpointer(np.float32)] * 2, None


def compiled(x):
    u = np.empty(problem.n_controls, np.float32)
    balance(x.astype(np.float32), u)
    return u


runs = [
    simulate(problem, law, [0, 0.6, 0, 0], 8, sample_time=0.01) for law in (controller, compiled)
]
for name, run in zip(("NumPy", "C"), runs):
    print(f"{name:>5}: {run.status}, cost {run.cost:.5f}, max |x(8)| = {abs(run.x[-1]).max():.1e}")
