"""A law as data."""

from typing import Any

import numpy as np

from .._system import Box
from .._system.timing import Hold
from .._utils import Array
from ..runtime._law import Domain, Law
from .archive import count_numbers
from .migrations import Record

_MAX_STEPS = _MAX_SAMPLES = 10_000
# The limit on the entries that all steps read and write: a base, plus an amount per stored number.
_MIN_WORK, _WORK_PER_NUMBER = 2**21, 16


def describe_law(law: Law) -> Record:
    steps = [{"op": step.op, "sources": list(step.sources), **step.data} for step in law.steps]
    return {
        "n_states": law.n_states,
        "n_controls": law.n_controls,
        "parameters": law.parameters and law.parameters.sides,
        "hold": law.hold and dict(zip(Hold._fields, law.hold)),
        "domain": law.domain and {"box": law.domain.box.sides, "angles": law.domain.angles},
        "filter_flags": law.filter_flags,
        "steps": steps,
    }


def rebuild_law(content: Record) -> Law | None:
    """Add the steps of a file's law one by one, which checks each."""
    if (record := content["law"]) is None:
        return None
    sizes = record["n_states"], record["n_controls"]
    if not all(type(size) is int and 0 < size < 2**24 for size in sizes):
        raise ValueError(f"the law declares the absurd sizes {sizes}")
    if not 0 < len(record["steps"]) <= _MAX_STEPS:
        raise ValueError(f"the law has {len(record['steps']):,} steps, not 1 to {_MAX_STEPS:,}")
    box = None if record["parameters"] is None else Box(*read_box(record["parameters"], "p"))
    hold = None if record["hold"] is None else Hold(**record["hold"])
    if hold and not _is_sound(hold, has_parameters=box is not None):
        raise ValueError("the law's timing is malformed")
    law = Law(sizes[0], sizes[1], box, hold, _read_domain(content, n_states=sizes[0]))
    work_left = _MIN_WORK + _WORK_PER_NUMBER * count_numbers(content)
    for position, step in enumerate(record["steps"]):
        data = dict(step)
        op, sources = data.pop("op"), data.pop("sources")
        _check_numbers(op, data)
        added = law.input(data["name"]) if op == "input" else law.add(op, *sources, **data)
        if added != position:
            raise ValueError(f"step {position} repeats an input")
        work_left -= sum(law.steps[i].size for i in (position, *law.steps[position].sources))
        if work_left < 0:
            raise ValueError(
                f"by step {position}, the law's vectors are beyond the limit on their size"
            )
    if law.steps[-1].size != law.n_controls:
        raise ValueError("the last step does not have the size of u")
    if (flags := record.get("filter_flags")) is not None:
        if type(flags) is not int or not 0 < flags < len(law.steps) or law.steps[flags].size != 2:
            raise ValueError("filter_flags is not the position of a step with two entries")
        law.filter_flags = flags
    return law


def _is_sound(hold: Hold, has_parameters: bool) -> bool:
    return (
        [*map(type, hold)] == [float, float, bool, int]
        and 0 < hold.sample_time < np.inf
        and 0 <= hold.delay <= _MAX_SAMPLES * hold.sample_time
        and 0 <= hold.preview <= _MAX_SAMPLES * has_parameters
    )


def _read_domain(content: Record, n_states: int) -> Domain | None:
    """A law that stores no domain has that of the file's problem."""
    if (domain := content["law"].get("domain")) is None:
        if (problem := content["problem"]) is None:
            return None
        domain = {"box": problem["domain"], "angles": problem["periodic"]}
    angles = tuple(domain["angles"])
    if not all(type(angle) is int and 0 <= angle < n_states for angle in angles):
        raise ValueError("the law's angles are not among its states")
    return Domain(Box(*read_box(domain["box"], "x", n_states)), angles)


def read_box(sides: Any, name: str, size: int | None = None) -> tuple[Array, Array]:
    low, high = sides
    is_sound = all(side.dtype.kind == "f" and side.shape == (size or low.size,) for side in sides)
    if not (is_sound and low.size and (low < high).all()):
        raise ValueError(f"the box of {name} is malformed")
    return low, high


def _check_numbers(op: str, data: Record) -> None:
    if op == "clip":
        read_box((data["low"], data["high"]), "the inputs")
    elif op in ("linear", "scale") and not all(np.isfinite(part).all() for part in data.values()):
        raise ValueError("the law has weights that are not finite")
