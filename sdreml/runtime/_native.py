"""Build a law's C with the machine's compiler, and call it."""

import ctypes
import math
import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from .._utils import Array
from ._c_writer import CWriter
from ._law import Law

# Tried in order. The library runs only where it is built, but not every compiler has -march=native.
_OPTIONS = (["-O3", "-march=native"], ["-O2"])
# These let a compiler assume that there is no NaN, and the first can change the whole process.
_UNSAFE = ("-ffast-math", "-Ofast", "-ffinite-math-only", "-funsafe-math-optimizations")
# The limit on a law's use of the stack. A thread's whole stack may be only a few times larger.
_MAX_STACK_BYTES = 2**21
_ENTRY = """
#ifdef __GNUC__
#define VISIBLE __attribute__((visibility("default")))
#else
#define VISIBLE
#endif
#ifdef __cplusplus
#define ENTRY extern "C" VISIBLE
#else
#define ENTRY VISIBLE
#endif

ENTRY int sees_nan(const double *value) {{ return !isfinite(*value); }}

/* Run `count` rows of inputs. Return how many gave a finite result from finite inputs. */
ENTRY int run(const double *rows, double *results, int count)
{{
    for (int row = 0; row < count; ++row, rows += {width}, results += {m}) {{
        float in[{width}], u[{m}];
        int finite = 1;
        for (int i = 0; i < {width}; ++i) in[i] = (float)rows[i];
        for (int i = 0; i < {n_checked}; ++i) finite &= isfinite(in[i]) != 0;
        law({arguments}, u);
        for (int i = 0; i < {m}; ++i) {{
            results[i] = finite ? u[i] : NAN;
            finite &= isfinite(u[i]) != 0;
        }}
        if (!finite) {{
            results[0] = NAN;
            return row;
        }}
    }}
    return count;
}}
"""


class NativeLaw:
    """Maps the flattened inputs, by name, to u, as the NumPy back end does."""

    def __init__(self, law: Law) -> None:
        self._n_controls = law.n_controls
        sizes = [math.prod(shape) for shape in law.input_shapes.values()]
        arguments = ", ".join(f"in + {start}" for start in np.cumsum([0, *sizes[:-1]]))
        entry = _ENTRY.format(
            width=sum(sizes), m=law.n_controls, n_checked=law.layout.n_features, arguments=arguments
        )
        writer = CWriter(law, "law")
        if writer.code.stack_bytes > _MAX_STACK_BYTES:
            raise ValueError(
                f"The law needs {writer.code.stack_bytes:,} bytes of stack, and compile() allows "
                f"{_MAX_STACK_BYTES:,}. Use the controller without compiling it."
            )
        #: ``run(rows as bytes, address of the results, count)``
        self.run = _build(writer.header(None), writer.source() + entry).run

    def __call__(self, inputs: dict[str, Array]) -> Array:
        rows = np.concatenate(list(inputs.values()), axis=-1)
        results = np.zeros((*rows.shape[:-1], self._n_controls))
        self.run(rows.tobytes(), results.ctypes, results.size // self._n_controls)
        return results


def _build(header: str, source: str) -> ctypes.CDLL:
    compiler = _find_compiler()
    # A loaded library no longer needs its file. Windows locks the file, so the cleanup may fail.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)
        (folder / "law.h").write_text(header, encoding="ascii")
        (folder / "law.c").write_text(source, encoding="ascii")
        for options in _OPTIONS:
            command = [*compiler, *options, "-shared", "-fPIC", "law.c", "-o", "law.so", "-lm"]
            outcome = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            if outcome.returncode == 0:
                return _load(folder / "law.so", command)
    raise RuntimeError(
        f"The C compiler failed: {shlex.join(command)}\n{outcome.stderr[-2000:]}\n"
        "Set CC to another compiler, or use the controller without compiling it."
    )


def _load(path: Path, command: list[str]) -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(str(path))
        probe = ctypes.c_double(math.nan)
        if library.sees_nan(ctypes.byref(probe)):
            return library
        fault = "cannot detect NaN"
    except (OSError, AttributeError) as error:
        fault = f"cannot be loaded ({error})"
    raise RuntimeError(
        f"The library built by {shlex.join(command)} {fault}. Set CC to a native compiler with "
        "default options, or use the controller without compiling it."
    )


def _find_compiler() -> list[str]:
    chosen = shlex.split(os.environ.get("CC", ""))
    for name, *options in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if path := shutil.which(name):
            return [os.path.abspath(path), *(item for item in options if item not in _UNSAFE)]
    wanted = chosen[0] if chosen else "cc, gcc or clang"
    raise RuntimeError(
        f"compile() needs a C compiler, and found no {wanted}. "
        "Install one and put it on the PATH or in CC, or use the controller without compiling it."
    )
