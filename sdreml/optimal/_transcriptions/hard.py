"""Hard constraints, for any rule.

Each level has a penalty beyond the limits, whose width shrinks as the grid's error does. So one
check bounds both errors, and one extrapolation removes both. A penalty inside the limits would lose
hold of the path each time that it shrinks.
"""

from abc import abstractmethod

from ..._system import System
from .._feasibility import peak_at_nodes
from .._path import Iterate, Path, Solved
from .._variants import relaxed
from .interface import Transcription

# The width of the penalty on the coarsest grids, in units of each range.
_FIRST_SLACK = 1e-2
# Extrapolation brings a path back to its limits, to within this share of their ranges.
_LIMIT_ERROR = 1e-3


class HardLimits(Transcription):
    """Comes before the rule among a class's bases."""

    @property
    def tolerance(self) -> float:
        """A path on a limit touches and leaves it at many nodes, and never comes to rest."""
        return 5e-5

    @abstractmethod
    def softened_by(self, system: System) -> Transcription:
        """Return the same rule, for a system whose cost has a penalty."""

    @abstractmethod
    def peak(self, path: Path) -> float:
        """Return the highest value of any constraint along an optimum, in units of its range."""

    def relaxed(self, level: int) -> System:
        return relaxed(self.rounded(level), _FIRST_SLACK / 4**level)

    def at_level(self, level: int) -> Transcription:
        return self.softened_by(self.relaxed(level))

    def overshoot(self, path: Path, level: int) -> float:
        return peak_at_nodes(self.relaxed(level), path)

    def extrapolated(self, coarse: Iterate, fine: Iterate) -> Solved | None:
        solved = super().extrapolated(coarse, fine)  # type: ignore[safe-super]
        return None if solved is None or self.peak(solved.path) > _LIMIT_ERROR else solved
