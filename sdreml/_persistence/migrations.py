"""The format's version, and the steps that bring an older file's content up to it.

To change a field, raise VERSION, add the step from the version before, and add sample files under
tests/data. The readers then need to know only the newest layout.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

#: A tree of JSON values and arrays.
Record: TypeAlias = dict[str, Any]

VERSION = 4


def _from_version_1(content: Record) -> Record:
    """Version 2 has angles and parameters. Its other additions are new kinds of entry."""
    law, problem = content["law"], content["problem"]
    return {
        **content,
        "law": law and {**law, "parameters": None},
        "problem": problem and {**problem, "periodic": (), "parameters": None},
    }


def _from_version_2(content: Record) -> Record:
    """Version 3 has constraints, sampling and certificates."""
    law, problem = content["law"], content["problem"]
    return {
        **content,
        "certificate": None,
        "law": law and {**law, "hold": None},
        "problem": problem and {**problem, "state_bounds": None, "sampling": None},
    }


def _from_version_3(content: Record) -> Record:
    """In version 4 a certificate lists the angles that it wraps. Before, it wrapped them all."""
    if (certificate := content["certificate"]) is None:
        return content
    return {**content, "certificate": {**certificate, "angles": content["problem"]["periodic"]}}


#: From each older version to the next.
STEPS: dict[int, Callable[[Record], Record]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
}


def migrate(content: Record, version: int) -> Record:
    for older in range(version, VERSION):
        content = STEPS[older](content)
    return content
