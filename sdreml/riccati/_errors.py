"""The reasons why a Riccati equation has no stabilising solution, and their error message."""

from collections import defaultdict
from collections.abc import Mapping
from enum import StrEnum
from typing import Any

from ..exceptions import RiccatiError


class Cause(StrEnum):
    NOT_FINITE = "the coefficients contain NaN or infinity"
    BAD_WEIGHT = "R is not positive definite"
    NOT_STABILIZABLE = (
        "(A, B) is not stabilisable: the input cannot reach a mode that does not decay"
    )
    ON_AXIS = (
        "there is no stabilising solution: a pole stays on the imaginary axis, "
        "because Q does not penalise that mode or is too indefinite"
    )
    ILL_CONDITIONED = (
        "no stabilising solution can be verified in double precision: "
        "(A, B) is too close to not being stabilisable"
    )

    @property
    def is_stabilizability_failure(self) -> bool:
        return self in (Cause.NOT_STABILIZABLE, Cause.ILL_CONDITIONED)


def failure_report(failures: Mapping[Any, str], total: int, noun: str, advice: str) -> RiccatiError:
    """Build the error for `failures`, which maps an index to its cause."""
    indices = sorted(failures)
    by_cause = defaultdict(list)
    for index in indices:
        by_cause[failures[index]].append(index)
    lines = [f"The Riccati equation failed for {len(indices)} of {total} {noun}."]
    for cause, members in by_cause.items():
        more = f" and {len(members) - 10} more (see .indices)" if len(members) > 10 else ""
        lines.append(f"At index {', '.join(map(str, members[:10]))}{more}: {cause}.")
    return RiccatiError("\n".join([*lines, advice]), indices, [failures[i] for i in indices])
