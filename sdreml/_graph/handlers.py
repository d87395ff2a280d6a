"""Detect that the user's code catches exceptions, which a graph cannot represent.

There are two dangers. Symbols may raise where numbers do not, and the graph is then that of the
``except`` branch. Or some numbers may raise where symbols do not, and the graph lacks that branch.
"""

import contextlib
import dis
import inspect
import re
import sys
import threading
from collections.abc import Callable, Iterator
from functools import lru_cache
from types import CodeType, FrameType
from typing import Any, NamedTuple

#: Code of these packages is called as it is. All other Python code is the user's, and is copied.
LIBRARIES = {"numpy", "scipy", "pandas", "torch", "jax", "casadi", *sys.stdlib_module_names}
_THIS_PACKAGE = __name__.partition(".")[0]
# `len(x[0])` fails for a symbol as it does for a number, with another type in the message.
_NUMBER_TYPE = re.compile(r"'(Symbol|Truth|float|numpy\.float64)'")
_ARRAY_TYPE = re.compile(r"'(SymbolArray|numpy\.ndarray)'")
_running = threading.local()


class Raised(NamedTuple):
    """An exception that reached the user's code."""

    code: CodeType
    line: int
    kind: type
    message: str


class Watch:
    """Runs a call under Python's trace hook, the only way to see exceptions that are caught."""

    def __init__(self, fatal: type[BaseException]) -> None:
        """Start with no records. An exception of type `fatal` is recorded even in library code."""
        self.raised: list[Raised] = []
        #: Why the graph may lack a branch that numbers take.
        self.doubts: list[str] = []
        self.is_paused = False
        self._fatal = fatal
        self._suppressing: set[CodeType] = set()

    def run(self, function: Callable[[], Any]) -> Any:
        # At a debugger's prompt, hooks are off except under call_tracing.
        return sys.call_tracing(self._run_with_hook, (function,))

    def _run_with_hook(self, function: Callable[[], Any]) -> Any:
        hook = self._on_call
        outer_hook, outer_watch = sys.gettrace(), getattr(_running, "watch", None)
        _running.watch = self
        sys.settrace(hook)
        try:
            return function()
        finally:
            if sys.gettrace() is not hook:
                self.doubts.append("a debugger interrupted the tracing. Run it without a debugger")
            sys.settrace(outer_hook)
            _running.watch = outer_watch

    def _on_call(self, frame: FrameType, event: str, argument: Any) -> Any:
        if self.is_paused or _package(frame) == _THIS_PACKAGE:
            return None
        code = frame.f_code
        if code.co_name == "__enter__" and code.co_argcount:
            manager, caller = frame.f_locals[code.co_varnames[0]], frame.f_back
            if caller is not None and _may_suppress(manager):
                self._suppressing.add(caller.f_code)
        frame.f_trace_lines = False
        return self._on_event

    def _on_event(self, frame: FrameType, event: str, argument: Any) -> Any:
        if event == "exception":
            kind, error, _ = argument
            ends_iteration = issubclass(kind, StopIteration | GeneratorExit)
            if issubclass(kind, self._fatal) or (_is_users(frame) and not ends_iteration):
                message = _ARRAY_TYPE.sub("'ndarray'", _NUMBER_TYPE.sub("'float'", str(error)))
                self.raised.append(Raised(frame.f_code, frame.f_lineno, kind, message))
        return self._on_event

    def note_if_guarded(self, reason: str) -> None:
        frame = inspect.currentframe()
        while frame is not None and frame.f_code is not Watch._run_with_hook.__code__:
            code = frame.f_code
            can_catch = _is_users(frame) and (code in self._suppressing or _has_except(code))
            if can_catch and frame.f_lasti in _guarded_offsets(code):
                self.doubts.append(f"at line {frame.f_lineno} of {code.co_name}, {reason}")
                return
            frame = frame.f_back


def note_if_guarded(reason: str) -> None:
    """Record the reason if the traced user code would catch an exception at this point."""
    if (watch := getattr(_running, "watch", None)) is not None:
        watch.note_if_guarded(reason)


@contextlib.contextmanager
def unwatched() -> Iterator[None]:
    """Ignore exceptions while sdreml inspects the user's objects, for example with ``hasattr``."""
    watch = getattr(_running, "watch", None)
    if watch is None or watch.is_paused:
        yield
        return
    watch.is_paused = True
    try:
        yield
    finally:
        watch.is_paused = False


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _is_users(frame: FrameType) -> bool:
    return (package := _package(frame)) != _THIS_PACKAGE and package not in LIBRARIES


def _may_suppress(manager: Any) -> bool:
    """Return whether a ``with`` on this context manager can suppress an exception."""
    if isinstance(manager, contextlib.ExitStack):
        return True
    if type(manager).__module__ == "contextlib" and hasattr(manager, "gen"):
        return _has_except(manager.gen.gi_code)
    code = getattr(getattr(type(manager), "__exit__", None), "__code__", None)
    if code is None:
        return True
    steps = list(dis.get_instructions(code))
    returned = [
        before if step.opname == "RETURN_VALUE" and not step.is_jump_target else step
        for before, step in zip(steps, steps[1:])
        if step.opname in ("RETURN_VALUE", "RETURN_CONST")
    ]
    return any(not step.opname.endswith("_CONST") or step.argval for step in returned)


@lru_cache(maxsize=256)
def _has_except(code: CodeType) -> bool:
    names = [instruction.opname for instruction in dis.get_instructions(code)]
    is_bare = ("PUSH_EXC_INFO", "POP_TOP") in zip(names, names[1:])
    # A `return` in `finally` drops the exception without a match.
    returns_in_finally = any(
        name == "POP_EXCEPT" and following.startswith(("RETURN", "LOAD"))
        for name, following in zip(names, names[1:])
    )
    return is_bare or returns_in_finally or bool({"CHECK_EXC_MATCH", "CHECK_EG_MATCH"} & set(names))


@lru_cache(maxsize=256)
def _guarded_offsets(code: CodeType) -> frozenset[int]:
    """Return the offsets of the instructions under any handler."""
    entries = dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
    return frozenset(offset for entry in entries for offset in range(entry.start, entry.end))
