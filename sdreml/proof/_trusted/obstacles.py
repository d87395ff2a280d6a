"""What can stop a proof, or stop its region from growing."""

from enum import Enum, auto


class Obstacle(Enum):
    # At the set-point.
    UNSTABLE = auto()
    NO_SLOPE = auto()
    LIMIT_AT_SET_POINT = auto()
    LEAVES_FACE = auto()
    NO_CONTRACTION = auto()
    NOT_STEADY = auto()
    # At some other state.
    NOT_FINITE = auto()
    CONSTRAINT = auto()
    FILTER = auto()
    CROSSES_FACE = auto()
    WORKING_BOX = auto()
    NO_DECREASE = auto()
    UNPROVED = auto()
    # The means of the search.
    TIMEOUT = auto()
    MEMORY = auto()
    MANY_STATES = auto()
