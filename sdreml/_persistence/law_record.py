"""A law as data."""

from .._system import Box
from ..runtime._law import Law
from .migrations import Record


def describe_law(law: Law) -> Record:
    steps = [{"op": step.op, "sources": list(step.sources), **step.data} for step in law.steps]
    return {
        "n_states": law.n_states,
        "n_controls": law.n_controls,
        "parameters": law.parameters and law.parameters.sides,
        "steps": steps,
    }


def rebuild_law(record: Record) -> Law:
    """Add the steps one by one, which checks each."""
    sizes = record["n_states"], record["n_controls"]
    if not all(type(size) is int and 0 < size < 2**24 for size in sizes):
        raise ValueError(f"the law declares the absurd sizes {sizes}")
    box = record["parameters"] and Box(*record["parameters"])
    if box and not (
        box.low.ndim == 1 and box.low.shape == box.high.shape and (box.low < box.high).all()
    ):
        raise ValueError("the law's box of parameters is malformed")
    law = Law(sizes[0], sizes[1], box)
    for position, step in enumerate(record["steps"]):
        data = dict(step)
        op, sources = data.pop("op"), data.pop("sources")
        added = law.input(data["name"]) if op == "input" else law.add(op, *sources, **data)
        if added != position:
            raise ValueError(f"step {position} repeats an input")
    if law.steps[-1].size != law.n_controls:
        raise ValueError("the last step does not have the size of u")
    return law
