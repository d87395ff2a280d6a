"""What a ControlProblem owns: its System, and the way to build that again without a graph."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Self

from .._system import System

#: For each function whose graph has proved wrong, the reason.
Untraced = Mapping[str, str]


@dataclass(eq=False)
class Definition:
    """The problem that it defines never changes. Only `drop_graph` replaces its system."""

    system: System
    #: None if the system has no user's function to fall back on.
    build: Callable[[Untraced], System] | None = None
    untraced: Untraced = field(default_factory=dict)

    def derived(self, derive: Callable[[System], System]) -> Self:
        """Return the definition of another form of the problem, such as a sampled one."""
        build = self.build
        if build is None:
            return type(self)(derive(self.system))
        return type(self)(derive(self.system), lambda why: derive(build(why)), self.untraced)

    def drop_graph(self, name: str, reason: str) -> None:
        """From now on, call the user's function of that name itself."""
        assert self.build is not None
        self.untraced = {**self.untraced, name: reason}
        self.system = self.build(self.untraced)

    def __reduce__(self) -> tuple[type, tuple[System]]:
        """A traced problem travels without the user's functions, which may not be able to."""
        return Definition, (self.system,)
