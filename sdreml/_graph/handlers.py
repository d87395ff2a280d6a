"""Notice that the user's code would catch an exception, which a graph knows nothing of."""

import dis
import inspect
from functools import lru_cache
from types import CodeType

#: The name, among the globals of a function's copy, of the list that collects the reasons.
SWALLOWED = "__swallowed__"


def note_if_guarded(reason: str) -> None:
    """Keep the reason if a copied function that is now running is inside a ``try``."""
    frame = inspect.currentframe()
    while frame is not None:
        if SWALLOWED in frame.f_globals and frame.f_lasti in _guarded_offsets(frame.f_code):
            where = f"at line {frame.f_lineno} of {frame.f_code.co_name}"
            frame.f_globals[SWALLOWED].append(f"{where}, {reason}")
            return
        frame = frame.f_back


@lru_cache(maxsize=256)
def _guarded_offsets(code: CodeType) -> frozenset[int]:
    """Those under any handler, in code that has an ``except`` or uses ``suppress``."""
    bytecode = dis.Bytecode(code)
    names = [instruction.opname for instruction in bytecode]
    has_except = "CHECK_EXC_MATCH" in names or ("PUSH_EXC_INFO", "POP_TOP") in zip(names, names[1:])
    if not has_except and "suppress" not in code.co_names + code.co_freevars:
        return frozenset()
    entries = bytecode.exception_entries  # type: ignore[attr-defined]
    return frozenset(offset for entry in entries for offset in range(entry.start, entry.end))
