"""Store a trial's parameters in its user attributes, which Optuna serialises as JSON."""

from typing import Any

import numpy as np


class NotStored(Exception):
    """A parameter is an object that JSON cannot hold."""


def to_json(value: Any) -> Any:
    if isinstance(value, np.generic):
        return to_json(value.item())
    if isinstance(value, tuple):
        return {"$tuple": to_json(list(value))}
    if isinstance(value, list):
        return [to_json(item) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: to_json(item) for key, item in value.items()}
    return value if isinstance(value, bool | int | float | str | None) else {"$object": repr(value)}


def from_json(value: Any) -> Any:
    match value:
        case {"$tuple": items}:
            return tuple(from_json(items))
        case {"$object": text}:
            raise NotStored(text)
        case dict():
            return {key: from_json(item) for key, item in value.items()}
        case list():
            return [from_json(item) for item in value]
    return value
