"""A trained law as plain arrays: the NumPy controller, C and ONNX."""

from importlib import import_module as _import_module

from ._c import export_c
from ._controller import Controller
from ._onnx import export_onnx
from ._status import ControllerStatus

__all__ = ["Controller", "ControllerStatus", "export_c", "export_onnx", "load_controller"]  # noqa: F822


def __getattr__(name: str) -> object:
    # Users may import it from here, although it is defined in a higher layer.
    if name == "load_controller":
        return _import_module("sdreml").load_controller
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
