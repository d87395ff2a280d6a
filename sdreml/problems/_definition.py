"""The state of a ControlProblem: its System, and a way to rebuild that without a traced graph."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Self

from .._system import System

#: The name of each function whose graph was found to be wrong, with the reason.
Untraced = Mapping[str, str]


@dataclass(eq=False)
class Definition:
    """A System and its builder. `drop_graph` replaces the System with an equivalent one."""

    system: System
    #: None if the system has no user function to fall back on.
    build: Callable[[Untraced], System] | None = None
    untraced: Untraced = field(default_factory=dict)

    def derived(self, derive: Callable[[System], System]) -> Self:
        """Return the definition of another form of the problem, such as a sampled one."""
        build = self.build
        if build is None:
            return type(self)(derive(self.system))
        return type(self)(derive(self.system), lambda why: derive(build(why)), self.untraced)

    def drop_graph(self, name: str, reason: str) -> None:
        """Rebuild the system so that it calls the named user function instead of its graph."""
        assert self.build is not None
        self.untraced = {**self.untraced, name: reason}
        self.system = self.build(self.untraced)

    def __reduce__(self) -> tuple[type, tuple[System]]:
        """Pickle only the system: the builder holds user functions, which may not be picklable."""
        return Definition, (self.system,)
