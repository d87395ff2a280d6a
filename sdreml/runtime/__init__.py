"""A trained law as plain arrays: the NumPy controller, the model file, C and ONNX."""

from ._c import export_c
from ._controller import Controller
from ._model_file import load_controller
from ._onnx import export_onnx

__all__ = ["Controller", "export_c", "export_onnx", "load_controller"]
